//! What the dynamic loader, and the modules that it starts, call in the C libraries.

use crate::process;
use crate::sqlite::interpose::unheard;
use core::ffi::c_char;

/// Does only what is safe before libc is initialized.
#[inline(always)]
pub fn at_relocation() {
    process::at_relocation();
}

/// Our constructor.
#[inline(always)]
pub fn at_load() {
    unheard::at_start();
}

/// Called by each module's `_init`, which `caller` is in.
pub extern "C" fn __gmon_start__(caller: usize) {
    unheard::module_starts(caller);
}

/// gcc's AddressSanitizer refuses to start unless it is the first library, which a preloaded one is.
pub extern "C" fn __asan_default_options(_caller: usize) -> *const c_char {
    c"verify_asan_link_order=0".as_ptr()
}
