//! Environment variables.

use core::ffi::{CStr, c_char};

/// Passes the variable's value to `read`. In a setuid, setgid or capability-raised program none is set.
pub fn with_variable<T>(name: &CStr, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
    unsafe extern "C" {
        fn secure_getenv(name: *const c_char) -> *const c_char;
    }
    // SAFETY: `name` is a C string.
    let value = unsafe { secure_getenv(name.as_ptr()) };
    // SAFETY: a C string that lasts until the variable is next set, which may not race with `getenv`.
    (!value.is_null()).then(|| read(unsafe { CStr::from_ptr(value) }.to_bytes()))
}
