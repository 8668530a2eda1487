//! What the launcher prints, and how it fails.

use std::ffi::c_int;
use std::io::{self, Write};

/// Exit statuses, as `env` has them.
const OWN_FAILURE: c_int = 125;
pub const CANNOT_RUN: c_int = 126;
pub const NOT_FOUND: c_int = 127;

pub struct Failure {
    pub status: c_int,
    pub message: String,
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self { status: OWN_FAILURE, message }
    }
}

pub fn print(text: &str) -> Result<(), Failure> {
    let mut stdout = io::stdout();
    let printed = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush());
    printed.map_err(|error| format!("cannot write the output: {error}").into())
}

pub fn complain(message: &str) {
    let _ = writeln!(io::stderr(), "sqalloc: {message}");
}

/// Escapes whatever a terminal would act on instead of showing it.
pub fn printable(text: &str) -> String {
    // Within one word, `escape_debug` keeps combining marks.
    text.escape_debug().to_string().replace("\\'", "'").replace("\\\"", "\"")
}
