//! Environment variables.

use core::ffi::CStr;
use std::env;

/// Passes the variable's value to `read`. In a setuid or setgid program none is set.
pub fn with_variable<T>(name: &CStr, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
    #[cfg(unix)]
    // SAFETY: none of the four has preconditions.
    if unsafe { libc::getuid() != libc::geteuid() || libc::getgid() != libc::getegid() } {
        return None;
    }
    env::var_os(name.to_str().ok()?).map(|value| read(value.as_encoded_bytes()))
}

/// Whether any variable's name starts so, in either case, since Windows ignores that.
pub fn has_prefix(prefix: &[u8]) -> bool {
    let matches = |name: &[u8]| name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
    env::vars_os().any(|(name, _)| matches(name.as_encoded_bytes()))
}
