//! Prepares the environment, and replaces this process with the command.

use crate::inspect::{self, Findings, HiddenSqlite};
use crate::options::{self, Launch};
use crate::output::{CANNOT_RUN, Failure, NOT_FOUND, complain, printable};
use crate::{library, parse};
use std::convert::Infallible;
use std::ffi::{CString, OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{env, process, ptr};

/// Returns only if the command could not be started.
pub fn run(launch: &Launch) -> Result<Infallible, Failure> {
    preload(&library::find()?)?;
    for (name, value) in &launch.variables {
        set_variable(name, value);
    }
    // The command keeps this pid, which tells it from its descendants.
    set_variable("SQALLOC_LAUNCHED", process::id().to_string());
    if let Some(findings) = inspect::examine(&launch.command[0]) {
        match warning(&findings) {
            Some(warning) if has_limit() && is_required() => {
                return Err(format!("stopping for SQALLOC_REQUIRE: {warning}").into());
            }
            Some(warning) => complain(&warning),
            None => {}
        }
        if findings.needs_asan {
            let_asan_start();
        }
    }

    let words: Vec<CString> = launch.command.iter().flat_map(|word| CString::new(word.as_bytes())).collect();
    let pointers: Vec<_> = words.iter().map(|word| word.as_ptr()).chain([ptr::null()]).collect();
    // SAFETY: a null-terminated list of C strings, all of which outlive the call.
    unsafe { libc::execvp(pointers[0], pointers.as_ptr()) };
    let error = io::Error::last_os_error();
    let status = if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
    Err(Failure { status, message: format!("cannot run {}: {error}", launch.command[0].display()) })
}

fn has_limit() -> bool {
    let is_limit = |name: &str| env::var_os(name).and_then(|text| options::size(text.as_bytes())) > Some(0);
    ["SQALLOC_HARD_LIMIT", "SQALLOC_SOFT_LIMIT", "SQALLOC_CONNECTION_LIMIT", "SQALLOC_CACHE_SIZE"]
        .into_iter()
        .any(is_limit)
}

fn is_required() -> bool {
    env::var_os("SQALLOC_REQUIRE").and_then(|text| parse::switch(text.as_bytes())) == Some(true)
}

/// What preloading will not reach, unless the library is going to say so itself.
fn warning(findings: &Findings) -> Option<String> {
    const INSTEAD: &str = "limit the whole process instead, as with a cgroup, or if you build it,";
    let path = printable(&findings.path.to_string_lossy());
    if findings.changes_identity {
        return Some(format!(
            "{path} is setuid or setgid, so it runs without sqalloc and its limits; if it starts another program, as \
             sudo does, put sqalloc in front of that one"
        ));
    }
    match findings.hidden_sqlite? {
        HiddenSqlite::InStrippedProgram if has_limit() => None,
        HiddenSqlite::InStrippedProgram => Some(format!(
            "{path} has SQLite linked in statically and is stripped, so sqalloc can't serve that copy; {INSTEAD} keep \
             its symbols, or use a shared SQLite or sqalloc_sqlite3.c"
        )),
        HiddenSqlite::InStaticProgram => Some(format!(
            "{path} is linked statically, so it runs without sqalloc and its limits; {INSTEAD} use sqalloc_sqlite3.c \
             or call sqalloc_install, as sqalloc(3) describes"
        )),
    }
}

/// gcc's AddressSanitizer stops if a library is loaded before it, in case that one replaces `malloc`.
/// Ours does not. The user's options come last, so they win.
fn let_asan_start() {
    let mut options = OsString::from("verify_asan_link_order=0");
    if let Some(users) = env::var_os("ASAN_OPTIONS").filter(|users| !users.is_empty()) {
        options.push(":");
        options.push(users);
    }
    set_variable("ASAN_OPTIONS", options);
}

fn preload(library: &Path) -> Result<(), String> {
    let has = |byte: u8| library.as_os_str().as_bytes().contains(&byte);
    match (library.parent(), library.file_name()) {
        _ if has(b':') => return Err(format!("cannot preload {}: its path has a colon", library.display())),
        // LD_PRELOAD splits at spaces, but the search path does not.
        (Some(folder), Some(name)) if has(b' ') => {
            append("LD_LIBRARY_PATH", folder.as_os_str());
            append("LD_PRELOAD", name);
        }
        _ => append("LD_PRELOAD", library.as_os_str()),
    }
    Ok(())
}

/// Adds to the end of a list, since some preloads, such as ASan's, insist on being first.
fn append(name: &str, item: &OsStr) {
    let mut list: OsString = env::var_os(name).unwrap_or_default();
    if !env::split_paths(&list).any(|present| present == item) {
        list.push(if list.is_empty() { "" } else { ":" });
        list.push(item);
        set_variable(name, list);
    }
}

fn set_variable(name: &str, value: impl AsRef<OsStr>) {
    // SAFETY: this program has one thread.
    unsafe { env::set_var(name, value) }
}
