//! The `sqlite3_` functions for callers that have no SQLite. They are unsafe on the terms that sqlite3.h gives.

use super::state;
use crate::account::ledger::{self, Domain, Limit, Status};
use crate::alloc;
use crate::ffi::{
    MAX_REQUEST, SQLITE_CONFIG_GETMALLOC, SQLITE_CONFIG_MALLOC, SQLITE_CONFIG_MEMSTATUS, SQLITE_ERROR, SQLITE_MISUSE,
    SQLITE_OK, SQLITE_STATUS_MALLOC_COUNT, sqlite3_mem_methods,
};
use crate::heap::block::Block;
use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};

pub unsafe fn config(option: c_int, argument: *mut c_void) -> c_int {
    if state::is_initialized() {
        return SQLITE_MISUSE;
    }
    match (option, NonNull::new(argument.cast::<sqlite3_mem_methods>())) {
        // SAFETY: the option's argument is a table, and `sqlite3_config` overlaps no other call.
        (SQLITE_CONFIG_MALLOC, Some(methods)) => return unsafe { state::set_methods(methods.read()) },
        // SAFETY: the option's argument is room for a table.
        (SQLITE_CONFIG_GETMALLOC, Some(methods)) => unsafe { methods.write(state::get_methods()) },
        (SQLITE_CONFIG_MALLOC | SQLITE_CONFIG_GETMALLOC, None) => return SQLITE_MISUSE,
        // An `int` leaves the top of its register undefined.
        (SQLITE_CONFIG_MEMSTATUS, _) => state::set_memstatus(argument.addr() as c_int != 0),
        _ => return SQLITE_ERROR,
    }
    SQLITE_OK
}

/// For when [`state::is_plain`].
#[inline(always)]
pub fn malloc_plainly(size: u64) -> *mut c_void {
    if size > MAX_REQUEST as u64 {
        ptr::null_mut()
    } else {
        Block::raw(alloc::allocate(size as usize, Domain::STANDALONE))
    }
}

/// Allocates too, if `block` is null, and frees if `size` is 0.
pub unsafe fn realloc(block: *mut c_void, size: u64) -> *mut c_void {
    if state::initialize() != SQLITE_OK || size > MAX_REQUEST as u64 {
        return ptr::null_mut();
    }
    match (NonNull::new(block), state::custom()) {
        _ if size == 0 => {
            // SAFETY: a size of 0 gives the block up.
            unsafe { free(block) };
            ptr::null_mut()
        }
        // SAFETY: a block is from the slot's methods, and the size is in range.
        (block, Some(custom)) => unsafe { custom.resize(block, size as usize) },
        (Some(block), None) => {
            // SAFETY: the block is from the slot's methods, which are ours.
            Block::raw(unsafe { alloc::resize(Block::at(block), size as usize, Domain::STANDALONE, |size| size) })
        }
        (None, None) => malloc_plainly(size),
    }
}

pub unsafe fn free(block: *mut c_void) {
    match (NonNull::new(block), state::custom()) {
        // SAFETY: the block is from the slot's methods.
        (Some(block), Some(custom)) => unsafe { custom.free(block) },
        // SAFETY: the block is from the slot's methods, which are ours.
        (Some(block), None) => unsafe { alloc::free(Block::at(block), Domain::STANDALONE) },
        (None, _) => {}
    }
}

pub unsafe fn msize(block: *mut c_void) -> u64 {
    let Some(block) = NonNull::new(block) else { return 0 };
    // SAFETY: the block is from the slot's methods.
    unsafe { state::custom().map_or_else(|| Block::at(block).size() as u64, |custom| custom.size(block) as u64) }
}

pub fn status(code: c_int, reset: c_int) -> Result<Status, c_int> {
    // The other codes are about the page cache and the parser, which do not exist here.
    let unused = (0..=SQLITE_STATUS_MALLOC_COUNT).contains(&code).then_some((0, 0));
    ledger::status(code, reset != 0, state::figures).or(unused).ok_or(SQLITE_MISUSE)
}

pub fn heap_limit(which: Limit, limit: i64) -> i64 {
    if state::initialize() != SQLITE_OK {
        return -1;
    }
    state::change_limits(|limits| limits.with(which, limit)).get(which)
}
