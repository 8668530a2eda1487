//! What shows that a file holds SQLite, even a stripped one. The launcher compiles this file too.
//!
//! Each function takes a search, which shows its argument the bytes in pieces until that returns true.

use memchr::memmem;

pub type Visitor<'a> = &'a mut dyn FnMut(&[u8]) -> bool;

/// Messages that are in SQLite's code, and unlikely to be together in anything else.
const MESSAGES: [&str; 2] = ["attempt to write a readonly database", "cannot start a transaction within a transaction"];
/// What the names below have in common.
pub const IMPORTS_START: &[u8] = b"f";
/// SQLite's layer for Unix needs one function of each group, even if it was built not to sync.
const IMPORTS: [&[&str]; 3] = [&["fchmod"], &["ftruncate", "ftruncate64"], &["fcntl", "fcntl64"]];

/// What sqalloc says of a SQLite that it was never installed in. Every release has had these words.
pub const NOT_INSTALLED: &str = "SQLite is loaded, but no call to it came through sqalloc; call sqalloc_install";

/// As a C string, so that the lists above do not pass for SQLite.
fn has_string(bytes: &[u8], text: &str) -> bool {
    // Most pieces are one short name, for which `find` builds no searcher.
    memmem::find(bytes, text.as_bytes()).is_some_and(|first| {
        memmem::find_iter(&bytes[first..], text).any(|at| bytes.get(first + at + text.len()) == Some(&0))
    })
}

fn has_one_of_each<const COUNT: usize>(groups: [&[&str]; COUNT], search: impl FnOnce(Visitor<'_>) -> bool) -> bool {
    let mut found = [false; COUNT];
    search(&mut |piece| {
        for (group, is_found) in groups.iter().zip(&mut found) {
            *is_found = *is_found || group.iter().any(|text| has_string(piece, text));
        }
        found == [true; COUNT]
    })
}

/// Given the names of what it imports. Asking this first spares most modules the search of their constants.
pub fn has_sqlites_imports(search: impl FnOnce(Visitor<'_>) -> bool) -> bool {
    has_one_of_each(IMPORTS, search)
}

/// Given its constants.
pub fn has_sqlites_messages(search: impl FnOnce(Visitor<'_>) -> bool) -> bool {
    has_one_of_each([&MESSAGES[..1], &MESSAGES[1..]], search)
}

/// Given its constants.
pub fn has_sqalloc(search: impl FnOnce(Visitor<'_>) -> bool) -> bool {
    search(&mut |piece| memmem::find(piece, NOT_INSTALLED.as_bytes()).is_some())
}

#[cfg(test)]
mod tests {
    #[test]
    fn one_whole_name_of_each_group_is_needed() {
        for (names, expected) in [
            ("fchmod\0 ftruncate64\0 fcntl\0", true),
            ("fcntl64\0ftruncate\0 fchmod\0", true),
            ("fchmodat\0 ftruncate\0 fcntl\0", false),
            ("fchmod\0 ftruncate\0 ftruncate64\0", false),
        ] {
            let found = super::has_sqlites_imports(|visit| names.split(' ').any(|piece| visit(piece.as_bytes())));
            assert_eq!(found, expected, "{names:?}");
        }
    }
}
