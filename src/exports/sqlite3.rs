//! The bodies of our `sqlite3_` symbols. Each takes its caller's address after SQLite's arguments, and is
//! unsafe on the terms that sqlite3.h gives. A caller that has a SQLite is passed on to it.

#![allow(missing_docs, clippy::missing_safety_doc)]

use crate::account::ledger::{Domain, Limit};
use crate::alloc::{self, control};
use crate::ffi::{SQLITE_OK, SQLITE_STATUS_MEMORY_USED, write_status};
use crate::heap::block::Block;
use crate::standalone::{self, alone};
use core::ffi::{c_int, c_void};
use core::ptr;

/// Returns what the caller's SQLite answers, if it has one.
macro_rules! forward {
    ($caller:ident, $name:literal as $type:ty, $($argument:expr),*) => {
        #[cfg(feature = "interpose")]
        {
            static EXPORT: crate::sqlite::interpose::forward::Export = crate::sqlite::interpose::forward::Export::new($name);
            if let Some(function) = EXPORT.target($caller) {
                // SAFETY: the function has this name and so this type, and the caller made this very call.
                return unsafe { crate::sqlite::symbols::function_at::<$type>(function)($($argument),*) };
            }
        }
        let _ = $caller;
    };
}

pub extern "C" fn sqlite3_malloc(size: c_int, caller: usize) -> *mut c_void {
    sqlite3_malloc64(size.max(0) as u64, caller)
}

#[inline]
pub extern "C" fn sqlite3_malloc64(size: u64, caller: usize) -> *mut c_void {
    #[inline(never)]
    extern "C" fn slowly(size: u64, caller: usize) -> *mut c_void {
        forward!(caller, c"sqlite3_malloc" as unsafe extern "C" fn(c_int) -> *mut c_void, narrow(size));
        forward!(caller, c"sqlite3_malloc64" as unsafe extern "C" fn(u64) -> *mut c_void, size);
        // SAFETY: there is no block.
        unsafe { alone::realloc(ptr::null_mut(), size) }
    }
    if standalone::is_plain() { alone::malloc_plainly(size) } else { slowly(size, caller) }
}

/// For the `int` functions, which every release has. What does not fit stays too large.
#[cfg(feature = "interpose")]
fn narrow(size: u64) -> c_int {
    size.try_into().unwrap_or(c_int::MAX)
}

/// Whether the block is one that sqalloc alone can take, whoever the caller is.
unsafe fn is_plainly_ours(block: *mut c_void) -> bool {
    // SAFETY: a live block of any allocator that SQLite comes with has readable bytes before it.
    standalone::is_plain() && unsafe { Block::from_raw(block) }.is_none_or(control::owns)
}

pub unsafe extern "C" fn sqlite3_realloc(block: *mut c_void, size: c_int, caller: usize) -> *mut c_void {
    // SAFETY: the same terms.
    unsafe { sqlite3_realloc64(block, size.max(0) as u64, caller) }
}

pub unsafe extern "C" fn sqlite3_realloc64(block: *mut c_void, size: u64, caller: usize) -> *mut c_void {
    // SAFETY: the same terms.
    if !unsafe { is_plainly_ours(block) } {
        forward!(
            caller,
            c"sqlite3_realloc" as unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void,
            block,
            narrow(size)
        );
        forward!(caller, c"sqlite3_realloc64" as unsafe extern "C" fn(*mut c_void, u64) -> *mut c_void, block, size);
    }
    // SAFETY: the same terms.
    unsafe { alone::realloc(block, size) }
}

pub unsafe extern "C" fn sqlite3_free(block: *mut c_void, caller: usize) {
    #[inline(never)]
    unsafe extern "C" fn slowly(block: *mut c_void, caller: usize) {
        // SAFETY: the same terms.
        if !unsafe { is_plainly_ours(block) } {
            forward!(caller, c"sqlite3_free" as unsafe extern "C" fn(*mut c_void), block);
        }
        // SAFETY: the same terms.
        unsafe { alone::free(block) }
    }
    // SAFETY: as in `is_plainly_ours`; a block that is not ours is left alone.
    if unsafe {
        Block::from_raw(block)
            .is_some_and(|block| !(standalone::is_plain() && alloc::free_cached(block, Domain::STANDALONE)))
    } {
        // SAFETY: the same terms.
        unsafe { slowly(block, caller) }
    }
}

