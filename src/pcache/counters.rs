//! What our caches hold and do, for the snapshot and for `sqlite3_status`.

use crate::account::ledger::{DOMAINS, Domain};
use crate::os::sync::{AtomicI64, AtomicU64};
use crate::os::thread;
use core::mem;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicUsize, fence};

struct PageCounters {
    shards: [Shard; 16],
    overflows: [Overflow; DOMAINS],
    /// The pages that were evicted at a reclaimer's request.
    pages_taken: AtomicU64,
}

// SAFETY: it holds only atomic numbers.
static COUNTERS: PageCounters = unsafe { mem::zeroed() };

/// Threads mostly count in different ones of these, so that they do not fight over a cache line.
#[repr(align(64))]
struct Shard {
    bytes: AtomicI64,
    hits: AtomicU64,
    misses: AtomicU64,
    rereads: AtomicU64,
    caches: [AtomicUsize; DOMAINS],
}

/// One SQLite's part of `SQLITE_STATUS_PAGECACHE_OVERFLOW` and `_SIZE`. They leave out the pages that its own cache
/// would have in its first, bulk allocation.
#[repr(align(64))]
struct Overflow {
    pages_in_bulk: AtomicUsize,
    bytes: AtomicI64,
    peak: AtomicI64,
    largest: AtomicI64,
}

/// Requests for the pages of files and temporary tables.
#[derive(Clone, Copy, Default)]
pub struct Lookups {
    pub hits: u64,
    pub misses: u64,
    /// The misses of pages that the cache had dropped for lack of room.
    pub rereads: u64,
}

pub fn set_pages_in_bulk(domain: Domain, pages: usize) {
    COUNTERS.overflows[domain.index()].pages_in_bulk.store(pages, Relaxed);
}

/// The bytes in pages, and the caches.
pub fn totals() -> (u64, u64) {
    let bytes: i64 = COUNTERS.shards.iter().map(|shard| shard.bytes.load(Relaxed)).sum();
    (bytes.max(0) as u64, Domain::all().map(caches_of).sum::<usize>() as u64)
}

/// For a thread that has just closed a cache. Of those that close the last ones at once, at least one gets true.
pub fn all_are_closed() -> bool {
    fence(SeqCst);
    Domain::all().all(|domain| caches_of(domain) == 0)
}

pub fn caches_of(domain: Domain) -> usize {
    COUNTERS.shards.iter().map(|shard| shard.caches[domain.index()].load(Relaxed)).sum()
}

/// For the pages of a cache that a fork has abandoned, or that is in use again.
pub fn correct_bytes(bytes: i64) {
    COUNTERS.shards[0].bytes.fetch_add(bytes, Relaxed);
}

pub fn lookups() -> Lookups {
    let mut sum = Lookups::default();
    for shard in &COUNTERS.shards {
        sum.hits += shard.hits.load(Relaxed);
        sum.misses += shard.misses.load(Relaxed);
        sum.rereads += shard.rereads.load(Relaxed);
    }
    sum
}

pub fn pages_taken() -> u64 {
    COUNTERS.pages_taken.load(Relaxed)
}

pub fn note_taken(pages: usize) {
    add(&COUNTERS.pages_taken, pages as u64);
}

fn add(counter: &AtomicU64, count: u64) {
    if count > 0 {
        counter.fetch_add(count, Relaxed);
    }
}

/// The bytes now, their high-water mark and the largest page. Both marks start anew.
pub fn take_overflow(domain: Domain) -> (i64, i64, i64) {
    let Overflow { bytes, peak, largest, .. } = &COUNTERS.overflows[domain.index()];
    let now = bytes.load(Relaxed);
    (now, now.max(peak.swap(now, Relaxed)), largest.swap(0, Relaxed))
}

/// One cache's part of the figures.
pub struct CacheCounters {
    shard: &'static Shard,
    pub domain: Domain,
    /// The pages that the figures show.
    published: usize,
    in_bulk: usize,
}

impl CacheCounters {
    pub fn new(domain: Domain) -> Self {
        let shard = &COUNTERS.shards[((thread::id() as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 60) as usize];
        shard.caches[domain.index()].fetch_add(1, Relaxed);
        Self { shard, domain, published: 0, in_bulk: COUNTERS.overflows[domain.index()].pages_in_bulk.load(Relaxed) }
    }

    pub fn add_lookups(&self, lookups: Lookups) {
        add(&self.shard.hits, lookups.hits);
        add(&self.shard.misses, lookups.misses);
        add(&self.shard.rereads, lookups.rereads);
    }

    /// Has the figures show that the cache now holds this many pages.
    #[inline]
    pub fn publish(&mut self, pages: usize, page_bytes: usize) {
        let before = mem::replace(&mut self.published, pages);
        if before == pages {
            return;
        }
        let growth = |floor: usize| (pages.max(floor) as i64 - before.max(floor) as i64) * page_bytes as i64;
        self.shard.bytes.fetch_add(growth(0), Relaxed);
        let overflow = growth(self.in_bulk);
        if overflow != 0 {
            let Overflow { bytes, peak, largest, .. } = &COUNTERS.overflows[self.domain.index()];
            let now = bytes.fetch_add(overflow, Relaxed) + overflow;
            for (mark, value) in [(peak, now), (largest, overflow)] {
                if value > mark.load(Relaxed) {
                    mark.fetch_max(value, Relaxed);
                }
            }
        }
    }
}

impl Drop for CacheCounters {
    fn drop(&mut self) {
        debug_assert!(self.published == 0);
        self.shard.caches[self.domain.index()].fetch_sub(1, Relaxed);
    }
}
