//! The bodies of our `sqlite3_` symbols. Each takes its caller's address after SQLite's arguments, and is
//! unsafe on the terms that sqlite3.h gives. A caller that has a SQLite is passed on to it.

#![allow(missing_docs, clippy::missing_safety_doc)]

use crate::account::ledger::{Domain, Limit};
use crate::alloc::{self, control};
use crate::ffi::{SQLITE_OK, SQLITE_STATUS_MEMORY_USED, write_status};
use crate::heap::block::Block;
use crate::standalone;
use core::ffi::{c_int, c_void};
use core::ptr;

/// Returns what the caller's SQLite answers, if it has one. Its function has the result type of the one that we are in.
macro_rules! forward {
    ($caller:ident, $name:literal as fn $parameters:tt $(, $argument:expr)*) => {
        #[cfg(feature = "interpose")]
        {
            use crate::sqlite::{interpose::forward::Export, symbols::function_at};
            static EXPORT: Export = Export::new($name);
            if let Some(function) = EXPORT.target($caller) {
                // SAFETY: the function has this name and so this type, and the caller made this very call.
                return unsafe { function_at::<unsafe extern "C" fn $parameters -> _>(function)($($argument),*) };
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
        forward!(caller, c"sqlite3_malloc" as fn(c_int), narrow(size));
        forward!(caller, c"sqlite3_malloc64" as fn(u64), size);
        // SAFETY: there is no block.
        unsafe { standalone::realloc(ptr::null_mut(), size) }
    }
    if standalone::is_direct() { standalone::malloc_direct(size) } else { slowly(size, caller) }
}

/// For the `int` functions, which every release has. What does not fit stays too large.
#[cfg(feature = "interpose")]
fn narrow(size: u64) -> c_int {
    size.try_into().unwrap_or(c_int::MAX)
}

/// Whether the block is one that sqalloc alone can take, whoever the caller is.
unsafe fn is_standalone_block(block: *mut c_void) -> bool {
    // SAFETY: a live block of any allocator that SQLite comes with has readable bytes before it.
    standalone::is_direct() && unsafe { Block::from_raw(block) }.is_none_or(control::owns)
}

pub unsafe extern "C" fn sqlite3_realloc(block: *mut c_void, size: c_int, caller: usize) -> *mut c_void {
    // SAFETY: the same terms.
    unsafe { sqlite3_realloc64(block, size.max(0) as u64, caller) }
}

pub unsafe extern "C" fn sqlite3_realloc64(block: *mut c_void, size: u64, caller: usize) -> *mut c_void {
    // SAFETY: the same terms.
    if !unsafe { is_standalone_block(block) } {
        forward!(caller, c"sqlite3_realloc" as fn(*mut c_void, c_int), block, narrow(size));
        forward!(caller, c"sqlite3_realloc64" as fn(*mut c_void, u64), block, size);
    }
    // SAFETY: the same terms.
    unsafe { standalone::realloc(block, size) }
}

pub unsafe extern "C" fn sqlite3_free(block: *mut c_void, caller: usize) {
    #[inline(never)]
    unsafe extern "C" fn slowly(block: *mut c_void, caller: usize) {
        // SAFETY: the same terms.
        if !unsafe { is_standalone_block(block) } {
            forward!(caller, c"sqlite3_free" as fn(*mut c_void), block);
        }
        // SAFETY: the same terms.
        unsafe { standalone::free(block) }
    }
    // SAFETY: as in `is_standalone_block`; a block that is not ours is left alone.
    let Some(found) = (unsafe { Block::from_raw(block) }) else { return };
    // SAFETY: as above.
    if !(standalone::is_direct() && unsafe { alloc::free_cached(found, Domain::STANDALONE) }) {
        // SAFETY: the same terms.
        unsafe { slowly(block, caller) }
    }
}

pub unsafe extern "C" fn sqlite3_msize(block: *mut c_void, caller: usize) -> u64 {
    // SAFETY: the same terms.
    if !unsafe { is_standalone_block(block) } {
        forward!(caller, c"sqlite3_msize" as fn(*mut c_void), block);
    }
    // SAFETY: the same terms.
    unsafe { standalone::msize(block) }
}

/// Wherever this is exported, a variadic call passes integers and pointers in the same registers as any other.
pub unsafe extern "C" fn sqlite3_config(
    option: c_int,
    a: *mut c_void,
    _b: *mut c_void,
    _c: *mut c_void,
    caller: usize,
) -> c_int {
    forward!(caller, c"sqlite3_config" as fn(c_int, ...), option, a, _b, _c);
    // SAFETY: the same terms.
    unsafe { standalone::config(option, a) }
}

pub extern "C" fn sqlite3_initialize(caller: usize) -> c_int {
    forward!(caller, c"sqlite3_initialize" as fn());
    standalone::initialize()
}

pub unsafe extern "C" fn sqlite3_shutdown(caller: usize) -> c_int {
    forward!(caller, c"sqlite3_shutdown" as fn());
    standalone::shutdown();
    SQLITE_OK
}

pub extern "C" fn sqlite3_memory_used(caller: usize) -> i64 {
    forward!(caller, c"sqlite3_memory_used" as fn());
    standalone::status(SQLITE_STATUS_MEMORY_USED, 0).map_or(0, |(current, _)| current)
}

pub extern "C" fn sqlite3_memory_highwater(reset: c_int, caller: usize) -> i64 {
    forward!(caller, c"sqlite3_memory_highwater" as fn(c_int), reset);
    standalone::status(SQLITE_STATUS_MEMORY_USED, reset).map_or(0, |(_, highwater)| highwater)
}

pub unsafe extern "C" fn sqlite3_status(
    code: c_int,
    current: *mut c_int,
    highwater: *mut c_int,
    reset: c_int,
    caller: usize,
) -> c_int {
    forward!(caller, c"sqlite3_status" as fn(c_int, *mut c_int, *mut c_int, c_int), code, current, highwater, reset);
    // SAFETY: the same terms.
    unsafe { write_status([current, highwater], |value| value as c_int, || standalone::status(code, reset)) }
}

pub unsafe extern "C" fn sqlite3_status64(
    code: c_int,
    current: *mut i64,
    highwater: *mut i64,
    reset: c_int,
    caller: usize,
) -> c_int {
    forward!(caller, c"sqlite3_status64" as fn(c_int, *mut i64, *mut i64, c_int), code, current, highwater, reset);
    // SAFETY: the same terms.
    unsafe { write_status([current, highwater], |value| value, || standalone::status(code, reset)) }
}

pub extern "C" fn sqlite3_soft_heap_limit(limit: c_int, caller: usize) {
    forward!(caller, c"sqlite3_soft_heap_limit" as fn(c_int), limit);
    sqlite3_soft_heap_limit64(limit.max(0).into(), caller);
}

pub extern "C" fn sqlite3_soft_heap_limit64(limit: i64, caller: usize) -> i64 {
    forward!(caller, c"sqlite3_soft_heap_limit64" as fn(i64), limit);
    standalone::heap_limit(Limit::Soft, limit)
}

pub extern "C" fn sqlite3_hard_heap_limit64(limit: i64, caller: usize) -> i64 {
    forward!(caller, c"sqlite3_hard_heap_limit64" as fn(i64), limit);
    standalone::heap_limit(Limit::Hard, limit)
}
