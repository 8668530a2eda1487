//! What one cache's misses have shown about the room that it needs.

use super::Arrays;
use super::refault::{Extent, Recency, Refaults};
use super::tuning::{TICK, Tuning};

pub struct WorkingSet<A: Arrays> {
    pub refaults: Refaults<A>,
    /// The most pages that it has had since it was last emptied, which stock's cache would still have.
    pub most_held: usize,
    /// For how long the others should expect it back.
    pub patience: u32,
    last_miss: Option<u32>,
    /// Since its last tick.
    has_refaulted: bool,
    /// Its misses that the clock does not show yet.
    unticked: u32,
    until_scan: u32,
}

impl<A: Arrays> WorkingSet<A> {
    pub fn new(arrays: A) -> Self {
        Self {
            refaults: Refaults::new(arrays),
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

    /// Notes a miss that got a page, in new memory or else by reusing one. It may allocate.
    #[inline]
    pub fn record(&mut self, tuning: &Tuning, key: u32, recency: Recency, extent: Extent, is_reused: bool) {
        // A cache that has lost no page yet can't refault, and most never do.
        if self.refaults.is_recording() || is_reused || extent.held < self.most_held {
            self.refaults.record(tuning, key, recency, extent);
        }
        self.has_refaulted |= recency != Recency::Never;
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
        if self.unticked < TICK {
            return false;
        }
        self.unticked = 0;
        self.patience -= self.patience / tuning.patience_decay_part;
        true
    }

    /// What the cache publishes at a tick, if its coldest page has been idle since then.
    pub fn cold_since(&mut self, tuning: &Tuning, coldest_since: u32, now: u32) -> u32 {
        if core::mem::take(&mut self.has_refaulted) && tuning.spares_refaulting { now } else { coldest_since }
    }

    /// For each miss that would take room from another cache.
    pub fn may_scan(&mut self) -> bool {
        self.until_scan = self.until_scan.saturating_sub(1);
        self.until_scan == 0
    }

    /// After a scan of this many caches that got no room. The wait keeps the cost of each miss the same with many.
    pub fn back_off(&mut self, tuning: &Tuning, caches: usize) {
        self.until_scan = tuning.backoff + (caches / 8) as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::super::Vectors;
    use super::super::tuning::TUNING;
    use super::*;

    #[test]
    fn only_absences_that_recur_earn_much_patience() {
        let mut set = WorkingSet::new(Vectors);
        for (now, patience) in [(1000, 0), (1100, 400), (1200, 400), (101_200, 16_384), (201_200, 65_536)] {
            set.note_miss(&TUNING, now);
            assert_eq!(set.patience, patience, "at {now}");
        }
    }

    #[test]
    fn every_64th_miss_is_a_tick_at_which_patience_decays() {
        let mut set = WorkingSet { patience: 2560, ..WorkingSet::new(Vectors) };
        assert!((1..=130).filter(|_| set.note_miss(&TUNING, 0)).eq([64, 128]));
        assert_eq!(set.patience, 2541);
    }

    #[test]
    fn a_scan_in_vain_puts_the_next_off_for_longer_among_more_caches() {
        let mut set = WorkingSet::new(Vectors);
        assert!(set.may_scan());
        for (caches, misses) in [(1, 32), (800, 132)] {
            set.back_off(&TUNING, caches);
            assert_eq!((1..1000).find(|_| set.may_scan()), Some(misses));
        }
    }

    #[test]
    fn misses_are_recorded_only_once_a_page_has_been_lost() {
        for (held, is_reused, expected) in [(11, false, false), (10, true, true), (9, false, true)] {
            let mut set = WorkingSet { most_held: 10, ..WorkingSet::new(Vectors) };
            set.record(&TUNING, 100, Recency::Never, Extent { held, pinned: 0, horizon: 50 }, is_reused);
            assert_eq!((set.refaults.is_recording(), set.most_held), (expected, held.max(10)));
        }
    }
}
