//! Answers the `sqlite3_` functions from our own slot, for callers that have no SQLite.

use super::direct;
use super::library::{ConfigArguments, Library, Limit, Open, Status, ledger_status};
use crate::allocator::calls;
use crate::backends::block::Block;
use crate::config::slot;
use crate::ffi::{
    MAX_REQUEST, SQLITE_CONFIG_GETMALLOC, SQLITE_CONFIG_MALLOC, SQLITE_CONFIG_MEMSTATUS, SQLITE_ERROR, SQLITE_MISUSE,
    SQLITE_OK, SQLITE_STATUS_MALLOC_COUNT, sqlite3_mem_methods,
};
use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};

pub struct Alone;

impl Library for Alone {
    unsafe fn config(&self, option: c_int, [argument, ..]: ConfigArguments, _: usize) -> c_int {
        if slot::is_initialized() {
            return SQLITE_MISUSE;
        }
        let methods = NonNull::new(argument.cast::<sqlite3_mem_methods>());
        match (option, methods) {
            // SAFETY: the option's argument is a table, and `sqlite3_config` overlaps no other call.
            (SQLITE_CONFIG_MALLOC, Some(methods)) => return unsafe { slot::set_methods(methods.read()) },
            // SAFETY: the option's argument is room for a table.
            (SQLITE_CONFIG_GETMALLOC, Some(methods)) => unsafe { methods.write(slot::get_methods()) },
            (SQLITE_CONFIG_MALLOC | SQLITE_CONFIG_GETMALLOC, None) => return SQLITE_MISUSE,
            // An `int` leaves the top of its register undefined.
            (SQLITE_CONFIG_MEMSTATUS, _) => slot::set_memstatus(argument.addr() as c_int != 0),
            _ => return SQLITE_ERROR,
        }
        SQLITE_OK
    }

    fn initialize(&self) -> c_int {
        if slot::is_initialized() {
            return SQLITE_OK;
        }
        let result = slot::initialize();
        direct::refresh();
        result
    }

    unsafe fn shutdown(&self) -> c_int {
        slot::shutdown();
        direct::refresh();
        SQLITE_OK
    }

    unsafe fn open(&self, _: Open, _: *const c_void, database: *mut *mut c_void) -> c_int {
        // SAFETY: the caller passes room for a handle.
        NonNull::new(database).inspect(|database| unsafe { database.write(ptr::null_mut()) });
        SQLITE_ERROR
    }

    fn malloc(&self, size: u64) -> *mut c_void {
        if self.initialize() != SQLITE_OK || !(1..=MAX_REQUEST as u64).contains(&size) {
            return ptr::null_mut();
        }
        // SAFETY: initialized, and the size is in range.
        slot::custom().map_or_else(|| direct::malloc(size), |custom| unsafe { custom.resize(None, size as usize) })
    }

    unsafe fn realloc(&self, block: NonNull<c_void>, size: u64) -> *mut c_void {
        if self.initialize() != SQLITE_OK || size > MAX_REQUEST as u64 {
            return ptr::null_mut();
        }
        if size == 0 {
            // SAFETY: a size of 0 gives the block up.
            unsafe { self.free(block) };
            return ptr::null_mut();
        }
        match slot::custom() {
            // SAFETY: the block is from the slot's methods, and the size is in range.
            Some(custom) => unsafe { custom.resize(Some(block), size as usize) },
            // SAFETY: the block is from the slot's methods, which are ours.
            None => unsafe { direct::realloc(Block::at(block), size) },
        }
    }

    unsafe fn free(&self, block: NonNull<c_void>) {
        match slot::custom() {
            // SAFETY: the block is from the slot's methods.
            Some(custom) => unsafe { custom.free(block) },
            // SAFETY: the block is from the slot's methods, which are ours.
            None => unsafe { calls::free(Block::at(block)) },
        }
    }

    unsafe fn msize(&self, block: NonNull<c_void>) -> u64 {
        // SAFETY: the block is from the slot's methods.
        unsafe { slot::custom().map_or_else(|| Block::at(block).size() as u64, |custom| custom.size(block) as u64) }
    }

    fn status(&self, code: c_int, reset: bool) -> Result<Status, c_int> {
        // The other codes are about the page cache and the parser, which do not exist here.
        let unused = (0..=SQLITE_STATUS_MALLOC_COUNT).contains(&code).then_some((0, 0));
        ledger_status(code, reset, slot::figures).or(unused).ok_or(SQLITE_MISUSE)
    }

    fn heap_limit(&self, which: Limit, limit: i64) -> i64 {
        if self.initialize() != SQLITE_OK {
            return -1;
        }
        let prior = slot::change_limits(|limits| match which {
            _ if limit < 0 => limits,
            Limit::Soft => limits.with_soft(limit),
            Limit::Hard => limits.with_hard(limit),
        });
        match which {
            Limit::Soft => prior.soft,
            Limit::Hard => prior.hard,
        }
    }
}
