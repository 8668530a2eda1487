//! One other allocator, chosen by feature, as a `sqlite3_mem_methods`.
//!
//! Each reports its own usable sizes and rounds with its own function, so SQLite gets the same chances
//! to skip a realloc as with sqalloc, and no prefix is added.

use std::ffi::{c_int, c_void};

#[cfg(feature = "mimalloc")]
use libmimalloc_sys::{
    mi_free as free, mi_good_size as good_size, mi_malloc as malloc, mi_realloc as realloc,
    mi_usable_size as usable_size,
};

#[cfg(feature = "jemalloc")]
use tikv_jemalloc_sys::{free, malloc, malloc_usable_size as usable_size, nallocx, realloc};

#[cfg(feature = "tcmalloc")]
use libtcmalloc_sys as _;

#[cfg(feature = "tcmalloc")]
unsafe extern "C" {
    #[link_name = "TCMallocInternalMalloc"]
    fn malloc(size: usize) -> *mut c_void;
    #[link_name = "TCMallocInternalFree"]
    fn free(block: *mut c_void);
    #[link_name = "TCMallocInternalRealloc"]
    fn realloc(block: *mut c_void, size: usize) -> *mut c_void;
    #[link_name = "TCMallocInternalMallocSize"]
    fn usable_size(block: *mut c_void) -> usize;
    fn nallocx(size: usize, flags: c_int) -> usize;
}

#[cfg(any(feature = "jemalloc", feature = "tcmalloc"))]
unsafe fn good_size(size: usize) -> usize {
    // SAFETY: any size above 0 may be asked about.
    unsafe { nallocx(size, 0) }
}

/// `sqlite3_mem_methods`.
#[repr(C)]
pub struct Methods {
    malloc: unsafe extern "C" fn(c_int) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
    realloc: unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void,
    size: unsafe extern "C" fn(*mut c_void) -> c_int,
    round_up: unsafe extern "C" fn(c_int) -> c_int,
    init: extern "C" fn(*mut c_void) -> c_int,
    shutdown: extern "C" fn(*mut c_void),
    app_data: usize,
}

unsafe extern "C" fn x_malloc(size: c_int) -> *mut c_void {
    // SAFETY: SQLite passes a size above 0.
    unsafe { malloc(size as usize) }
}

unsafe extern "C" fn x_realloc(block: *mut c_void, size: c_int) -> *mut c_void {
    // SAFETY: SQLite passes a live block and a size above 0.
    unsafe { realloc(block, size as usize) }
}

unsafe extern "C" fn x_size(block: *mut c_void) -> c_int {
    // SAFETY: SQLite passes a live block.
    unsafe { usable_size(block) as c_int }
}

unsafe extern "C" fn x_round_up(size: c_int) -> c_int {
    // SAFETY: SQLite passes a size above 0.
    unsafe { good_size(size as usize) as c_int }
}

extern "C" fn x_init(_: *mut c_void) -> c_int {
    0
}

extern "C" fn x_shutdown(_: *mut c_void) {}

/// What the benchmarks look for in a preloaded library.
#[unsafe(export_name = "peer_methods")]
pub static METHODS: Methods = Methods {
    malloc: x_malloc,
    free,
    realloc: x_realloc,
    size: x_size,
    round_up: x_round_up,
    init: x_init,
    shutdown: x_shutdown,
    app_data: 0,
};
