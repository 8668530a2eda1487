//! The bottom layer: Linux and glibc. Nothing here knows about SQLite.

pub mod barrier;
pub mod cell;
pub mod clock;
mod elf;
pub mod environment;
pub mod figures_file;
pub mod loader;
pub mod lock;
pub mod memory;
pub mod process;
#[cfg(feature = "interpose")]
mod rebind;
pub mod stderr;
pub mod thread;
pub mod tls;

/// Runs `call` and restores `errno`, which SQLite may be about to read when it frees.
fn keeping_errno<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: always callable; the result points at this thread's errno.
    let errno = unsafe { libc::__errno_location() };
    // SAFETY: valid for as long as the thread lives.
    let saved = unsafe { *errno };
    let result = call();
    // SAFETY: as above.
    unsafe { *errno = saved };
    result
}
