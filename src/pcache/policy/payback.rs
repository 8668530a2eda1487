//! Whether short-lived connections should borrow at all.
//!
//! Memory goes back to the system when the last connection closes, so a program that opens one for each request pays
//! again for every page that it borrows. No cache can tell that it is about to be closed, but the one before it can
//! tell whether borrowing paid. If it did not, a new cache *waits*: it borrows only once it has outlived that one.

use super::tuning::{LONGEST_WAIT, PAYBACK_READS, WAIT_DECAY_PART};

/// The life of a cache that has been closed, in pages.
#[derive(Clone, Copy)]
pub struct Life {
    pub asked: usize,
    pub misses: u32,
    pub borrowed: u32,
    /// The hits that a cache of the size asked for would have missed.
    pub saved: u32,
}

/// The misses before a cache may borrow, once the last one has been closed.
pub fn next_wait(wait: u32, Life { asked, misses, borrowed, saved }: Life) -> u32 {
    if borrowed == 0 {
        // So that borrowing is tried again now and then.
        if misses as usize > asked { wait - wait.div_ceil(WAIT_DECAY_PART) } else { wait }
    } else if saved / PAYBACK_READS >= borrowed {
        wait / 2
    } else {
        misses.saturating_add(saved).saturating_mul(2).clamp(wait, LONGEST_WAIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loan_that_did_not_pay_makes_others_wait_until_one_does_or_many_have_waited() {
        // The wait before, a life's misses, borrowed pages and saved reads, and the wait after.
        for (wait, misses, borrowed, saved, next) in [
            (0, 9000, 4000, 12_000, 0),
            (0, 9000, 4000, 11_000, 40_000),
            (0, u32::MAX, 4000, 0, LONGEST_WAIT),
            (40_000, 90_000, 4000, 99_000, 20_000),
            (40_000, 20_000, 0, 0, 39_375),
            (40_000, 400, 0, 0, 40_000),
            (1, 20_000, 0, 0, 0),
        ] {
            assert_eq!(next_wait(wait, Life { asked: 500, misses, borrowed, saved }), next, "{wait}, {misses}");
        }
    }
}
