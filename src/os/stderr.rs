//! Messages to the user, written without allocating or taking stdio's locks.

use super::keeping_errno;
use core::ffi::c_int;
use core::fmt::{self, Write};
use core::mem::MaybeUninit;
use std::sync::OnceLock;

/// A copy of the descriptor, and the file it stood for.
static SPARE: OnceLock<(c_int, Option<FileId>)> = OnceLock::new();

type FileId = (libc::dev_t, libc::ino_t);

/// Collects text, and writes it when full or dropped.
pub struct Stderr {
    buffer: [u8; 1024],
    len: usize,
}

impl Stderr {
    pub const fn new() -> Self {
        Self { buffer: [0; 1024], len: 0 }
    }

    fn flush(&mut self) {
        let mut rest = &self.buffer[..self.len];
        self.len = 0;
        keeping_errno(|| {
            let descriptor = descriptor();
            while !rest.is_empty() {
                // SAFETY: `rest` is readable for its length.
                match unsafe { libc::write(descriptor, rest.as_ptr().cast(), rest.len()) } {
                    written @ 1.. => rest = &rest[written as usize..],
                    -1 if std::io::Error::last_os_error().raw_os_error() == Some(libc::EINTR) => {}
                    _ => break,
                }
            }
        });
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

/// Keeps a way to print at exit: many programs close stderr in an `atexit` handler.
pub fn keep_for_exit() {
    /// Clear of the descriptors that scripts pick by number.
    const LOWEST: c_int = 200;
    SPARE.get_or_init(|| {
        // SAFETY: takes no pointers.
        let copy = unsafe { libc::fcntl(libc::STDERR_FILENO, libc::F_DUPFD_CLOEXEC, LOWEST) };
        (copy, file_id(copy))
    });
}

fn descriptor() -> c_int {
    match SPARE.get() {
        // The program may have closed the copy and reused its number, for a database even.
        Some(&(copy, Some(file))) if file_id(libc::STDERR_FILENO).is_none() && file_id(copy) == Some(file) => copy,
        _ => libc::STDERR_FILENO,
    }
}

fn file_id(descriptor: c_int) -> Option<FileId> {
    let mut status = MaybeUninit::<libc::stat>::uninit();
    // SAFETY: `fstat` fills `status` when it returns 0.
    let status = unsafe { (libc::fstat(descriptor, status.as_mut_ptr()) == 0).then(|| status.assume_init()) }?;
    Some((status.st_dev, status.st_ino))
}
