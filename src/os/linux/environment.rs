//! Environment variables.

use super::sys::c_str;
use core::ffi::{CStr, c_char};

unsafe extern "C" {
    /// Null, or a list of C strings that ends in null.
    static environ: *const *const u8;
    fn secure_getenv(name: *const c_char) -> *const c_char;
}

/// Passes the variable's value to `read`. In a setuid, setgid or capability-raised program none is set.
pub fn with_variable<T>(name: &CStr, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
    // SAFETY: null, or a C string that lasts until the variable is next set, which may not race with `getenv`.
    let value = unsafe { c_str(secure_getenv(name.as_ptr())) }?;
    Some(read(value.to_bytes()))
}

/// Shows `visit` the rest of each entry that starts so, as a C string, until it returns true.
#[inline(always)]
fn search(prefix: &[u8], mut visit: impl FnMut(*const u8) -> bool) -> bool {
    // SAFETY: the list may not change during a call that reads the environment, and the walk stops at its end. A
    // comparison stops at a string's NUL.
    unsafe {
        let mut entry = environ;
        while let Some(&text) = entry.as_ref().filter(|text| !text.is_null()) {
            if prefix.iter().enumerate().all(|(index, &byte)| *text.add(index) == byte) && visit(text.add(prefix.len()))
            {
                return true;
            }
            entry = entry.add(1);
        }
    }
    false
}

/// Shows `visit` the rest of each name that starts so, of the variables that [`with_variable`] can read.
pub fn for_each_name(prefix: &[u8], mut visit: impl FnMut(&[u8])) {
    // SAFETY: takes no pointers. Linux always has this entry, so `errno` is not set.
    if unsafe { libc::getauxval(libc::AT_SECURE) } != 0 {
        return;
    }
    search(prefix, |rest| {
        // SAFETY: `search` passes a C string.
        let rest = unsafe { CStr::from_ptr(rest.cast()) }.to_bytes();
        visit(rest.split(|&byte| byte == b'=').next().unwrap_or(rest));
        false
    });
}

/// Whether any variable's name starts so. It calls nothing, for the sake of programs that never use us.
#[inline(always)]
pub fn has_prefix(prefix: &[u8]) -> bool {
    search(prefix, |_| true)
}
