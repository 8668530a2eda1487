//! When the file is worth writing.
//!
//! With no timer, a change that is passed over stays unwritten for as long as the program then idles. So every
//! change is written while a token bucket lasts, which fills up again with time. When it is empty, a loop over large
//! values comes to rest on its low side: a fall is still written, but a rise only if it goes higher than this
//! period has seen. A new peak is always written, since a kill may follow.
//!
//! The owners' sums follow the same rule, with a bucket of their own. So a connection that has closed does
//! not stay in the file, unless it is one among hundreds.

use crate::account::ledger::WINDOW;
use crate::account::owners::sums::{SUMS, Sums};
use crate::os::sync::{AtomicI64, AtomicU64};
use core::sync::atomic::Ordering::Relaxed;

const PERIOD_MILLIS: u64 = 100;
/// The writes that each period adds to a bucket, and the most that it saves up.
const REFILL: u64 = 20;
const FULL: u64 = 500;
/// The same for the sums, which change with each connection and most transactions.
const SUMS_REFILL: u64 = 2;
const SUMS_FULL: u64 = 1000;
/// When the bucket is empty, a change of less than the use divided by this is passed over.
const COARSENESS: i64 = 32;
const SUMS_COARSENESS: i64 = 128;

/// When the next write is due. Any thread may ask, without the writer's lock.
pub struct WriteTrigger<const COUNT: usize> {
    /// For each figure, the least and the most that is passed over.
    ranges: [[AtomicI64; 2]; COUNT],
    deadline: AtomicU64,
}

impl<const COUNT: usize> WriteTrigger<COUNT> {
    pub const fn new() -> Self {
        Self { ranges: [const { [const { AtomicI64::new(0) }; 2] }; COUNT], deadline: AtomicU64::new(0) }
    }

    pub fn is_due(&self, figures: [i64; COUNT], now: impl FnOnce() -> u64) -> bool {
        let mut pairs = figures.into_iter().zip(&self.ranges);
        pairs.any(|(figure, [least, most])| figure < least.load(Relaxed) || figure > most.load(Relaxed))
            || now() >= self.deadline.load(Relaxed)
    }

    fn set_range(&self, index: usize, least: i64, most: i64) {
        self.ranges[index][0].store(least, Relaxed);
        self.ranges[index][1].store(most, Relaxed);
    }

    pub fn set_deadline(&self, millis: u64) {
        self.deadline.store(millis, Relaxed);
    }
}

pub struct Throttle {
    period_end: u64,
    /// How much is spent of the bucket for changes of the use, and of that for refusals.
    changes: u64,
    refusals: u64,
    highest: i64,
    /// The same for the sums, whose highest are kept until their bucket is full again.
    sum_changes: u64,
    highest_sums: Sums,
}

impl Throttle {
    pub const NEW: Self =
        Self { period_end: 0, changes: 0, refusals: 0, highest: 0, sum_changes: 0, highest_sums: [0; _] };

    fn refill(&mut self, now: u64) {
        debug_assert!(self.changes <= FULL && self.refusals <= FULL && self.sum_changes <= SUMS_FULL);
        let Some(overdue) = now.checked_sub(self.period_end) else { return };
        let periods = 1 + overdue / PERIOD_MILLIS;
        let [changes, refusals] = [self.changes, self.refusals].map(|spent| spent.saturating_sub(REFILL * periods));
        let sum_changes = self.sum_changes.saturating_sub(SUMS_REFILL * periods);
        let highest_sums = if sum_changes == 0 { [0; _] } else { self.highest_sums };
        *self = Self { period_end: now + PERIOD_MILLIS, changes, refusals, highest: 0, sum_changes, highest_sums };
    }

    /// Notes a write of these sums, and whether it was for their sake. Sets when the next is due.
    pub fn after_sums(&mut self, now: u64, sums: Sums, is_for_them: bool, next: &WriteTrigger<SUMS>) {
        self.refill(now);
        self.sum_changes = SUMS_FULL.min(self.sum_changes + u64::from(is_for_them));
        for (index, sum) in sums.into_iter().enumerate() {
            let highest = self.highest_sums[index].max(sum);
            self.highest_sums[index] = highest;
            next.set_range(index, sum - sum / SUMS_COARSENESS, highest + highest / SUMS_COARSENESS);
        }
        next.set_deadline(if self.sum_changes < SUMS_FULL { 0 } else { self.period_end });
    }

