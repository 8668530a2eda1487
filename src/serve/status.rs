//! Keeps our figures in SQLite's own [counters](super::counters), so that its functions return them.

use super::served::{Mode, Pages, Served};
use crate::allocator::LEDGER;
use crate::ffi::{
    SQLITE_STATUS_MALLOC_COUNT, SQLITE_STATUS_MALLOC_SIZE, SQLITE_STATUS_MEMORY_USED, SQLITE_STATUS_PAGECACHE_OVERFLOW,
    SQLITE_STATUS_PAGECACHE_SIZE,
};
use crate::ledger::{Mark, Status};
use crate::pagecache::counters;
use crate::pagecache::pool::reclaim;
use core::ffi::c_int;

/// The codes that the ledger answers.
const MEMORY: [(c_int, Mark); 3] = [
    (SQLITE_STATUS_MEMORY_USED, Mark::Bytes),
    (SQLITE_STATUS_MALLOC_COUNT, Mark::Blocks),
    (SQLITE_STATUS_MALLOC_SIZE, Mark::Request),
];

/// A value for each of those codes.
pub type Memory = [Status; MEMORY.len()];

/// The ledger's figures, less the bytes of other copies.
pub fn memory() -> Memory {
    let (figures, aside) = (LEDGER.figures(None), LEDGER.aside());
    let bytes = ((figures.bytes - aside).max(0), (figures.peak_bytes - aside).max(0));
    [bytes, (figures.blocks, figures.peak_blocks), (0, figures.largest_request)]
}

/// Its malloc mutex is held.
pub fn show_memory(served: &Served, memory: Memory) {
    let Some(table) = served.setup.counters.get() else { return };
    for ((code, _), status) in MEMORY.into_iter().zip(memory) {
        table.set(code, status);
    }
    served.setup.shown.memory.set(memory);
}

/// The high-water marks that the program has reset since they were shown. Its malloc mutex is held.
pub fn resets(served: &Served) -> [Option<Mark>; MEMORY.len()] {
    let Some(table) = served.setup.counters.get() else { return [None; _] };
    let shown = served.setup.shown.memory.get();
    core::array::from_fn(|index| {
        let (code, mark) = MEMORY[index];
        (table.get(code).1 as usize != shown[index].1 as usize).then_some(mark)
    })
}

pub fn reset(marks: [Option<Mark>; MEMORY.len()]) {
    for mark in marks.into_iter().flatten() {
        LEDGER.figures(Some(mark));
    }
}

/// Adds what our page caches have done since the last call. SQLite still counts its scratch pages there, and keeps
/// the high-water marks. The mutex of its page memory is held.
pub fn show_pages(served: &Served) {
    let (Some(table), Pages::Sqalloc) = (served.setup.counters.get(), served.pages.get()) else { return };
    let (shown, (both, most)) = (&served.setup.shown, table.get(SQLITE_STATUS_PAGECACHE_OVERFLOW));
    // A scratch page comes before any other, so if it has counted none, it was built not to.
    shown.counts_pages.update(|counts| counts || most > 0);
    if !shown.counts_pages.get() {
        return;
    }
    let (ours, our_most) = counters::overflow(true);
    let theirs = both - shown.page_bytes.replace(ours);
    table.set(SQLITE_STATUS_PAGECACHE_OVERFLOW, (theirs + ours, most.max(theirs + our_most)));
    let (now, largest) = table.get(SQLITE_STATUS_PAGECACHE_SIZE);
    table.set(SQLITE_STATUS_PAGECACHE_SIZE, (now, largest.max(counters::largest_overflow(true))));
}

/// For a copy that is shutting down. Its figures can still be read afterwards, with no mutex.
pub fn show_all(served: &Served) {
    if served.mode.get() == Mode::Ledger {
        show_memory(served, memory());
    }
    show_pages(served);
}

/// `sqlite3_release_memory`, if the pages are ours. It does nothing unless SQLite was built to manage memory.
pub fn release_memory(served: &Served, bytes: c_int) -> Option<c_int> {
    if !served.is_first() || served.pages.get() != Pages::Sqalloc || !served.sqlite.manages_memory {
        return None;
    }
    Some(reclaim::release_at_least(bytes.try_into().unwrap_or(usize::MAX)).try_into().unwrap_or(c_int::MAX))
}
