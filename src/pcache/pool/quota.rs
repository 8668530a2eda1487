//! The room that each cache has, and the sums for all.
//!
//! A quota is the bytes that the cache holds, plus those that it has been promised from another cache's. Apart from
//! that stands its *pin loan*: how much it may have pinned beyond what stock would allow it.

use crate::account::owners::payer::Payer;
use crate::account::owners::table::{self, NOBODY};
use crate::account::thread_state::this_thread;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU16, AtomicUsize};

#[repr(align(64))]
struct Totals {
    quotas: AtomicUsize,
    promised: AtomicUsize,
    pin_loans: AtomicUsize,
}

static TOTALS: Totals =
    Totals { quotas: AtomicUsize::new(0), promised: AtomicUsize::new(0), pin_loans: AtomicUsize::new(0) };

/// Only whoever is in the cache changes it.
pub struct Quota {
    held: AtomicUsize,
    promised: AtomicUsize,
    pin_loan: AtomicUsize,
    /// The owner whose limit the pin loan counts against.
    pin_payer: AtomicU16,
}

#[inline]
pub fn total() -> usize {
    TOTALS.quotas.load(Relaxed)
}

/// The ledger shows this room as free, but it is not.
#[inline]
pub fn total_promised() -> usize {
    TOTALS.promised.load(Relaxed)
}

fn sums<'a>(quotas: impl Iterator<Item = &'a Quota>) -> [(&'static AtomicUsize, usize); 3] {
    let add = |[bytes, promised, loans]: [usize; 3], quota: &Quota| {
        [bytes + quota.bytes(), promised + quota.promised(), loans + quota.pin_loan()]
    };
    let [bytes, promised, loans] = quotas.fold([0; 3], add);
    [(&TOTALS.quotas, bytes), (&TOTALS.promised, promised), (&TOTALS.pin_loans, loans)]
}

/// Whether these are all the quotas that the totals count. No other thread may be in a cache.
pub fn add_up<'a>(quotas: impl Iterator<Item = &'a Quota>) -> bool {
    sums(quotas).into_iter().all(|(total, sum)| total.load(Relaxed) == sum)
}

/// For the child of a fork, where a thread may have been lost between changing a quota and the totals.
pub fn recount<'a>(quotas: impl Iterator<Item = &'a Quota>) {
    sums(quotas).into_iter().for_each(|(total, sum)| total.store(sum, Relaxed));
}

/// Sets a counter, and returns by how much that changed it, wrapping.
#[inline]
fn replace(counter: &AtomicUsize, bytes: usize) -> usize {
    let change = bytes.wrapping_sub(counter.load(Relaxed));
    counter.store(bytes, Relaxed);
    change
}

impl Quota {
    pub fn bytes(&self) -> usize {
        self.held() + self.promised()
    }

    #[inline]
    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    #[inline]
    pub fn promised(&self) -> usize {
        self.promised.load(Relaxed)
    }

    #[inline]
    pub fn pin_loan(&self) -> usize {
        self.pin_loan.load(Relaxed)
    }

    pub fn set_promised(&self, bytes: usize) {
        let change = replace(&self.promised, bytes);
        if change != 0 {
            TOTALS.promised.fetch_add(change, Relaxed);
            TOTALS.quotas.fetch_add(change, Relaxed);
        }
    }

    /// Growth uses up what was promised, and a cache that shrinks has no need of that.
    #[inline]
    pub fn set_held(&self, bytes: usize) {
        let before = self.held();
        if bytes == before {
            return;
        }
        let change = replace(&self.held, bytes);
        // Pages that others can take show no greed on the part of this thread.
        this_thread().evictable_bytes.update(|bytes| bytes.wrapping_add(change as isize));
        TOTALS.quotas.fetch_add(change, Relaxed);
        if self.promised() > 0 {
            self.set_promised(if bytes > before { self.promised().saturating_sub(change) } else { 0 });
        }
    }

    /// Raises the pin loan to `bytes`, unless all of them would then pass `most`, or the payer's `most_of_payer`.
    pub fn try_raise_pin_loan(&self, bytes: usize, most: usize, payer: Option<Payer>, most_of_payer: usize) -> bool {
        let try_add = |total: &AtomicUsize, more: usize, most: usize| {
            total.try_update(Relaxed, Relaxed, |total| total.checked_add(more).filter(|&total| total <= most)).is_ok()
        };
        let (before, old_payer) = (self.pin_loan(), self.pin_payer.load(Relaxed));
        debug_assert!(bytes > before);
        if !try_add(&TOTALS.pin_loans, bytes - before, most) {
            return false;
        }
        // A new payer takes over all of the loan.
        let new_payer = payer.map_or(NOBODY, |payer| payer.row.id());
        let kept = if new_payer == old_payer { before } else { 0 };
        if payer.is_some_and(|payer| !try_add(&payer.row.pin_loans, bytes - kept, most_of_payer)) {
            TOTALS.pin_loans.fetch_sub(bytes - before, Relaxed);
            return false;
        }
        self.repay_owner(before - kept);
        self.pin_payer.store(new_payer, Relaxed);
        self.pin_loan.store(bytes, Relaxed);
        true
    }

    #[inline]
    pub fn lower_pin_loan(&self, bytes: usize) {
        let repaid = self.pin_loan().saturating_sub(bytes);
        if repaid > 0 {
            self.pin_loan.store(bytes, Relaxed);
            TOTALS.pin_loans.fetch_sub(repaid, Relaxed);
            self.repay_owner(repaid);
        }
    }

    fn repay_owner(&self, bytes: usize) {
        if let Some(row) = table::row(self.pin_payer.load(Relaxed)) {
            row.pin_loans.fetch_sub(bytes, Relaxed);
        }
    }

    /// For a cache that is closed or stranded.
    pub fn end(&self) {
        self.set_promised(0);
        self.set_held(0);
        self.lower_pin_loan(0);
    }
}
