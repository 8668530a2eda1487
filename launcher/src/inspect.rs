//! Looks at the command's file for reasons why preloading will do nothing.

use memchr::memmem;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::{env, fs};

/// Messages that are in SQLite's code, stripped or not, and unlikely to be together in anything else.
const MARKS_OF_SQLITE: [&str; 2] =
    ["attempt to write a readonly database", "cannot start a transaction within a transaction"];

/// What to tell the user, if anything.
pub fn obstacle(command: &OsStr) -> Option<String> {
    let path = locate(command)?;
    let facts = fs::metadata(&path).ok()?;
    // SAFETY: no preconditions.
    let (user, group) = unsafe { (libc::getuid(), libc::getgid()) };
    let changes = |bit: u32, owner: u32, own: u32| facts.mode() & bit != 0 && owner != own;
    if changes(libc::S_ISUID, facts.uid(), user) || changes(libc::S_ISGID, facts.gid(), group) {
        return Some(format!("{} is setuid or setgid, so it will run without sqalloc", path.display()));
    }
    let content = fs::read(&path).ok().filter(|content| content.starts_with(b"\x7fELF"))?;
    // As C strings, so that this program's own list does not pass for SQLite.
    let holds = |mark: &&str| memmem::find(&content, format!("{mark}\0").as_bytes()).is_some();
    MARKS_OF_SQLITE.iter().all(holds).then(|| {
        format!(
            "{} has SQLite linked in statically, so it will run without sqalloc and its limits.\n\
             Rebuild it with sqalloc_sqlite3.c in place of sqlite3.c, or have it call sqalloc_install \
             (sqalloc::install in Rust); see sqalloc(3).",
            path.display()
        )
    })
}

/// The file that `execvp` will run.
fn locate(command: &OsStr) -> Option<PathBuf> {
    if command.as_bytes().contains(&b'/') {
        return Some(PathBuf::from(command)).filter(|path| path.is_file());
    }
    let is_program =
        |path: &PathBuf| fs::metadata(path).is_ok_and(|facts| facts.is_file() && facts.mode() & 0o111 != 0);
    env::split_paths(&env::var_os("PATH")?).map(|folder| folder.join(command)).find(is_program)
}