    pub fn admits_refusal(&mut self, now: u64) -> bool {
        self.refill(now);
        let is_admitted = self.refusals < FULL;
        self.refusals += u64::from(is_admitted);
        is_admitted
    }

    /// Notes a write of this use and peak, and sets when the next is due.
    pub fn after_write(&mut self, now: u64, used: i64, peak: i64, next: &WriteTrigger<1>) {
        self.refill(now);
        self.changes = FULL.min(self.changes + 1);
        self.highest = self.highest.max(used);
        if self.changes < FULL {
            next.set_range(0, used - WINDOW, used + WINDOW);
        } else {
            let step = WINDOW.max(used / COARSENESS);
            next.set_range(0, used - step, (self.highest + step).min(peak.max(used) + WINDOW));
        }
        next.set_deadline(self.period_end);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: i64 = 1 << 20;

    /// The writes that these uses cause within one period, and the last use and peak written.
    fn written(uses: impl IntoIterator<Item = i64>) -> (u64, i64, i64) {
        let (mut throttle, trigger) = (Throttle::NEW, WriteTrigger::new());
        let (mut peak, mut last) = (0, (0, 0, 0));
        for used in uses {
            peak = peak.max(used);
            if trigger.is_due([used], || 1) {
                throttle.after_write(1, used, peak, &trigger);
                last = (last.0 + 1, used, peak);
            }
        }
        last
    }

    fn swings() -> impl Iterator<Item = i64> {
        [9 * MIB, MIB].into_iter().cycle().take(100_000)
    }

    #[test]
    fn a_loop_costs_few_writes_and_rests_where_it_ends() {
        assert_eq!(written(swings()), (FULL, MIB, 9 * MIB));
    }

    #[test]
    fn a_peak_and_a_fall_after_the_loop_are_not_lost() {
        assert_eq!(written(swings().chain([9 * MIB + WINDOW + 1])).2, 9 * MIB + WINDOW + 1);
        let (writes, used, peak) = written(swings().chain((0..=32_000).rev().map(|step| step * WINDOW / 2)));
        assert!(
            writes < FULL + 300 && used <= WINDOW && peak == 16_000 * WINDOW,
            "{writes} writes, the last of {used}"
        );
    }

    #[test]
    fn a_loop_of_connections_costs_few_writes_and_neither_a_close_nor_a_leak_is_lost() {
        let written = |opens: &mut dyn Iterator<Item = i64>| {
            let (mut throttle, trigger) = (Throttle::NEW, WriteTrigger::new());
            let mut writes = 0;
            for sums in opens.map(|open| [open, 0, 0]) {
                if trigger.is_due(sums, || 1) {
                    throttle.after_sums(1, sums, true, &trigger);
                    writes += 1;
                }
            }
            (writes, trigger.ranges[0][0].load(Relaxed))
        };
        let churn = || [2, 1].into_iter().cycle().take(100_000);
        assert_eq!(written(&mut churn()), (SUMS_FULL, 1));
        assert_eq!(written(&mut churn().chain(2..=100)), (SUMS_FULL + 98, 100));
        assert_eq!(written(&mut churn().chain(2..=100).chain((0..100).rev())), (SUMS_FULL + 198, 0));
    }

    #[test]
    fn refusals_have_a_bucket_of_their_own() {
        let mut throttle = Throttle::NEW;
        for used in swings().take(1000) {
            throttle.after_write(1, used, 9 * MIB, &WriteTrigger::new());
        }
        assert_eq!((0..1000).filter(|_| throttle.admits_refusal(1)).count(), FULL as usize);
        assert_eq!((0..1000).filter(|_| throttle.admits_refusal(1 + PERIOD_MILLIS)).count(), REFILL as usize);
    }
}
