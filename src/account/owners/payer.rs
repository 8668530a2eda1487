//! Charging an owner, within its limit.
//!
//! The last part of a limit is a reserve. It lets an owner that has filled the rest read pages and run small
//! statements. The last quarter of that is for [preparing a ROLLBACK](super::rollback_reserve).

use super::row::{Meter, Row, RowKind};
use super::table::{self, NOBODY, OVERFLOW};
use super::{current, sharing};
use core::sync::atomic::Ordering::Relaxed;

const RESERVE_PART: i64 = 8;
const LARGEST_RESERVE: i64 = 512 << 10;

/// How far up to the limit a request may go.
#[derive(Clone, Copy, PartialEq)]
pub enum Watermark {
    /// For a page that a cache can do without.
    Growth,
    /// Up to the reserve.
    Normal,
    /// Three quarters of the reserve too.
    MostOfReserve,
    Limit,
}

/// An open owner, and the thread's meter for it if it has one. It stays on its thread.
#[derive(Clone, Copy)]
pub struct Payer {
    pub row: &'static Row,
    meter: Option<&'static Meter>,
}

impl Payer {
    /// `None` for nobody.
    #[inline]
    pub fn current() -> Option<Self> {
        let meter = current::meter();
        let row = match (current::budget(), meter) {
            (Some(budget), _) => budget,
            (None, Some(meter)) => table::row(meter.id())?,
            (None, None) if table::has_overflowed() => &OVERFLOW,
            (None, None) => return None,
        };
        Some(Self { row, meter })
    }

    /// Who pays for a page of a cache that this connection opened. A backup holds two connections' mutexes.
    #[inline]
    pub fn for_cache_of(home: u16) -> Option<Self> {
        match current::connections().find(|row| row.id() == home) {
            Some(row) if current::budget().is_none() => Some(Self { row, meter: Some(&row.meter) }),
            _ => Self::current(),
        }
    }

    /// 0 for none.
    #[inline]
    pub fn limit(self) -> i64 {
        let is_unknown = self.row.kind.get() == RowKind::Connection && !self.row.is_confirmed.load(Relaxed);
        if is_unknown { 0 } else { self.row.whole_limit() }
    }

    /// Whether it pays for several connections, and a block of this size is too much for any one of them.
    #[inline]
    pub fn is_too_much_for_one(self, size: usize) -> bool {
        self.row.sharers.load(Relaxed) > 0 && (1..=size as i64).contains(&self.row.limit.load(Relaxed))
    }

    pub fn reserve(self) -> usize {
        reserve_of(self.limit()) as usize
    }

    #[inline(always)]
    fn threshold(self, watermark: Watermark) -> i64 {
        let limit = self.limit();
        let reserve = reserve_of(limit);
        let kept = match watermark {
            _ if limit == 0 => return i64::MAX,
            Watermark::Growth => 2 * reserve,
            Watermark::Normal => reserve,
            Watermark::MostOfReserve => reserve / 4,
            Watermark::Limit => return limit,
        };
        // If threads are owners, they have all kinds of memory.
        let is_sharing = self.row.share.thread.load(Relaxed) != NOBODY && !current::threads_own();
        limit - kept - if is_sharing { sharing::paid_for(self.row) } else { 0 }
    }

    /// Pays for a block of its own from now on, if that owner is the thread that has paid for it so far.
    #[inline]
    pub fn take_over(self, owner: u16, bytes: usize) -> bool {
        let is_its_thread = owner != NOBODY && owner == self.row.share.thread.load(Relaxed);
        if is_its_thread {
            self.add(bytes as i64);
            uncharge(owner, bytes);
        }
        is_its_thread
    }

    /// By how much `bytes` more would go too far; 0 if they would not.
    #[inline]
    pub fn excess(self, bytes: usize, watermark: Watermark) -> usize {
        let threshold = self.threshold(watermark);
        if threshold == i64::MAX {
            return 0;
        }
        self.add(0);
        (self.row.in_use() + bytes as i64 - threshold).max(0).try_into().unwrap_or(usize::MAX)
    }

    /// Returns false, with nothing changed, if that would go too far. [`confirm`](Self::confirm) or
    /// [`refund`](Self::refund) has to follow.
    #[inline]
    pub fn try_charge(self, bytes: usize, watermark: Watermark) -> bool {
        // Added first, so that of two threads in a budget at least one sees the other's bytes.
        self.add(bytes as i64);
        let fits = bytes == 0 || self.row.in_use() <= self.threshold(watermark);
        if !fits {
            self.add(-(bytes as i64));
        }
        fits
    }

    /// Once the memory has been had.
    #[inline]
    pub fn confirm(self) {
        self.row.refresh(self.meter, self.threshold(Watermark::Normal));
    }

    #[inline]
    pub fn refund(self, bytes: usize) {
        self.add(-(bytes as i64));
    }

    #[inline]
    fn add(self, bytes: i64) {
        match self.meter {
            Some(meter) => self.row.add_on(meter, bytes),
            None => _ = self.row.add_shared(bytes),
        }
    }
}

#[inline]
fn reserve_of(limit: i64) -> i64 {
    (limit / RESERVE_PART).min(LARGEST_RESERVE)
}

/// Uncharges the owner of a block or page that is being freed, on any thread.
#[inline]
pub fn uncharge(id: u16, bytes: usize) {
    let Some(row) = table::row(id) else { return };
    match current::meter().filter(|meter| meter.id() == id) {
        Some(meter) if meter.try_subtract(bytes) => {}
        Some(meter) => row.add_on(meter, -(bytes as i64)),
        None => table::uncharge(row, bytes as i64),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_watermark_keeps_its_part_of_the_reserve() {
        static BUDGET: Row = Row::new(3, RowKind::Budget);
        let payer = Payer { row: &BUDGET, meter: None };
        let watermarks = [Watermark::Growth, Watermark::Normal, Watermark::MostOfReserve, Watermark::Limit];
        for (limit, kept) in [(64 << 20, [1 << 20, 512 << 10, 128 << 10, 0]), (8000, [2000, 1000, 250, 0])] {
            BUDGET.limit.store(limit, Relaxed);
            assert_eq!(watermarks.map(|watermark| limit - payer.threshold(watermark)), kept);
        }
        assert!(payer.try_charge(7000, Watermark::Normal) && !payer.try_charge(1, Watermark::Normal));
        assert_eq!((BUDGET.in_use(), payer.excess(1500, Watermark::Limit)), (7000, 500));
    }
}
