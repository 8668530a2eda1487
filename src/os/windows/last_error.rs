//! Keeps our calls out of the program's `GetLastError`.

use windows_sys::Win32::Foundation::{GetLastError, SetLastError};

/// Runs `call` and restores the last error, which SQLite may be about to read when it frees.
pub fn keeping_last_error<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: no preconditions.
    let saved = unsafe { GetLastError() };
    let result = call();
    // SAFETY: no preconditions.
    unsafe { SetLastError(saved) };
    result
}
