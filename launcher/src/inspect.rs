//! Looks at the command's file for what gets in the way of preloading.

use elf::ElfBytes;
use elf::abi::{DT_NEEDED, PT_INTERP};
use elf::endian::AnyEndian;
use memchr::memmem;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::{env, fs};

type Elf<'a> = ElfBytes<'a, AnyEndian>;

/// Messages that are in SQLite's code, stripped or not, and unlikely to be together in anything else.
const MARKS_OF_SQLITE: [&str; 2] =
    ["attempt to write a readonly database", "cannot start a transaction within a transaction"];

pub struct Findings {
    pub path: PathBuf,
    /// It is setuid or setgid to someone else, so the loader ignores `LD_PRELOAD`.
    pub changes_identity: bool,
    pub hidden_sqlite: Option<HiddenSqlite>,
    /// It links to gcc's AddressSanitizer.
    pub needs_asan: bool,
}

/// A SQLite in the file itself, whose functions the library cannot find.
#[derive(Clone, Copy)]
pub enum HiddenSqlite {
    /// The library will be loaded all the same.
    InDynamicProgram,
    InStaticProgram,
}

/// `None` if there is no such command.
pub fn examine(command: &OsStr) -> Option<Findings> {
    let path = locate(command)?;
    let facts = fs::metadata(&path).ok()?;
    // SAFETY: no preconditions.
    let (user, group) = unsafe { (libc::getuid(), libc::getgid()) };
    let changes = |bit: u32, owner: u32, own: u32| facts.mode() & bit != 0 && owner != own;
    let content = fs::read(&path).unwrap_or_default();
    let elf = Elf::minimal_parse(&content).ok();
    Some(Findings {
        path,
        changes_identity: changes(libc::S_ISUID, facts.uid(), user) || changes(libc::S_ISGID, facts.gid(), group),
        hidden_sqlite: elf.as_ref().and_then(|elf| hidden_sqlite(elf, &content)),
        needs_asan: elf.is_some_and(|elf| needs(&elf, "libasan.so")),
    })
}

fn hidden_sqlite(elf: &Elf, content: &[u8]) -> Option<HiddenSqlite> {
    // As C strings, so that this program's own list does not pass for SQLite.
    let holds = |mark: &&str| memmem::find(content, format!("{mark}\0").as_bytes()).is_some();
    if !MARKS_OF_SQLITE.iter().all(holds) {
        return None;
    }
    if !elf.segments()?.iter().any(|segment| segment.p_type == PT_INTERP) {
        return Some(HiddenSqlite::InStaticProgram);
    }
    (!exports(elf, "sqlite3_release_memory")).then_some(HiddenSqlite::InDynamicProgram)
}

fn exports(elf: &Elf, function: &str) -> bool {
    let Ok(Some((symbols, names))) = elf.dynamic_symbol_table() else { return false };
    let mut defined = symbols.iter().filter(|symbol| !symbol.is_undefined());
    defined.any(|symbol| names.get(symbol.st_name as usize).is_ok_and(|name| name == function))
}

/// Whether the program links to any version of a library.
fn needs(elf: &Elf, library: &str) -> bool {
    let (Ok(Some(entries)), Ok(Some((_, names)))) = (elf.dynamic(), elf.dynamic_symbol_table()) else { return false };
    let mut needed = entries.iter().filter(|entry| entry.d_tag == DT_NEEDED);
    needed.any(|entry| names.get(entry.d_val() as usize).is_ok_and(|name| name.starts_with(library)))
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
