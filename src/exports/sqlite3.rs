//! The bodies of our `sqlite3_` symbols. Each takes its caller's address after SQLite's arguments, and is
//! unsafe on the terms that sqlite3.h gives.

#![allow(missing_docs, clippy::missing_safety_doc)]

use crate::ffi::{SQLITE_MISUSE, SQLITE_OK, SQLITE_STATUS_MEMORY_USED};
use crate::host::library::{Limit, Open};
use crate::host::{dispatch, routes, routing};
use crate::process;
use core::ffi::{c_char, c_int, c_void};
use core::ptr::NonNull;

/// Does only what is safe before libc is initialized. The result is ignored.
#[unsafe(link_section = "sqalloc_always")]
pub extern "C" fn at_relocation() -> usize {
    process::at_relocation();
    0
}

#[unsafe(link_section = "sqalloc_always")]
pub extern "C" fn at_load() {
    routes::attach_at_load();
}

pub extern "C" fn sqlite3_malloc(size: c_int, caller: usize) -> *mut c_void {
    dispatch::malloc(size.max(0) as u64, caller)
}

pub extern "C" fn sqlite3_malloc64(size: u64, caller: usize) -> *mut c_void {
    dispatch::malloc(size, caller)
}

pub unsafe extern "C" fn sqlite3_realloc(pointer: *mut c_void, size: c_int, caller: usize) -> *mut c_void {
    // SAFETY: the same terms.
    unsafe { sqlite3_realloc64(pointer, size.max(0) as u64, caller) }
}

pub unsafe extern "C" fn sqlite3_realloc64(pointer: *mut c_void, size: u64, caller: usize) -> *mut c_void {
    // SAFETY: the same terms.
    unsafe { dispatch::realloc(pointer, size, caller) }
}

pub unsafe extern "C" fn sqlite3_free(pointer: *mut c_void, caller: usize) {
    // SAFETY: the same terms.
    unsafe { dispatch::free(pointer, caller) }
}

pub unsafe extern "C" fn sqlite3_msize(pointer: *mut c_void, caller: usize) -> u64 {
    // SAFETY: the same terms.
    unsafe { dispatch::msize(pointer, caller) }
}

/// On x86-64 a variadic call passes integers and pointers in the same registers as any other.
pub unsafe extern "C" fn sqlite3_config(
    option: c_int,
    a: *mut c_void,
    b: *mut c_void,
    c: *mut c_void,
    d: *mut c_void,
    caller: usize,
) -> c_int {
    // SAFETY: the same terms.
    unsafe { routing::for_newcomer(caller).config(option, [a, b, c, d], caller) }
}

pub extern "C" fn sqlite3_initialize(caller: usize) -> c_int {
    dispatch::initialize(caller)
}

pub unsafe extern "C" fn sqlite3_shutdown(caller: usize) -> c_int {
    // SAFETY: the same terms.
    unsafe { routing::for_caller(caller).shutdown() }
}

// The three opens are exported only because they may be the first we hear of a SQLite loaded late.

pub unsafe extern "C" fn sqlite3_open(name: *const c_void, database: *mut *mut c_void, caller: usize) -> c_int {
    // SAFETY: the same terms.
    unsafe { dispatch::open(Open::Utf8, name, database, caller) }
}

pub unsafe extern "C" fn sqlite3_open16(name: *const c_void, database: *mut *mut c_void, caller: usize) -> c_int {
    // SAFETY: the same terms.
    unsafe { dispatch::open(Open::Utf16, name, database, caller) }
}

pub unsafe extern "C" fn sqlite3_open_v2(
    name: *const c_void,
    database: *mut *mut c_void,
    flags: c_int,
    vfs: *const c_char,
    caller: usize,
) -> c_int {
    // SAFETY: the same terms.
    unsafe { dispatch::open(Open::WithFlags(flags, vfs), name, database, caller) }
}

pub extern "C" fn sqlite3_memory_used(caller: usize) -> i64 {
    routing::for_caller(caller).status(SQLITE_STATUS_MEMORY_USED, false).map_or(0, |(current, _)| current)
}

pub extern "C" fn sqlite3_memory_highwater(reset: c_int, caller: usize) -> i64 {
    routing::for_caller(caller).status(SQLITE_STATUS_MEMORY_USED, reset != 0).map_or(0, |(_, highwater)| highwater)
}

/// # Safety
/// `results` are null or writable. They may be the same address.
unsafe fn status<T>(code: c_int, results: [*mut T; 2], reset: c_int, caller: usize, narrow: fn(i64) -> T) -> c_int {
    let [Some(current), Some(highwater)] = results.map(NonNull::new) else { return SQLITE_MISUSE };
    match routing::for_caller(caller).status(code, reset != 0) {
        // SAFETY: the caller's promise.
        Ok(values) => unsafe {
            current.write(narrow(values.0));
            highwater.write(narrow(values.1));
            SQLITE_OK
        },
        Err(error) => error,
    }
}

pub unsafe extern "C" fn sqlite3_status(
    code: c_int,
    current: *mut c_int,
    highwater: *mut c_int,
    reset: c_int,
    caller: usize,
) -> c_int {
    // SAFETY: the same terms.
    unsafe { status(code, [current, highwater], reset, caller, |value| value as c_int) }
}

pub unsafe extern "C" fn sqlite3_status64(
    code: c_int,
    current: *mut i64,
    highwater: *mut i64,
    reset: c_int,
    caller: usize,
) -> c_int {
    // SAFETY: the same terms.
    unsafe { status(code, [current, highwater], reset, caller, |value| value) }
}

pub extern "C" fn sqlite3_soft_heap_limit(limit: c_int, caller: usize) {
    sqlite3_soft_heap_limit64(limit.max(0).into(), caller);
}

pub extern "C" fn sqlite3_soft_heap_limit64(limit: i64, caller: usize) -> i64 {
    routing::for_caller(caller).heap_limit(Limit::Soft, limit)
}

pub extern "C" fn sqlite3_hard_heap_limit64(limit: i64, caller: usize) -> i64 {
    routing::for_caller(caller).heap_limit(Limit::Hard, limit)
}
