//! What the dynamic loader, and the modules that it starts, call in the C libraries.

pub use crate::process::at_relocation;
pub use crate::sqlite::interpose::unannounced::{at_start as at_load, module_starts as __gmon_start__};
use core::ffi::c_char;

/// gcc's AddressSanitizer refuses to start unless it is the first library, which a preloaded one is.
pub extern "C" fn __asan_default_options(_caller: usize) -> *const c_char {
    c"verify_asan_link_order=0".as_ptr()
}
