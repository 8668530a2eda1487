//! What our caches hold and do, for the snapshot and for `sqlite3_status`.

use crate::os::sync::{AtomicI64, AtomicU64};
use crate::os::thread;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Threads mostly count in different ones of these, so that they do not fight over a cache line.
#[repr(align(64))]
struct Counters {
    bytes: AtomicI64,
    caches: AtomicI64,
    hits: AtomicU64,
    misses: AtomicU64,
    rereads: AtomicU64,
}

static COUNTERS: [Counters; 16] = [const {
    Counters {
        bytes: AtomicI64::new(0),
        caches: AtomicI64::new(0),
        hits: AtomicU64::new(0),
        misses: AtomicU64::new(0),
        rereads: AtomicU64::new(0),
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

/// `SQLITE_STATUS_PAGECACHE_OVERFLOW` and `_SIZE` leave out the pages that SQLite's own cache would have
/// in its first, bulk allocation.
static PAGES_IN_BULK: AtomicUsize = AtomicUsize::new(0);
static OVERFLOW: AtomicI64 = AtomicI64::new(0);
static PEAK_OVERFLOW: AtomicI64 = AtomicI64::new(0);
static LARGEST_OVERFLOW: AtomicI64 = AtomicI64::new(0);

pub fn set_pages_in_bulk(pages: usize) {
    PAGES_IN_BULK.store(pages, Relaxed);
}

/// The bytes in pages, and the caches.
pub fn totals() -> (u64, u64) {
    let sum =
        |counter: fn(&Counters) -> &AtomicI64| COUNTERS.iter().map(|each| counter(each).load(Relaxed)).sum::<i64>();
    (sum(|each| &each.bytes).max(0) as u64, sum(|each| &each.caches) as u64)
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

/// The bytes now, and their high-water mark.
pub fn overflow(reset: bool) -> (i64, i64) {
    let now = OVERFLOW.load(Relaxed);
    (now, now.max(if reset { PEAK_OVERFLOW.swap(now, Relaxed) } else { PEAK_OVERFLOW.load(Relaxed) }))
}

/// The largest page.
pub fn largest_overflow(reset: bool) -> i64 {
    if reset { LARGEST_OVERFLOW.swap(0, Relaxed) } else { LARGEST_OVERFLOW.load(Relaxed) }
}

/// One cache's part of the figures.
pub struct Tally {
    counters: &'static Counters,
    stride: i64,
    pages: usize,
    /// The pages that the figures show.
    published: usize,
    in_bulk: usize,
}

impl Tally {
    pub fn new(stride: usize) -> Self {
        let counters = &COUNTERS[((thread::id() as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 60) as usize];
        counters.caches.fetch_add(1, Relaxed);
        Self { counters, stride: stride as i64, pages: 0, published: 0, in_bulk: PAGES_IN_BULK.load(Relaxed) }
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
            let now = OVERFLOW.fetch_add(overflow, Relaxed) + overflow;
            for (mark, value) in [(&PEAK_OVERFLOW, now), (&LARGEST_OVERFLOW, overflow)] {
                if value > mark.load(Relaxed) {
                    mark.fetch_max(value, Relaxed);
                }
            }
        }
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        self.counters.caches.fetch_sub(1, Relaxed);
    }
}
