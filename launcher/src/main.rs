//! `sqalloc COMMAND...` replaces itself with the command, with the library preloaded.

// Rust's own start-up ignores SIGPIPE and fills closed descriptors, and the command would inherit both.
#![no_main]

mod inspect;
mod library;
mod options;
#[allow(dead_code)]
#[path = "../../src/settings/parse.rs"]
mod parse;

use options::{Launch, Request};
use std::ffi::{CString, OsStr, OsString, c_int};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{env, ptr};

/// Exit statuses, as `env` has them.
const OWN_FAILURE: c_int = 125;
const CANNOT_RUN: c_int = 126;
const NOT_FOUND: c_int = 127;

#[unsafe(no_mangle)]
extern "C" fn main() -> c_int {
    let print = |text: &str| io::stdout().write_all(text.as_bytes()).map_err(|error| (OWN_FAILURE, error.to_string()));
    let result = match options::parse() {
        Ok(Request::Help) => print(options::HELP),
        Ok(Request::Version) => print(concat!("sqalloc ", env!("CARGO_PKG_VERSION"), "\n")),
        Ok(Request::Launch(launch)) => run(&launch),
        Err(error) => Err((OWN_FAILURE, format!("{error}\nTry 'sqalloc --help'."))),
    };
    result.map_or_else(
        |(status, message)| {
            complain(&message);
            status
        },
        |()| 0,
    )
}

fn complain(message: &str) {
    let _ = writeln!(io::stderr(), "sqalloc: {message}");
}

/// Returns only if the command could not be started.
fn run(launch: &Launch) -> Result<(), (c_int, String)> {
    library::find().and_then(|library| preload(&library)).map_err(|message| (OWN_FAILURE, message))?;
    launch.variables.iter().for_each(|(name, value)| set_variable(name, value));
    inspect::obstacle(&launch.command[0]).inspect(|obstacle| complain(obstacle));

    let words: Vec<CString> = launch.command.iter().flat_map(|word| CString::new(word.as_bytes())).collect();
    let pointers: Vec<_> = words.iter().map(|word| word.as_ptr()).chain([ptr::null()]).collect();
    // SAFETY: a null-terminated list of C strings, all of which outlive the call.
    unsafe { libc::execvp(pointers[0], pointers.as_ptr()) };
    let error = io::Error::last_os_error();
    let status = if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
    Err((status, format!("cannot run {}: {error}", launch.command[0].display())))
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
