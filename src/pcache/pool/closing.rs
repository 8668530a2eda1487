//! What follows the closing of a cache: above all that of the last one, after which no further call may come.

use super::{POOL, quota};
use crate::alloc::control;
use crate::pcache::counters;
use crate::pcache::policy::payback::{self, Life};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// The sum of the borrowers' lives since the last cache was closed, and what the earlier sums have taught.
pub struct Payback {
    borrowed: AtomicU32,
    saved: AtomicU32,
    longest: AtomicU32,
    /// The misses before a cache may borrow.
    wait: AtomicU32,
}

impl Payback {
    fn note(&self, life: Life) {
        if life.borrowed > 0 {
            self.borrowed.update(Relaxed, Relaxed, |sum| sum.saturating_add(life.borrowed));
            self.saved.update(Relaxed, Relaxed, |sum| sum.saturating_add(life.saved));
            self.longest.fetch_max(life.length(), Relaxed);
        } else if life.might_have_borrowed() {
            self.wait.update(Relaxed, Relaxed, payback::decayed);
        }
    }

    fn judge(&self) {
        if self.borrowed.load(Relaxed) > 0 {
            let [borrowed, saved, longest] =
                [&self.borrowed, &self.saved, &self.longest].map(|sum| sum.swap(0, Relaxed));
            self.wait.update(Relaxed, Relaxed, |wait| payback::next_wait(wait, borrowed, saved, longest));
        }
    }
}

/// `life` is that of a cache of our own kind.
pub fn after_close(life: Option<Life>) {
    if let Some(life) = life {
        POOL.payback.note(life);
    }
    // The first test spares small programs the last, and only the second knows of SQLite's own caches.
    if control::is_worth_giving_back(quota::peak()) && quota::total() == 0 && counters::all_are_closed() {
        // What the heap keeps for a loop would stay for good.
        control::give_back(quota::take_peak());
        POOL.payback.judge();
    }
}

/// Whether a cache that has had this many misses may borrow.
pub fn has_waited(misses: u32) -> bool {
    misses >= POOL.payback.wait.load(Relaxed)
}
