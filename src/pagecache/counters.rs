//! What our caches hold, for the snapshot and for `sqlite3_status`.

use crate::os::sync::AtomicI64;
use crate::os::thread;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Threads mostly count in different ones of these, so that they do not fight over a cache line.
#[repr(align(64))]
struct Counters {
    bytes: AtomicI64,
    caches: AtomicI64,
}

static COUNTERS: [Counters; 16] = [const { Counters { bytes: AtomicI64::new(0), caches: AtomicI64::new(0) } }; _];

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
    (sum(|each| &each.bytes) as u64, sum(|each| &each.caches) as u64)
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
pub struct Share {
    counters: &'static Counters,
    stride: i64,
    pages: usize,
    in_bulk: usize,
}

impl Share {
    pub fn new(stride: usize) -> Self {
        let counters = &COUNTERS[((thread::id() as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 60) as usize];
        counters.caches.fetch_add(1, Relaxed);
        Self { counters, stride: stride as i64, pages: 0, in_bulk: PAGES_IN_BULK.load(Relaxed) }
    }

    pub fn pages(&self) -> usize {
        self.pages
    }

    pub fn grow(&mut self) {
        self.resize(self.pages + 1);
    }

    pub fn shrink(&mut self) {
        self.resize(self.pages - 1);
    }

    pub fn clear(&mut self) {
        self.resize(0);
    }

    #[inline]
    fn resize(&mut self, pages: usize) {
        let growth = |floor: usize| (pages.max(floor) as i64 - self.pages.max(floor) as i64) * self.stride;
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
        self.pages = pages;
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.counters.caches.fetch_sub(1, Relaxed);
    }
}
