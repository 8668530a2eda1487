//! What the portable layer does better on Unix than std would.

pub use crate::os::pthread::{ExitHook, at_fork, id};
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use std::fs::File;
use std::io::Write;
use std::os::fd::FromRawFd;

fn ask(name: core::ffi::c_int) -> usize {
    // SAFETY: no preconditions.
    unsafe { libc::sysconf(name) }.max(1) as usize
}

pub fn cores() -> usize {
    ask(libc::_SC_NPROCESSORS_ONLN)
}

pub fn page_size() -> usize {
    ask(libc::_SC_PAGESIZE)
}

/// # Safety
/// These are whole pages of ours, whose content is not needed.
pub unsafe fn discard_pages(start: NonNull<u8>, len: usize) {
    cfg_select! {
        // SAFETY: the caller's promise.
        any(target_os = "linux", target_os = "android") => unsafe {
            libc::madvise(start.as_ptr().cast(), len, libc::MADV_DONTNEED);
        },
        // SAFETY: the caller's promise.
        any(target_vendor = "apple", target_os = "freebsd", target_os = "netbsd", target_os = "openbsd") => unsafe {
            libc::madvise(start.as_ptr().cast(), len, libc::MADV_FREE);
        },
        // They stay resident.
        _ => _ = (start, len),
    }
}

/// Not std's stderr, whose lock a forked child may inherit.
pub fn write(text: &[u8]) {
    // SAFETY: the descriptor is only borrowed for the write, since the file is never dropped.
    _ = ManuallyDrop::new(unsafe { File::from_raw_fd(libc::STDERR_FILENO) }).write_all(text);
}
