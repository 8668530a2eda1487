//! Messages to the user, written without allocating or taking stdio's locks.

use super::platform::stderr::write;
pub use super::platform::stderr::{keep_for_exit, remember};
use core::fmt::{self, Write};

/// Collects text, and writes it when full or dropped.
pub struct Stderr {
    buffer: [u8; 512],
    len: usize,
}

impl Stderr {
    pub const fn new() -> Self {
        Self { buffer: [0; 512], len: 0 }
    }

    fn flush(&mut self) {
        write(&self.buffer[..self.len]);
        self.len = 0;
    }
}

impl Write for Stderr {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for &byte in text.as_bytes() {
            if self.len == self.buffer.len() {
                self.flush();
            }
            self.buffer[self.len] = byte;
            self.len += 1;
        }
        Ok(())
    }
}

impl Drop for Stderr {
    fn drop(&mut self) {
        self.flush();
    }
}

/// Prints one line that starts with the library's name.
pub fn say(message: fmt::Arguments<'_>) {
    let _ = writeln!(Stderr::new(), "sqalloc: {message}");
}

/// Prints one line and stops the program.
#[cold]
pub fn fatal(message: fmt::Arguments<'_>) -> ! {
    say(message);
    std::process::abort()
}
