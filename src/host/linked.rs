//! The SQLite that the linker bound this library to, if any.

use super::main_mutex::MainMutex;
use crate::ffi::{self, sqalloc_host};
use crate::os::loader::{self, weak};
use core::ffi::{c_char, c_int, c_void};

#[inline(always)]
fn release_memory() -> Option<unsafe extern "C" fn(c_int) -> c_int> {
    weak!("sqlite3_release_memory" as unsafe extern "C" fn(c_int) -> c_int)
}

/// An address inside the linked SQLite.
#[inline(always)]
pub fn address() -> Option<usize> {
    release_memory().map(|function| function as usize)
}

/// Whether the program's calls to that SQLite come to our symbols instead.
pub fn is_behind_us() -> bool {
    let is_ours = |module: loader::Module| !address().is_some_and(|address| module.range.contains(&address));
    let called = ffi::sqlite3_status64 as *const () as usize;
    loader::own_module().filter(|module| module.range.contains(&called)).is_some_and(is_ours)
}

/// Its functions, unless ours have taken their names.
pub fn host() -> Option<sqalloc_host> {
    let host = sqalloc_host {
        libversion: weak!("sqlite3_libversion" as unsafe extern "C" fn() -> *const c_char)?,
        config: ffi::sqlite3_config,
        status64: ffi::sqlite3_status64,
        soft_heap_limit64: ffi::sqlite3_soft_heap_limit64,
        hard_heap_limit64: ffi::sqlite3_hard_heap_limit64,
        release_memory: release_memory()?,
    };
    (!is_behind_us()).then_some(host)
}

pub fn main_mutex() -> Option<MainMutex> {
    Some(MainMutex {
        alloc: weak!("sqlite3_mutex_alloc" as unsafe extern "C" fn(c_int) -> *mut c_void)?,
        enter: weak!("sqlite3_mutex_enter" as unsafe extern "C" fn(*mut c_void))?,
        leave: weak!("sqlite3_mutex_leave" as unsafe extern "C" fn(*mut c_void))?,
    })
}
