//! The `sqlite3_` functions that we export, as one interface over whoever answers them.

use crate::ffi::{SQLITE_STATUS_MALLOC_COUNT, SQLITE_STATUS_MALLOC_SIZE, SQLITE_STATUS_MEMORY_USED};
use crate::ledger::{Figures, Mark};
use core::ffi::{c_char, c_int, c_void};
use core::ptr::NonNull;

/// The variadic arguments of `sqlite3_config`, as the registers hold them. No option takes more than three.
pub type ConfigArguments = [*mut c_void; 4];

/// The three ways to open a database.
#[derive(Clone, Copy)]
pub enum Open {
    Utf8,
    Utf16,
    WithFlags(c_int, *const c_char),
}

#[derive(Clone, Copy)]
pub enum Limit {
    Soft,
    Hard,
}

/// A current value and its high-water mark.
pub type Status = (i64, i64);

/// The unsafe methods are so on the terms of the `sqlite3_` function of the same name.
pub trait Library: Sync {
    unsafe fn config(&self, option: c_int, arguments: ConfigArguments, caller: usize) -> c_int;
    fn initialize(&self) -> c_int;
    unsafe fn shutdown(&self) -> c_int;
    unsafe fn open(&self, how: Open, name: *const c_void, database: *mut *mut c_void) -> c_int;
    fn malloc(&self, size: u64) -> *mut c_void;
    unsafe fn realloc(&self, block: NonNull<c_void>, size: u64) -> *mut c_void;
    unsafe fn free(&self, block: NonNull<c_void>);
    unsafe fn msize(&self, block: NonNull<c_void>) -> u64;
    fn status(&self, code: c_int, reset: bool) -> Result<Status, c_int>;
    fn heap_limit(&self, which: Limit, limit: i64) -> i64;
}

/// Answers the three status codes that a ledger keeps.
pub fn ledger_status(code: c_int, reset: bool, read: impl FnOnce(Option<Mark>) -> Figures) -> Option<Status> {
    let mark = match code {
        SQLITE_STATUS_MEMORY_USED => Mark::Bytes,
        SQLITE_STATUS_MALLOC_COUNT => Mark::Blocks,
        SQLITE_STATUS_MALLOC_SIZE => Mark::Request,
        _ => return None,
    };
    let figures = read(reset.then_some(mark));
    Some(match mark {
        Mark::Bytes => (figures.bytes, figures.peak_bytes),
        Mark::Blocks => (figures.blocks, figures.peak_blocks),
        Mark::Request => (0, figures.largest_request),
    })
}
