//! When the file is worth writing.
//!
//! With no timer, a change that is passed over stays unwritten for as long as the program then idles. So every
//! change is written while an allowance lasts, which fills up again with time. When it is spent, a loop over large
//! values comes to rest on its low side: a fall is still written, but a rise only if it goes higher than this
//! period has seen. A new peak is always written, since a kill may follow.
//!
//! The owners' totals follow the same rule, with an allowance of their own. So a connection that has closed does
//! not stay in the file, unless it is one among hundreds.

use crate::account::ledger::WINDOW;
use crate::account::owners::totals::{TOTALS, Totals};

const PERIOD_MILLIS: u64 = 100;
/// The writes that each period adds to an allowance, and the most that it saves up.
const REFILL: u64 = 20;
const FULL: u64 = 500;
/// The same for the totals, which change with each connection and most transactions.
const TOTALS_REFILL: u64 = 2;
const TOTALS_FULL: u64 = 1000;
/// When the allowance is spent, a change of less than the use divided by this is passed over.
const COARSENESS: i64 = 32;
const TOTALS_COARSENESS: i64 = 128;

/// The next write is due when the use leaves this range, or at this time.
pub struct Due {
    pub below: i64,
    pub above: i64,
    pub at: u64,
}

/// A change of the totals is written if it takes one of them out of its range, or from this time on.
pub struct TotalsDue {
    pub below: Totals,
    pub above: Totals,
    pub at: u64,
}

impl TotalsDue {
    pub fn admits(&self, now: u64, totals: Totals) -> bool {
        now >= self.at || (0..TOTALS).any(|index| !(self.below[index]..=self.above[index]).contains(&totals[index]))
    }
}

pub struct Pace {
    period_end: u64,
    /// How much is spent of the allowance for changes of the use, and of that for refusals.
    changes: u64,
    refusals: u64,
    highest: i64,
    /// The same for the totals, whose highest are kept until their allowance is full again.
    total_changes: u64,
    highest_totals: Totals,
}

impl Pace {
    pub const NEW: Self =
        Self { period_end: 0, changes: 0, refusals: 0, highest: 0, total_changes: 0, highest_totals: [0; _] };

    fn advance(&mut self, now: u64) {
        let Some(overdue) = now.checked_sub(self.period_end) else { return };
        let periods = 1 + overdue / PERIOD_MILLIS;
        let [changes, refusals] = [self.changes, self.refusals].map(|spent| spent.saturating_sub(REFILL * periods));
        let total_changes = self.total_changes.saturating_sub(TOTALS_REFILL * periods);
        let highest_totals = if total_changes == 0 { [0; _] } else { self.highest_totals };
        *self = Self { period_end: now + PERIOD_MILLIS, changes, refusals, highest: 0, total_changes, highest_totals };
    }

    /// Notes a write of these totals, and whether it was for their sake.
    pub fn after_totals(&mut self, now: u64, totals: Totals, is_for_them: bool) -> TotalsDue {
        self.advance(now);
        self.total_changes = TOTALS_FULL.min(self.total_changes + u64::from(is_for_them));
        self.highest_totals = core::array::from_fn(|index| self.highest_totals[index].max(totals[index]));
        let at = if self.total_changes < TOTALS_FULL { 0 } else { self.period_end };
        let below = totals.map(|total| total - total / TOTALS_COARSENESS);
        TotalsDue { below, above: self.highest_totals.map(|highest| highest + highest / TOTALS_COARSENESS), at }
    }

    pub fn admits_refusal(&mut self, now: u64) -> bool {
        self.advance(now);
        let is_admitted = self.refusals < FULL;
        self.refusals += u64::from(is_admitted);
        is_admitted
    }

    /// Notes a write of this use and peak.
    pub fn after_write(&mut self, now: u64, used: i64, peak: i64) -> Due {
        self.advance(now);
        self.changes = FULL.min(self.changes + 1);
        self.highest = self.highest.max(used);
        if self.changes < FULL {
            return Due { below: used - WINDOW, above: used + WINDOW, at: self.period_end };
        }
        let step = WINDOW.max(used / COARSENESS);
        Due { below: used - step, above: (self.highest + step).min(peak.max(used) + WINDOW), at: self.period_end }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: i64 = 1 << 20;

    /// The writes that these uses cause within one period, and the last use and peak written.
    fn written(uses: impl IntoIterator<Item = i64>) -> (u64, i64, i64) {
        let (mut pace, mut due) = (Pace::NEW, Due { below: 0, above: 0, at: 0 });
        let (mut peak, mut last) = (0, (0, 0, 0));
        for used in uses {
            peak = peak.max(used);
            if !(due.below..=due.above).contains(&used) {
                (due, last) = (pace.after_write(1, used, peak), (last.0 + 1, used, peak));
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
            let (mut pace, mut due) = (Pace::NEW, TotalsDue { below: [0; _], above: [0; _], at: 0 });
            let mut writes = 0;
            for totals in opens.map(|open| [open, 0, 0]) {
                if due.admits(1, totals) {
                    (due, writes) = (pace.after_totals(1, totals, true), writes + 1);
                }
            }
            (writes, due.below[0])
        };
        let churn = || [2, 1].into_iter().cycle().take(100_000);
        assert_eq!(written(&mut churn()), (TOTALS_FULL, 1));
        assert_eq!(written(&mut churn().chain(2..=100)), (TOTALS_FULL + 98, 100));
        assert_eq!(written(&mut churn().chain(2..=100).chain((0..100).rev())), (TOTALS_FULL + 198, 0));
    }

    #[test]
    fn refusals_have_an_allowance_of_their_own() {
        let mut pace = Pace::NEW;
        for used in swings().take(1000) {
            pace.after_write(1, used, 9 * MIB);
        }
        assert_eq!((0..1000).filter(|_| pace.admits_refusal(1)).count(), FULL as usize);
        assert_eq!((0..1000).filter(|_| pace.admits_refusal(1 + PERIOD_MILLIS)).count(), REFILL as usize);
    }
}
