//! Messages to the user, written without allocating or taking stdio's locks.

use super::platform::stderr::write;
pub use super::platform::stderr::{keep_for_exit, remember};
use crate::text::Text;
use core::fmt::{self, Write};

type Buffer = Text<513>;

/// Collects text, and writes it when full or dropped.
pub struct Stderr(Buffer);

impl Stderr {
    pub const fn new() -> Self {
        Self(Buffer::EMPTY)
    }
}

impl Write for Stderr {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            if self.0.len() == Buffer::CAPACITY {
                write(&self.0);
                self.0.truncate(0);
            }
            self.0.push(&[byte])?;
        }
        Ok(())
    }
}

impl Drop for Stderr {
    fn drop(&mut self) {
        if !self.0.is_empty() {
            write(&self.0);
        }
    }
}

/// Prints one line that starts with the library's name.
pub fn print_line(message: fmt::Arguments<'_>) {
    _ = writeln!(Stderr::new(), "sqalloc: {message}");
}

/// Prints one line and stops the program.
#[cold]
pub fn fatal(message: fmt::Arguments<'_>) -> ! {
    print_line(message);
    std::process::abort()
}
