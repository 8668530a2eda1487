//! Keeps our system calls out of the program's `errno`.

/// Runs `call` and restores `errno`, which SQLite may be about to read when it frees.
pub fn keeping_errno<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: always callable; the result points at this thread's errno.
    let errno = unsafe { libc::__errno_location() };
    // SAFETY: valid for as long as the thread lives.
    let saved = unsafe { *errno };
    let result = call();
    // SAFETY: as above.
    unsafe { *errno = saved };
    result
}
