//! What a connection's memory is, as SQLite last told us: its statements and its schema.

use super::schedule::Schedule;
use super::sums::{self, Sum};
use crate::os::sync::AtomicI64;
use core::cell::Cell;
use core::ops::RangeInclusive;
use core::sync::atomic::Ordering::Relaxed;

/// Stands for a figure that could not be had.
pub const SQALLOC_UNKNOWN: i64 = -1;
/// While a count is put off, it is considered again after this many calls.
const CALLS_BETWEEN_CHECKS: u32 = 128;
/// The last count is shown meanwhile, unless this much more could be hiding behind it.
const MOST_UNCOUNTED: i64 = 256 << 10;

/// Each may be unknown.
#[derive(Clone, Copy, PartialEq)]
pub struct Findings {
    pub statements: i64,
    pub statement_bytes: i64,
    pub schema_bytes: i64,
}

impl Findings {
    pub(crate) const UNKNOWN: Self =
        Self { statements: SQALLOC_UNKNOWN, statement_bytes: SQALLOC_UNKNOWN, schema_bytes: SQALLOC_UNKNOWN };
}

/// The part that any thread may read.
pub struct Census {
    statements: AtomicI64,
    statement_bytes: AtomicI64,
    schema_bytes: AtomicI64,
    /// How many of those bytes another owner had paid for, at least.
    paid_by_others: AtomicI64,
    /// The bytes beside its pages above which all this is out of date.
    valid_up_to: AtomicI64,
}

/// The part that is for the holder of the connection's mutex: when to look at the [`Schedule`].
pub struct Trigger {
    lowest: Cell<i64>,
    width: Cell<u64>,
    calls_left: Cell<u32>,
    pub schedule: Cell<Schedule>,
}

impl Census {
    pub const fn new() -> Self {
        Self {
            statements: AtomicI64::new(SQALLOC_UNKNOWN),
            statement_bytes: AtomicI64::new(SQALLOC_UNKNOWN),
            schema_bytes: AtomicI64::new(SQALLOC_UNKNOWN),
            paid_by_others: AtomicI64::new(0),
            valid_up_to: AtomicI64::new(i64::MAX),
        }
    }

    /// For a connection that has `unpaged` bytes beside its pages. Returns whether they are news.
    pub fn set(&self, findings: Findings, unpaged: i64) -> bool {
        let Findings { statements, statement_bytes, schema_bytes } = findings;
        let is_news = findings != self.get(unpaged);
        sums::add(Sum::Statements, statements.max(0) - self.statements.swap(statements, Relaxed).max(0));
        self.statement_bytes.store(statement_bytes, Relaxed);
        self.schema_bytes.store(schema_bytes, Relaxed);
        self.paid_by_others.store((statement_bytes.max(0) + schema_bytes.max(0) - unpaged).max(0), Relaxed);
        is_news
    }

    /// Notes by how much the connection has risen past the level at which a count was due; 0 if none is put off.
    pub fn set_overdue(&self, excess: i64, unpaged: i64) {
        self.valid_up_to.store(if excess > 0 { unpaged - excess + MOST_UNCOUNTED } else { i64::MAX }, Relaxed);
    }

    pub fn is_valid(&self, unpaged: i64) -> bool {
        unpaged <= self.valid_up_to.load(Relaxed)
    }

    /// For a connection that now has `unpaged` bytes. Some may have been freed since the count, and the parts must not
    /// be more than the whole.
    pub fn get(&self, unpaged: i64) -> Findings {
        if !self.is_valid(unpaged) {
            return Findings::UNKNOWN;
        }
        let most = unpaged.max(0).saturating_add(self.paid_by_others.load(Relaxed));
        let schema_bytes = self.schema_bytes.load(Relaxed).min(most);
        let statement_bytes = self.statement_bytes.load(Relaxed).min(most - schema_bytes.max(0));
        Findings { statements: self.statements.load(Relaxed), statement_bytes, schema_bytes }
    }

    /// For a connection that has closed. Returns the bytes of its schema, or 0.
    pub fn end(&self) -> i64 {
        let schema_bytes = self.schema_bytes.load(Relaxed).max(0);
        if self.statements.load(Relaxed) != SQALLOC_UNKNOWN {
            self.set(Findings::UNKNOWN, 0);
        }
        schema_bytes
    }
}

impl Trigger {
    pub const fn new() -> Self {
        Self { lowest: Cell::new(0), width: Cell::new(0), calls_left: Cell::new(0), schedule: Cell::new(Schedule::NEW) }
    }

    /// At the end of a call. Once it has fired, it fires until it is set again.
    #[inline(always)]
    pub fn fires(&self, level: i64) -> bool {
        if level.wrapping_sub(self.lowest.get()) as u64 >= self.width.get() {
            return true;
        }
        self.calls_left.update(|left| left.wrapping_sub(1));
        if self.calls_left.get() == 0 {
            self.set_at_once();
            return true;
        }
        false
    }

    #[inline(always)]
    pub fn set_at_once(&self) {
        self.width.set(0);
    }

    pub fn set_never(&self) {
        self.set(i64::MIN..=i64::MAX, u32::MAX);
    }

    /// Has it fire when a count may next be due.
    pub fn set_by_schedule(&self, level: i64) {
        let schedule = self.schedule.get();
        match schedule.steady().filter(|steady| steady.contains(&level)) {
            Some(steady) => self.set(steady, u32::MAX),
            None => self.set(schedule.steady_in_debt(), CALLS_BETWEEN_CHECKS),
        }
    }

    fn set(&self, steady: RangeInclusive<i64>, calls: u32) {
        self.lowest.set(*steady.start());
        self.width.set(steady.end().abs_diff(*steady.start()).saturating_add(1));
        self.calls_left.set(calls);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_are_never_more_than_the_whole() {
        let census = Census::new();
        assert!(census.set(Findings { statements: 0, statement_bytes: 600, schema_bytes: 300 }, 1000));
        let parts = [1000, 500, 200].map(|whole| census.get(whole)).map(|got| (got.statement_bytes, got.schema_bytes));
        assert_eq!(parts, [(600, 300), (200, 300), (0, 200)]);
        census.set_overdue(100, 1000);
        assert!(census.is_valid(900 + MOST_UNCOUNTED) && census.get(901 + MOST_UNCOUNTED) == Findings::UNKNOWN);
    }

    #[test]
    fn a_trigger_fires_outside_its_range_or_after_its_calls() {
        let trigger = Trigger::new();
        trigger.set(10..=20, 3);
        assert_eq!([9, 21, 10, 20, 15, 15].map(|level| trigger.fires(level)), [true, true, false, false, true, true]);
    }
}
