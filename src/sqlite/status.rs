//! Mirrors our figures in SQLite's own [status table](super::probe::StatusTable), so that its functions return them.

use super::instance::{Counting, Instance};
use super::page_cache::CacheKind;
use crate::account::ledger::{Limits, STATUS_CODES, Status};
use crate::alloc::LEDGER;
use crate::ffi::{SQLITE_STATUS_PAGECACHE_OVERFLOW, SQLITE_STATUS_PAGECACHE_SIZE};
use crate::pcache::counters;
use crate::pcache::pool::reclaim;
use core::cell::Cell;
use core::ffi::c_int;

/// A value for each code that the ledger answers.
pub type MemoryStatus = [Status; STATUS_CODES.len()];

/// What we last stored in its table, or saw of its limits.
#[derive(Default)]
pub struct Mirror {
    // Its malloc mutex guards these.
    pub memory: Cell<MemoryStatus>,
    pub limits: Cell<Option<Limits>>,
    // The mutex of its page memory guards these. The bytes are our part of SQLITE_STATUS_PAGECACHE_OVERFLOW.
    page_bytes: Cell<i64>,
    counts_pages: Cell<bool>,
}

#[inline]
pub fn memory(instance: &Instance) -> MemoryStatus {
    LEDGER.figures(Some(instance.domain)).statuses()
}

/// Its malloc mutex is held.
#[inline]
pub fn mirror_memory(instance: &Instance, memory: MemoryStatus) {
    let Some(table) = instance.status_table.get() else { return };
    for ((code, _), status) in STATUS_CODES.into_iter().zip(memory) {
        table.set(code, status);
    }
    instance.mirror.memory.set(memory);
}

/// A bit for each high-water mark that the program has reset since it was shown or last asked for. Its malloc mutex is
/// held.
#[inline]
pub fn take_resets(instance: &Instance) -> u8 {
    let Some(table) = instance.status_table.get() else { return 0 };
    let (shown, mut resets) = (instance.mirror.memory.get(), 0);
    for (index, (code, _)) in STATUS_CODES.into_iter().enumerate() {
        resets |= u8::from(table.get(code).1 as usize != shown[index].1 as usize) << index;
    }
    if resets != 0 {
        instance.mirror.memory.set(STATUS_CODES.map(|(code, _)| table.get(code)));
    }
    resets
}

pub fn reset(instance: &Instance, resets: u8) {
    for (index, (_, mark)) in STATUS_CODES.into_iter().enumerate() {
        if resets >> index & 1 == 1 {
            LEDGER.reset(Some(instance.domain), mark);
        }
    }
}

/// Adds what our page caches have done since the last call. SQLite still counts its scratch pages there, and keeps
/// the high-water marks. The mutex of its page memory is held.
pub fn mirror_pages(instance: &Instance) {
    let (Some(table), CacheKind::Sqalloc) = (instance.status_table.get(), instance.cache_kind.get()) else {
        return;
    };
    let shown = &instance.mirror;
    let (both, most) = table.get(SQLITE_STATUS_PAGECACHE_OVERFLOW);
    // A scratch page comes before any other, so if it has counted none, it was built not to.
    shown.counts_pages.update(|counts| counts || most > 0);
    if !shown.counts_pages.get() {
        return;
    }
    let (ours, our_most, our_largest) = counters::take_overflow(instance.domain);
    let theirs = both - shown.page_bytes.replace(ours);
    table.set(SQLITE_STATUS_PAGECACHE_OVERFLOW, (theirs + ours, most.max(theirs + our_most)));
    let (now, largest) = table.get(SQLITE_STATUS_PAGECACHE_SIZE);
    table.set(SQLITE_STATUS_PAGECACHE_SIZE, (now, largest.max(our_largest)));
}

/// For a copy that is shutting down. Its figures can still be read afterwards, with no mutex.
pub fn mirror_all(instance: &Instance) {
    if instance.counting.get() == Counting::Ledger {
        mirror_memory(instance, memory(instance));
    }
    mirror_pages(instance);
}

/// `sqlite3_release_memory`, if the pages are ours. It does nothing unless SQLite was built to manage memory.
pub fn release_memory(instance: &Instance, bytes: c_int) -> Option<c_int> {
    if !instance.is_running() || instance.cache_kind.get() != CacheKind::Sqalloc || !instance.sqlite.manages_memory {
        return None;
    }
    let released = reclaim::release_at_least(instance.domain, bytes.try_into().unwrap_or(usize::MAX));
    Some(released.try_into().unwrap_or(c_int::MAX))
}
