//! Tells our own calls to SQLite from the program's, when they come back to us through its mutexes.

use crate::account::thread_state::{scoped, this_thread};
use core::ffi::c_void;

/// For calls to its limit functions. It does nothing if the thread is in such a call already.
pub fn setting_limits(work: impl FnOnce()) {
    if !this_thread().is_setting_limits.get() {
        scoped(|thread| &thread.is_setting_limits, true, work);
    }
}

/// For calls about a connection whose mutex the thread holds. That one is then neither entered nor left, because the
/// program's mutex methods must not run inside an allocation.
pub fn asking_under<T>(mutex: *mut c_void, work: impl FnOnce() -> T) -> T {
    scoped(|thread| &thread.reentered_mutex, mutex, work)
}
