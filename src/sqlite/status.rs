//! Keeps our figures in SQLite's own [counters](super::counters), so that its functions return them.

use super::instance::{Mode, Pages, Phase, Served};
use crate::account::ledger::{Mark, Status};
use crate::alloc::LEDGER;
use crate::ffi::{
    SQLITE_STATUS_MALLOC_COUNT, SQLITE_STATUS_MALLOC_SIZE, SQLITE_STATUS_MEMORY_USED, SQLITE_STATUS_PAGECACHE_OVERFLOW,
    SQLITE_STATUS_PAGECACHE_SIZE,
};
use crate::pcache::counters;
use crate::pcache::pool::reclaim;
use core::ffi::c_int;

/// The codes that the ledger answers.
const MEMORY: [(c_int, Mark); 3] = [
    (SQLITE_STATUS_MEMORY_USED, Mark::Bytes),
    (SQLITE_STATUS_MALLOC_COUNT, Mark::Blocks),
    (SQLITE_STATUS_MALLOC_SIZE, Mark::Request),
];

/// A value for each of those codes.
pub type Memory = [Status; MEMORY.len()];

#[inline]
pub fn memory(served: &Served) -> Memory {
    let figures = LEDGER.figures(Some(served.domain()));
    [(figures.bytes, figures.peak_bytes), (figures.blocks, figures.peak_blocks), (0, figures.largest_request)]
}

/// Its malloc mutex is held.
#[inline]
pub fn show_memory(served: &Served, memory: Memory) {
    let Some(table) = served.setup.counters.get() else { return };
    for ((code, _), status) in MEMORY.into_iter().zip(memory) {
        table.set(code, status);
    }
    served.setup.shown.memory.set(memory);
}

/// A bit for each high-water mark that the program has reset since it was shown or last asked for. Its malloc mutex is
/// held.
#[inline]
pub fn take_resets(served: &Served) -> u8 {
    let Some(table) = served.setup.counters.get() else { return 0 };
    let (shown, mut resets) = (served.setup.shown.memory.get(), 0);
    for (index, (code, _)) in MEMORY.into_iter().enumerate() {
        resets |= u8::from(table.get(code).1 as usize != shown[index].1 as usize) << index;
    }
    if resets != 0 {
        served.setup.shown.memory.set(MEMORY.map(|(code, _)| table.get(code)));
    }
    resets
}

pub fn reset(served: &Served, resets: u8) {
    for (_, (_, mark)) in MEMORY.into_iter().enumerate().filter(|(index, _)| resets >> index & 1 == 1) {
        LEDGER.reset(Some(served.domain()), mark);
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
    let (ours, our_most, our_largest) = counters::take_overflow(served.domain());
    let theirs = both - shown.page_bytes.replace(ours);
    table.set(SQLITE_STATUS_PAGECACHE_OVERFLOW, (theirs + ours, most.max(theirs + our_most)));
    let (now, largest) = table.get(SQLITE_STATUS_PAGECACHE_SIZE);
    table.set(SQLITE_STATUS_PAGECACHE_SIZE, (now, largest.max(our_largest)));
}

/// For a copy that is shutting down. Its figures can still be read afterwards, with no mutex.
pub fn show_all(served: &Served) {
    if served.mode.get() == Mode::Ledger {
        show_memory(served, memory(served));
    }
    show_pages(served);
}

/// `sqlite3_release_memory`, if the pages are ours. It does nothing unless SQLite was built to manage memory.
pub fn release_memory(served: &Served, bytes: c_int) -> Option<c_int> {
    if served.phase.get() != Phase::Running || served.pages.get() != Pages::Sqalloc || !served.sqlite.manages_memory {
        return None;
    }
    let released = reclaim::release_at_least(served.domain(), bytes.try_into().unwrap_or(usize::MAX));
    Some(released.try_into().unwrap_or(c_int::MAX))
}
