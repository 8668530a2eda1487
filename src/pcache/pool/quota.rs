//! The room that each cache has, and the sums for all.
//!
//! A quota is the bytes that the cache holds, plus those that it has been promised from another cache's. Apart from
//! that stands its *pin loan*: how much it may have pinned beyond what stock would allow it.

use super::room::CacheRoom;
use super::{POOL, registry};
use crate::account::owners::table;
use crate::account::thread_state::this_thread;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU16, AtomicUsize};

#[repr(align(64))]
pub struct QuotaTotals {
    bytes: AtomicUsize,
    promised: AtomicUsize,
    pin_loans: AtomicUsize,
    peak: AtomicUsize,
}

/// Only whoever is in the cache changes it.
pub struct Quota {
    held: AtomicUsize,
    promised: AtomicUsize,
    pin_loan: AtomicUsize,
    /// The owner whose limit the pin loan counts against.
    pin_payer: AtomicU16,
}

pub fn total() -> usize {
    POOL.totals.bytes.load(Relaxed)
}

/// The ledger shows this room as free, but it is not.
pub fn total_promised() -> usize {
    POOL.totals.promised.load(Relaxed)
}

/// The highest total since [`take_peak`].
pub fn peak() -> usize {
    POOL.totals.peak.load(Relaxed)
}

pub fn take_peak() -> usize {
    POOL.totals.peak.swap(0, Relaxed)
}

/// Each total, and what it should be.
fn sums() -> [(&'static AtomicUsize, usize); 3] {
    let sum = |part: fn(&Quota) -> usize| registry::entries().map(|entry| part(&entry.quota)).sum();
    let QuotaTotals { bytes, promised, pin_loans, .. } = &POOL.totals;
    [(bytes, sum(Quota::bytes)), (promised, sum(Quota::promised)), (pin_loans, sum(Quota::pin_loan))]
}

/// No other thread may be in a cache.
pub fn add_up() -> bool {
    sums().iter().all(|&(total, sum)| total.load(Relaxed) == sum)
}

/// For the child of a fork, where a thread may have been lost between changing a quota and the totals.
pub fn recount() {
    for (total, sum) in sums() {
        total.store(sum, Relaxed);
    }
}

impl Quota {
    pub fn bytes(&self) -> usize {
        self.held() + self.promised()
    }

    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    pub fn promised(&self) -> usize {
        self.promised.load(Relaxed)
    }

    pub fn pin_loan(&self) -> usize {
        self.pin_loan.load(Relaxed)
    }

    pub fn set_promised(&self, bytes: usize) {
        let change = bytes.wrapping_sub(self.promised());
        self.promised.store(bytes, Relaxed);
        if change != 0 {
            POOL.totals.promised.fetch_add(change, Relaxed);
            POOL.totals.bytes.fetch_add(change, Relaxed);
        }
    }

    /// Growth uses up what was promised, and a cache that shrinks has no need of that.
    #[inline]
    pub fn set_held(&self, bytes: usize) {
        let before = self.held();
        if bytes == before {
            return;
        }
        let change = bytes.wrapping_sub(before);
        self.held.store(bytes, Relaxed);
        // Pages that others can take show no greed on the part of this thread.
        this_thread().evictable_bytes.update(|bytes| bytes.wrapping_add(change as isize));
        let total = POOL.totals.bytes.fetch_add(change, Relaxed).wrapping_add(change);
        if bytes > before && total > POOL.totals.peak.load(Relaxed) {
            POOL.totals.peak.fetch_max(total, Relaxed);
        }
        if self.promised() > 0 {
            self.set_promised(if bytes > before { self.promised().saturating_sub(change) } else { 0 });
        }
    }

    /// Raises the pin loan to `bytes`, unless all of them, or all of the payer's, would then be too much.
    pub fn try_raise_pin_loan(&self, bytes: usize, room: CacheRoom) {
        let try_add = |total: &AtomicUsize, more: usize, most: usize| {
            total.try_update(Relaxed, Relaxed, |total| total.checked_add(more).filter(|&total| total <= most)).is_ok()
        };
        let before = self.pin_loan();
        debug_assert!(bytes > before);
        if !try_add(&POOL.totals.pin_loans, bytes - before, room.bounds.most_pin_loans()) {
            return;
        }
        // A new payer takes over all of the loan.
        let kept = if room.payer_id() == self.pin_payer.load(Relaxed) { before } else { 0 };
        if let Some(payer) = room.payer
            && !try_add(&payer.row.pin_loans, bytes - kept, room.bounds.most_pin_loans_of_owner(payer.reserve()))
        {
            POOL.totals.pin_loans.fetch_sub(bytes - before, Relaxed);
            return;
        }
        self.repay_owner(before - kept);
        self.pin_payer.store(room.payer_id(), Relaxed);
        self.pin_loan.store(bytes, Relaxed);
    }

    pub fn lower_pin_loan(&self, bytes: usize) {
        let repaid = self.pin_loan().saturating_sub(bytes);
        if repaid > 0 {
            self.pin_loan.store(bytes, Relaxed);
            POOL.totals.pin_loans.fetch_sub(repaid, Relaxed);
            self.repay_owner(repaid);
        }
    }

    fn repay_owner(&self, bytes: usize) {
        if let Some(row) = table::row(self.pin_payer.load(Relaxed)) {
            row.pin_loans.fetch_sub(bytes, Relaxed);
        }
    }

    /// For a cache that is closed or abandoned.
    pub fn end(&self) {
        self.set_promised(0);
        self.set_held(0);
        self.lower_pin_loan(0);
    }
}