pub unsafe extern "C" fn sqlite3_msize(block: *mut c_void, caller: usize) -> u64 {
    // SAFETY: the same terms.
    if !unsafe { is_plainly_ours(block) } {
        forward!(caller, c"sqlite3_msize" as unsafe extern "C" fn(*mut c_void) -> u64, block);
    }
    // SAFETY: the same terms.
    unsafe { alone::msize(block) }
}

/// Wherever this is exported, a variadic call passes integers and pointers in the same registers as any other.
pub unsafe extern "C" fn sqlite3_config(
    option: c_int,
    a: *mut c_void,
    _b: *mut c_void,
    _c: *mut c_void,
    caller: usize,
) -> c_int {
    forward!(caller, c"sqlite3_config" as unsafe extern "C" fn(c_int, ...) -> c_int, option, a, _b, _c);
    // SAFETY: the same terms.
    unsafe { alone::config(option, a) }
}

pub extern "C" fn sqlite3_initialize(caller: usize) -> c_int {
    forward!(caller, c"sqlite3_initialize" as unsafe extern "C" fn() -> c_int,);
    standalone::initialize()
}

pub unsafe extern "C" fn sqlite3_shutdown(caller: usize) -> c_int {
    forward!(caller, c"sqlite3_shutdown" as unsafe extern "C" fn() -> c_int,);
    standalone::shutdown();
    SQLITE_OK
}

pub extern "C" fn sqlite3_memory_used(caller: usize) -> i64 {
    forward!(caller, c"sqlite3_memory_used" as unsafe extern "C" fn() -> i64,);
    alone::status(SQLITE_STATUS_MEMORY_USED, 0).map_or(0, |(current, _)| current)
}

pub extern "C" fn sqlite3_memory_highwater(reset: c_int, caller: usize) -> i64 {
    forward!(caller, c"sqlite3_memory_highwater" as unsafe extern "C" fn(c_int) -> i64, reset);
    alone::status(SQLITE_STATUS_MEMORY_USED, reset).map_or(0, |(_, highwater)| highwater)
}

#[cfg(feature = "interpose")]
type StatusFn<T> = unsafe extern "C" fn(c_int, *mut T, *mut T, c_int) -> c_int;

pub unsafe extern "C" fn sqlite3_status(
    code: c_int,
    current: *mut c_int,
    highwater: *mut c_int,
    reset: c_int,
    caller: usize,
) -> c_int {
    forward!(caller, c"sqlite3_status" as StatusFn<c_int>, code, current, highwater, reset);
    // SAFETY: the same terms.
    unsafe { write_status([current, highwater], |value| value as c_int, || alone::status(code, reset)) }
}

pub unsafe extern "C" fn sqlite3_status64(
    code: c_int,
    current: *mut i64,
    highwater: *mut i64,
    reset: c_int,
    caller: usize,
) -> c_int {
    forward!(caller, c"sqlite3_status64" as StatusFn<i64>, code, current, highwater, reset);
    // SAFETY: the same terms.
    unsafe { write_status([current, highwater], |value| value, || alone::status(code, reset)) }
}

pub extern "C" fn sqlite3_soft_heap_limit(limit: c_int, caller: usize) {
    forward!(caller, c"sqlite3_soft_heap_limit" as unsafe extern "C" fn(c_int), limit);
    sqlite3_soft_heap_limit64(limit.max(0).into(), caller);
}

pub extern "C" fn sqlite3_soft_heap_limit64(limit: i64, caller: usize) -> i64 {
    forward!(caller, c"sqlite3_soft_heap_limit64" as unsafe extern "C" fn(i64) -> i64, limit);
    alone::heap_limit(Limit::Soft, limit)
}

pub extern "C" fn sqlite3_hard_heap_limit64(limit: i64, caller: usize) -> i64 {
    forward!(caller, c"sqlite3_hard_heap_limit64" as unsafe extern "C" fn(i64) -> i64, limit);
    alone::heap_limit(Limit::Hard, limit)
}
