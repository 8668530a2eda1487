//! What our caches hold and do, for the snapshot and for `sqlite3_status`.

use crate::account::ledger::{DOMAINS, Domain};
use crate::os::sync::{AtomicI64, AtomicU64};
use crate::os::thread;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// Threads mostly count in different ones of these, so that they do not fight over a cache line.
#[repr(align(64))]
struct Counters {
    bytes: AtomicI64,
    hits: AtomicU64,
    misses: AtomicU64,
    rereads: AtomicU64,
    caches: [AtomicUsize; DOMAINS],
}

static COUNTERS: [Counters; 16] = [const {
    Counters {
        bytes: AtomicI64::new(0),
        hits: AtomicU64::new(0),
        misses: AtomicU64::new(0),
        rereads: AtomicU64::new(0),
        caches: [const { AtomicUsize::new(0) }; _],
    }
}; _];
static PAGES_TAKEN: AtomicU64 = AtomicU64::new(0);

/// Requests for the pages of files and temporary tables.
#[derive(Clone, Copy, Default)]
pub struct Lookups {
    pub hits: u64,
    pub misses: u64,
    /// The misses of pages that the cache had dropped for lack of room.
    pub rereads: u64,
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

static OVERFLOWS: [Overflow; DOMAINS] = [const {
    Overflow {
        pages_in_bulk: AtomicUsize::new(0),
        bytes: AtomicI64::new(0),
        peak: AtomicI64::new(0),
        largest: AtomicI64::new(0),
    }
}; _];

pub fn set_pages_in_bulk(domain: Domain, pages: usize) {
    OVERFLOWS[domain.index()].pages_in_bulk.store(pages, Relaxed);
}

/// The bytes in pages, and the caches.
pub fn totals() -> (u64, u64) {
    let bytes: i64 = COUNTERS.iter().map(|each| each.bytes.load(Relaxed)).sum();
    (bytes.max(0) as u64, Domain::all().map(caches_of).sum::<usize>() as u64)
}

pub fn caches_of(domain: Domain) -> usize {
    COUNTERS.iter().map(|each| each.caches[domain.index()].load(Relaxed)).sum()
}

/// For pages that a fork has stranded, or that are in use again.
pub fn correct_bytes(bytes: i64) {
    COUNTERS[0].bytes.fetch_add(bytes, Relaxed);
}

pub fn lookups() -> Lookups {
    let sum = |counter: fn(&Counters) -> &AtomicU64| COUNTERS.iter().map(|each| counter(each).load(Relaxed)).sum();
    Lookups { hits: sum(|each| &each.hits), misses: sum(|each| &each.misses), rereads: sum(|each| &each.rereads) }
}

pub fn pages_taken() -> u64 {
    PAGES_TAKEN.load(Relaxed)
}

pub fn note_taken(pages: usize) {
    if pages > 0 {
        PAGES_TAKEN.fetch_add(pages as u64, Relaxed);
    }
}

/// The bytes now, their high-water mark and the largest page. Both marks start anew.
pub fn take_overflow(domain: Domain) -> (i64, i64, i64) {
    let overflow = &OVERFLOWS[domain.index()];
    let now = overflow.bytes.load(Relaxed);
    (now, now.max(overflow.peak.swap(now, Relaxed)), overflow.largest.swap(0, Relaxed))
}

/// One cache's part of the figures.
pub struct Tally {
    counters: &'static Counters,
    pub domain: Domain,
    stride: i64,
    pages: usize,
    /// The pages that the figures show.
    published: usize,
    in_bulk: usize,
}

impl Tally {
    pub fn new(stride: usize, domain: Domain) -> Self {
        let counters = &COUNTERS[((thread::id() as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 60) as usize];
        counters.caches[domain.index()].fetch_add(1, Relaxed);
        let in_bulk = OVERFLOWS[domain.index()].pages_in_bulk.load(Relaxed);
        Self { counters, domain, stride: stride as i64, pages: 0, published: 0, in_bulk }
    }

    pub fn pages(&self) -> usize {
        self.pages
    }

    pub fn grow(&mut self) {
        self.pages += 1;
        self.publish();
    }

    /// This and [`clear`](Self::clear) leave it to the caller to publish.
    pub fn shrink(&mut self) {
        self.pages -= 1;
    }

    pub fn clear(&mut self) {
        self.pages = 0;
    }

    pub fn note_lookups(&self, Lookups { hits, misses, rereads }: Lookups) {
        let counters = self.counters;
        for (counter, count) in [(&counters.hits, hits), (&counters.misses, misses), (&counters.rereads, rereads)] {
            if count > 0 {
                counter.fetch_add(count, Relaxed);
            }
        }
    }

    #[inline]
    pub fn publish(&mut self) {
        let (before, pages) = (core::mem::replace(&mut self.published, self.pages), self.pages);
        if before == pages {
            return;
        }
        let growth = |floor: usize| (pages.max(floor) as i64 - before.max(floor) as i64) * self.stride;
        self.counters.bytes.fetch_add(growth(0), Relaxed);
        let overflow = growth(self.in_bulk);
        if overflow != 0 {
            let Overflow { bytes, peak, largest, .. } = &OVERFLOWS[self.domain.index()];
            let now = bytes.fetch_add(overflow, Relaxed) + overflow;
            for (mark, value) in [(peak, now), (largest, overflow)] {
                if value > mark.load(Relaxed) {
                    mark.fetch_max(value, Relaxed);
                }
            }
        }
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        self.counters.caches[self.domain.index()].fetch_sub(1, Relaxed);
    }
}
