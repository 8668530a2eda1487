//! A ledger's figures as `sqlite3_status` gives them.

use super::totals::{Figures, Mark};
use crate::ffi::{SQLITE_STATUS_MALLOC_COUNT, SQLITE_STATUS_MALLOC_SIZE, SQLITE_STATUS_MEMORY_USED};
use core::ffi::c_int;

/// A current value and its high-water mark.
pub type Status = (i64, i64);

/// Answers the three status codes that a ledger keeps.
pub fn status(code: c_int, reset: bool, read: impl FnOnce(Option<Mark>) -> Figures) -> Option<Status> {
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
