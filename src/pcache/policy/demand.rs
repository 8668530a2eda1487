//! What one cache's misses have shown about the room that it needs.

use super::memory::Memory;
use super::refault::{Extent, Refaults, Seen};
use super::tuning::Tuning;

pub struct Demand<M: Memory> {
    pub refaults: Refaults<M>,
    /// The most pages that it has had since it was last emptied, which stock's cache would still have.
    pub most_held: usize,
    /// For how long the others should expect it back.
    patience: u32,
    last_miss: Option<u32>,
    /// Since its last tick.
    has_refaulted: bool,
    /// Its misses that the clock does not show yet.
    unticked: u32,
    until_scan: u32,
}

impl<M: Memory> Demand<M> {
    pub fn new(memory: M) -> Self {
        Self {
            refaults: Refaults::new(memory),
            most_held: 0,
            patience: 0,
            last_miss: None,
            has_refaulted: false,
            unticked: 0,
            until_scan: 0,
        }
    }

    /// For a cache that SQLite has emptied: the pages that it misses next would be missed with any amount of room.
    pub fn forget(&mut self) {
        self.refaults.forget();
        self.most_held = 0;
    }

    pub fn patience(&self) -> u32 {
        self.patience
    }

    /// Notes a miss that got a page, in new memory or else by reusing one. It may allocate.
    #[inline]
    pub fn record(&mut self, tuning: &Tuning, key: u32, seen: Seen, extent: Extent, is_reused: bool) {
        // A cache that has lost no page yet can't refault, and most never do.
        if self.refaults.is_recording() || is_reused || extent.held < self.most_held {
            self.refaults.record(tuning, key, seen, extent);
        }
        self.has_refaulted |= seen != Seen::Never;
        self.most_held = self.most_held.max(extent.held);
    }

    /// Notes a miss at that time. Returns true if the clock is now due to advance by a tick.
    #[inline]
    pub fn note_miss(&mut self, tuning: &Tuning, now: u32) -> bool {
        let absence = now.wrapping_sub(self.last_miss.replace(now).unwrap_or(now));
        if absence > self.patience / 2 {
            let earned = absence.min(self.patience.max(tuning.first_absence));
            self.patience = earned.saturating_mul(tuning.patience).max(self.patience);
        }
        self.unticked += 1;
        if self.unticked < tuning.tick {
            return false;
        }
        self.unticked = 0;
        self.patience -= self.patience / tuning.patience_decay_part;
        true
    }

    /// What the cache tells the others at a tick, if its coldest page has been idle since then.
    pub fn cold_since(&mut self, tuning: &Tuning, coldest_since: u32, now: u32) -> u32 {
        if core::mem::take(&mut self.has_refaulted) && tuning.spares_refaulting { now } else { coldest_since }
    }

    /// For each miss that would take room from another cache.
    #[inline]
    pub fn may_scan(&mut self) -> bool {
        self.until_scan = self.until_scan.saturating_sub(1);
        self.until_scan == 0
    }

    /// After a scan of this many caches that got no room. The wait keeps the cost of each miss the same with many.
    pub fn back_off(&mut self, tuning: &Tuning, caches: usize) {
        self.until_scan = tuning.backoff + (caches / 8) as u32;
    }
}
