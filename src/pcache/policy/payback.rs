//! Whether short-lived connections should borrow at all.
//!
//! Memory goes back to the system when the last connection closes, so a program that opens one for each request pays
//! again for every page that it borrows. No cache can tell that it is about to be closed, but the one before it can
//! tell whether borrowing paid. If it did not, a new cache *waits*: it borrows only once it has outlived that one.

use super::tuning::{LONGEST_WAIT, PAYBACK_READS, WAIT_DECAY_PART};

/// What a cache has missed and borrowed, in pages.
#[derive(Clone, Copy)]
pub struct Life {
    pub asked: usize,
    pub misses: u32,
    /// The most that it has had beyond `asked`.
    pub borrowed: u32,
    /// About the hits that a cache of the size asked for would have missed.
    pub saved: u32,
}

impl Life {
    /// The misses that it would have had with no loan.
    pub fn length(self) -> u32 {
        self.misses.saturating_add(self.saved)
    }

    pub fn might_have_borrowed(self) -> bool {
        self.misses as usize > self.asked
    }
}

/// The misses before a cache may borrow, once all have been closed. The rest sums up the lives of those that borrowed.
pub fn next_wait(wait: u32, borrowed: u32, saved: u32, longest: u32) -> u32 {
    if saved / PAYBACK_READS >= borrowed { wait / 2 } else { longest.saturating_mul(2).min(LONGEST_WAIT).max(wait) }
}

/// The same after a cache that might have borrowed did not, so that borrowing is tried again now and then.
pub fn decayed(wait: u32) -> u32 {
    wait - wait.div_ceil(WAIT_DECAY_PART)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loan_that_did_not_pay_makes_others_wait_until_one_does_or_many_have_waited() {
        // The wait before, the reads that 4,000 pages saved, the longest life, and the wait after.
        for (wait, saved, longest, next) in [
            (0, 12_000, 20_000, 0),
            (0, 11_000, 20_000, 40_000),
            (0, 0, u32::MAX, LONGEST_WAIT),
            (40_000, 0, 100, 40_000),
            (40_000, 99_000, 200_000, 20_000),
        ] {
            assert_eq!(next_wait(wait, 4000, saved, longest), next, "{wait}, {saved}, {longest}");
        }
        assert_eq!([40_000, 1, 0].map(decayed), [39_375, 0, 0]);
    }
}
