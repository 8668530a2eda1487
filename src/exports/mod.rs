//! The C ABI: argument conversion only.
//!
//! The `sqalloc_` functions are defined here. The `sqlite3_` names are not, or this crate would collide
//! with a Rust program's SQLite: the two crates under `packaging/` give them to the functions in
//! [`sqlite3`], through [`c_library!`](crate::c_library).

mod embedded;

mod owners;
mod sqalloc;
pub mod sqlite3;
pub mod testing;

/// What the dynamic loader, and the modules that it starts, call in the C libraries.
#[cfg(feature = "interpose")]
pub mod loader {
    pub use crate::process::at_relocation;
    pub use crate::sqlite::interpose::unannounced::{at_start as at_load, on_module_init as __gmon_start__};
    use core::ffi::c_char;

    /// gcc's AddressSanitizer refuses to start unless it is the first library, which a preloaded one is.
    pub extern "C" fn __asan_default_options(_caller: usize) -> *const c_char {
        c"verify_asan_link_order=0".as_ptr()
    }
}

/// Makes the calling crate a `shared` library, an `archive` or an extra `archive_member`, as far as the
/// platform has use for that. Each name leads to the function in [`sqlite3`], which also takes its caller's address.
#[doc(hidden)]
#[macro_export]
macro_rules! c_library {
    ($kind:ident) => {
        #[allow(unused_imports, reason = "each platform needs only some")]
        use {
            core::ffi::{c_int, c_void},
            $crate::exports::*,
        };

        $crate::define_symbols! { $kind, sqlite3:
            fn sqlite3_initialize() -> c_int;
            fn sqlite3_shutdown() -> c_int;
            fn sqlite3_memory_used() -> i64;
            fn sqlite3_malloc(size: c_int) -> *mut c_void;
            fn sqlite3_malloc64(size: u64) -> *mut c_void;
            fn sqlite3_free(block: *mut c_void);
            fn sqlite3_msize(block: *mut c_void) -> u64;
            fn sqlite3_memory_highwater(reset: c_int) -> i64;
            fn sqlite3_soft_heap_limit(limit: c_int);
            fn sqlite3_soft_heap_limit64(limit: i64) -> i64;
            fn sqlite3_hard_heap_limit64(limit: i64) -> i64;
            fn sqlite3_realloc(block: *mut c_void, size: c_int) -> *mut c_void;
            fn sqlite3_realloc64(block: *mut c_void, size: u64) -> *mut c_void;
            fn sqlite3_status(code: c_int, current: *mut c_int, highwater: *mut c_int, reset: c_int) -> c_int;
            fn sqlite3_status64(code: c_int, current: *mut i64, highwater: *mut i64, reset: c_int) -> c_int;
            fn sqlite3_config(option: c_int, a: *mut c_void, b: *mut c_void, c: *mut c_void) -> c_int;
        }
        $crate::define_loader_hooks!($kind, loader);
    };
}
