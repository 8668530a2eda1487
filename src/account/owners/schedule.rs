//! When a connection's statements and schema are worth counting.
//!
//! A count takes time in proportion to what it finds, so one is due when the connection's *level*, which is its memory
//! but for pages, has moved by an eighth. While the level only rises or only falls, all counts together then cost nine
//! times the largest. But a level may also swing, with a sort or a large value, and short connections may follow each
//! other. So each count is paid for with time, and while that is owed, a rise is counted only if it is a new high.

use core::ops::RangeInclusive;

const STEP_PART: i64 = 8;
/// A count is paid for by this many times its duration.
const PRICE: u64 = 256;
/// So many nanoseconds may be owed, which is for counts of two milliseconds.
const CREDIT: u64 = 2_000_000 * PRICE;
/// Sharing the time with other connections makes one wait at most this much longer.
const LONGEST_WAIT: u64 = 10_000_000_000;
/// A connection that has this much beside a schema like its predecessor's is counted, whatever that one owed.
const LARGE: i64 = 1 << 20;
/// So is a rise by that much, this many times, since a leak may follow one that has just been cleared up.
const PARDONS: u8 = 3;

#[derive(Clone, Copy)]
pub struct Schedule {
    /// The level at the last count, if there was one.
    counted: Option<i64>,
    /// A rise past this is counted whatever is owed.
    highest: i64,
    /// When the counts will have been paid for, in nanoseconds. The first is for all connections that have had the row.
    /// The second is for this one, which takes only its share of the time that all open connections have.
    row_paid_at: u64,
    own_paid_at: u64,
    pardons: u8,
}

fn step_above(level: i64) -> i64 {
    level.saturating_add(level / STEP_PART)
}

impl Schedule {
    pub const NEW: Self = Self { counted: None, highest: LARGE, row_paid_at: 0, own_paid_at: 0, pardons: PARDONS };

    /// For the next connection that has the row.
    pub fn successor(self, schema_bytes: i64) -> Self {
        Self { highest: LARGE + schema_bytes, row_paid_at: self.row_paid_at, ..Self::NEW }
    }

    /// The levels at which no count is due, even if nothing is owed.
    pub fn steady(&self) -> Option<RangeInclusive<i64>> {
        self.counted.map(|counted| counted - counted / STEP_PART..=step_above(counted))
    }

    /// The levels at which none is due while time is owed.
    pub fn steady_in_debt(&self) -> RangeInclusive<i64> {
        let Some(steady) = self.steady() else { return 0..=step_above(self.highest) };
        let pardoned = if self.pardons > 0 { steady.end().saturating_add(LARGE) } else { i64::MAX };
        *steady.start()..=step_above(self.highest).min(pardoned)
    }

    fn is_in_debt(&self, now: u64) -> bool {
        (if self.counted.is_some() { self.own_paid_at } else { self.row_paid_at }) > now + CREDIT
    }

    pub fn is_due(&self, level: i64, now: u64) -> bool {
        let steady = if self.is_in_debt(now) { Some(self.steady_in_debt()) } else { self.steady() };
        steady.is_none_or(|steady| !steady.contains(&level))
    }

