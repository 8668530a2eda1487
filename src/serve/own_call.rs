//! Tells our own calls to SQLite from the program's, when they come back to us through its mutexes.

use crate::os::tls::{ASKED_MUTEX, SETS_LIMITS};
use core::ffi::c_void;
use core::ptr;

#[inline(always)]
pub fn is_setting_limits() -> bool {
    !SETS_LIMITS.get().is_null()
}

/// For calls to its limit functions. It does nothing if the thread is in such a call already.
pub fn setting_limits(work: impl FnOnce()) {
    if !is_setting_limits() {
        SETS_LIMITS.set(ptr::dangling_mut());
        work();
        SETS_LIMITS.set(ptr::null_mut());
    }
}

#[inline(always)]
pub fn is_asking_under(mutex: *mut c_void) -> bool {
    ASKED_MUTEX.get() == mutex
}

/// For calls about a connection whose mutex the thread holds. That one is then neither entered nor left, because the
/// program's mutex methods must not run inside an allocation.
pub fn asking_under<T>(mutex: *mut c_void, work: impl FnOnce() -> T) -> T {
    let outer = ASKED_MUTEX.get();
    ASKED_MUTEX.set(mutex);
    let result = work();
    ASKED_MUTEX.set(outer);
    result
}
