//! Which process this is.

use core::ffi::{CStr, c_char};

pub fn id() -> u32 {
    std::process::id()
}

/// The program's name as it was started, without its folder.
pub fn name() -> &'static [u8] {
    unsafe extern "C" {
        static program_invocation_short_name: *const c_char;
    }
    // SAFETY: libc sets it, before any constructor runs, to a C string that is never freed.
    unsafe { CStr::from_ptr(program_invocation_short_name) }.to_bytes()
}
