//! What the portable layer does better on Unix than std would.

pub use crate::os::pthread::{ExitHook, at_fork, id};
use core::ptr::NonNull;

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
        any(target_os = "linux", target_os = "android") => {
            // SAFETY: the caller's promise.
            unsafe { libc::madvise(start.as_ptr().cast(), len, libc::MADV_DONTNEED) };
        }
        any(target_vendor = "apple", target_os = "freebsd", target_os = "netbsd", target_os = "openbsd") => {
            // SAFETY: the caller's promise.
            unsafe { libc::madvise(start.as_ptr().cast(), len, libc::MADV_FREE) };
        }
        _ => {
            let _stay_resident = (start, len);
        }
    }
}

/// Not std's stderr, whose lock a forked child may inherit.
pub fn write(mut text: &[u8]) {
    while !text.is_empty() {
        // SAFETY: `text` is readable for its length.
        match unsafe { libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len()) } {
            written @ 1.. => text = &text[written as usize..],
            -1 if std::io::Error::last_os_error().kind() == std::io::ErrorKind::Interrupted => {}
            _ => break,
        }
    }
}