    /// Notes a count that ran from `start` to `end`, while that many connections were open.
    pub fn note_count(&mut self, level: i64, start: u64, end: u64, connections: u64) {
        debug_assert!(level >= 0 && start <= end);
        if self.counted.is_none_or(|counted| level > counted) {
            if self.is_in_debt(start) && level <= step_above(self.highest) {
                self.pardons = self.pardons.saturating_sub(1);
            }
            self.highest = level;
        }
        self.counted = Some(level);
        let price = (end - start).saturating_mul(PRICE);
        // A leak that was counted must not keep the next connection waiting for long.
        self.row_paid_at = self.row_paid_at.max(end).saturating_add(price).min(end + 2 * CREDIT);
        let alone = self.own_paid_at.max(end).saturating_add(price);
        let for_others = price.saturating_mul(connections.saturating_sub(1));
        self.own_paid_at = alone.saturating_add(for_others).min(end + LONGEST_WAIT).max(alone);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KIB: i64 = 1 << 10;
    const MIB: i64 = 1 << 20;
    const CALL_NANOS: u64 = 2000;

    /// A thread's calls, in which a count takes a nanosecond for each eight bytes that it finds.
    #[derive(Default)]
    struct Thread {
        now: u64,
        counting: u64,
        connections: u64,
    }

    impl Thread {
        /// A call that leaves `kept` bytes in statements and `other` beside them.
        fn call(&mut self, schedule: &mut Schedule, kept: i64, other: i64) {
            self.now += CALL_NANOS;
            if schedule.is_due(kept + other, self.now) {
                let duration = kept as u64 / 8;
                schedule.note_count(kept + other, self.now, self.now + duration, self.connections);
                (self.now, self.counting) = (self.now + duration, self.counting + duration);
            }
        }

        fn leak(&mut self, schedule: &mut Schedule, up_to: i64) {
            (1..=up_to / KIB).for_each(|kept| self.call(schedule, kept * KIB, 0));
            assert!(schedule.steady().is_some_and(|steady| steady.contains(&up_to)), "a leak of {up_to} is missed");
        }

        fn spends_under_half_a_percent(&self) -> bool {
            self.counting < self.now / 200
        }
    }

    #[test]
    fn a_leak_and_its_end_are_followed_at_a_linear_cost() {
        for size in [MIB, 1000 * MIB] {
            let (mut thread, mut schedule) = (Thread::default(), Schedule::NEW);
            thread.leak(&mut schedule, size);
            (0..size / KIB).rev().for_each(|kept| thread.call(&mut schedule, kept * KIB, 0));
            assert!(schedule.counted == Some(0) && thread.counting < 17 * size as u64 / 8);
        }
    }

    #[test]
    fn a_pool_that_swings_costs_little_and_a_leak_in_it_is_found() {
        let (mut thread, mut pool) = (Thread { connections: 50, ..Thread::default() }, [Schedule::NEW; 50]);
        for turn in 0..2_000_000 {
            [2 * MIB, 0].into_iter().for_each(|sort| thread.call(&mut pool[turn % 50], 200 * KIB, sort));
        }
        assert!(thread.spends_under_half_a_percent());
        thread.leak(&mut pool[0], 5 * MIB);
    }

    #[test]
    fn a_leak_below_an_earlier_sort_is_found() {
        let (mut thread, mut schedule) = (Thread::default(), Schedule::NEW);
        [0, 100 * MIB, 0].into_iter().for_each(|sort| thread.call(&mut schedule, 200 * KIB, sort));
        thread.leak(&mut schedule, 5 * MIB);
    }

    #[test]
    fn the_first_few_leaks_are_found_at_once_and_later_ones_in_time() {
        let (mut thread, mut schedule) = (Thread { connections: 100, ..Thread::default() }, Schedule::NEW);
        for _ in 0..=PARDONS {
            thread.leak(&mut schedule, 30 * MIB);
            thread.call(&mut schedule, KIB, 0);
        }
        let paid_at = thread.now + thread.counting * PRICE + LONGEST_WAIT;
        assert!(!schedule.is_due(20 * MIB, thread.now) && schedule.is_due(20 * MIB, paid_at));
    }

    #[test]
    fn short_connections_cost_little_and_a_leak_after_them_is_found() {
        for schema in [100 * KIB, 4 * MIB] {
            let (mut thread, mut schedule) = (Thread::default(), Schedule::NEW);
            for _ in 0..100_000 {
                [0, schema, schema + 50 * KIB].into_iter().for_each(|kept| thread.call(&mut schedule, kept, 20 * KIB));
                thread.now += schema as u64;
                schedule = schedule.successor(schema);
            }
            assert!(thread.spends_under_half_a_percent());
            thread.leak(&mut schedule, 10 * MIB);
        }
    }
}
