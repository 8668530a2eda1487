//! One thread's credit, and the gate that lets another thread take it away.
//!
//! The owner raises `busy`, then reads the gate. A recall shuts the gate, then waits for `busy` to fall.
//! The barrier between the two steps on each side means at least one sees the other, so the owner's side
//! needs no atomic read-modify-write. Only the owner reopens the gate, under the books' lock.

use super::sync::{AtomicBool, AtomicI64, Backoff, UnsafeCell, barrier};
use core::cell::Cell;
use core::marker::PhantomData;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Stands for "none" in [`Balance::dip`].
pub const NO_DIP: i64 = i64::MAX;

/// `C` is whatever else the thread keeps behind the same gate.
#[repr(C)]
pub struct Account<C> {
    busy: AtomicBool,
    /// The gate: the most credit the account may hold, and the largest request that is no new record.
    /// Both are 0 when it is shut.
    window: AtomicI64,
    largest: AtomicI64,
    credit: AtomicI64,
    blocks: AtomicI64,
    /// Less credit than `floor`, or more blocks than `ceiling`, is a new peak.
    floor: AtomicI64,
    ceiling: AtomicI64,
    /// The last such peaks.
    dip: AtomicI64,
    rise: AtomicI64,
    /// The rest is guarded by the books' lock.
    pub(super) lent_window: Cell<i64>,
    pub(super) previous: Cell<Option<NonNull<Self>>>,
    pub(super) next: Cell<Option<NonNull<Self>>>,
    payload: UnsafeCell<C>,
}

/// What an account did since it was last settled.
pub struct Balance {
    pub credit: i64,
    pub blocks: i64,
    /// The least credit it had, if that may have been a peak.
    pub dip: i64,
    /// The most blocks it had, if that may have been a peak, or else 0.
    pub rise: i64,
}

/// What the books lend.
pub struct Loan {
    pub window: i64,
    pub largest: i64,
    pub credit: i64,
    pub floor: i64,
    pub ceiling: i64,
}

impl<C> Account<C> {
    pub fn new(payload: C) -> Self {
        let zero = || AtomicI64::new(0);
        Self {
            busy: AtomicBool::new(false),
            window: zero(),
            largest: zero(),
            credit: zero(),
            blocks: zero(),
            floor: zero(),
            ceiling: zero(),
            dip: AtomicI64::new(NO_DIP),
            rise: zero(),
            lent_window: Cell::new(0),
            previous: Cell::new(None),
            next: Cell::new(None),
            payload: UnsafeCell::new(payload),
        }
    }

    /// Exact unless the owner is in a visit.
    pub(super) fn balance(&self) -> Balance {
        let [credit, blocks, dip, rise] = [&self.credit, &self.blocks, &self.dip, &self.rise].map(|n| n.load(Relaxed));
        Balance { credit, blocks, dip, rise }
    }

    pub(super) fn shut(&self) {
        self.window.store(0, Relaxed);
        self.largest.store(0, Relaxed);
    }

    /// After `shut` and the heavy barrier, waits out the last visit that got through.
    pub(super) fn wait_until_idle(&self) {
        let backoff = Backoff::default();
        while self.busy.load(Acquire) {
            backoff.wait();
        }
    }

    /// For a shut account with no visit under way.
    pub(super) fn clear(&self) {
        self.lent_window.set(0);
        self.credit.store(0, Relaxed);
        self.blocks.store(0, Relaxed);
        self.dip.store(NO_DIP, Relaxed);
        self.rise.store(0, Relaxed);
    }

    /// For the owner, on a cleared account.
    pub(super) fn reopen(&self, loan: Loan) {
        self.lent_window.set(loan.window);
        self.credit.store(loan.credit, Relaxed);
        self.floor.store(loan.floor, Relaxed);
        self.ceiling.store(loan.ceiling, Relaxed);
        self.window.store(loan.window, Relaxed);
        self.largest.store(loan.largest, Relaxed);
    }

    /// # Safety
    /// The caller is in a visit; or it holds the books' lock, and the account is recalled.
    #[inline(always)]
    pub(super) unsafe fn with_payload<T>(&self, access: impl FnOnce(&mut C) -> T) -> T {
        // SAFETY: those two cases exclude each other.
        self.payload.with_mut(|payload| access(unsafe { &mut *payload }))
    }
}

/// The right of one thread to use an account.
pub struct Owner<'a, C> {
    pub(super) account: &'a Account<C>,
    not_send: PhantomData<*mut ()>,
}

impl<C> Clone for Owner<'_, C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<C> Copy for Owner<'_, C> {}

impl<'a, C> Owner<'a, C> {
    /// # Safety
    /// Only this thread makes owners of the account, which has joined the one ledger it is used with.
    /// While a visit lasts, the thread starts no other and does not call that ledger.
    #[inline(always)]
    pub unsafe fn new(account: &'a Account<C>) -> Self {
        Self { account, not_send: PhantomData }
    }

    #[inline(always)]
    fn knock(self) -> Visit<'a, C> {
        self.account.busy.store(true, Relaxed);
        barrier::light();
        Visit(self)
    }

    /// Enters, unless the gate is shut.
    #[inline(always)]
    pub fn visit(self) -> Option<Visit<'a, C>> {
        Some(self.knock()).filter(|_| self.account.window.load(Relaxed) > 0)
    }

    /// Enters, unless the gate is shut or `request` is 0 or the largest so far.
    #[inline(always)]
    pub fn visit_for(self, request: usize) -> Option<Visit<'a, C>> {
        Some(self.knock()).filter(|_| request.wrapping_sub(1) < self.account.largest.load(Relaxed) as usize)
    }

    /// Frees a block of `bytes` on credit, if the window has room and `free` returns true.
    #[inline(always)]
    pub fn try_refund(self, bytes: usize, free: impl FnOnce(&mut C) -> bool) -> bool {
        let mut visit = self.knock();
        let credit = self.account.credit.load(Relaxed) + bytes as i64;
        // Credit is never negative, so this also fails when the gate is shut.
        let done = credit < self.account.window.load(Relaxed) && visit.with_payload(free);
        if done {
            self.account.credit.store(credit, Relaxed);
            self.account.blocks.store(self.account.blocks.load(Relaxed) - 1, Relaxed);
        }
        done
    }
}

/// The owner is inside, and a recall waits until this is dropped.
pub struct Visit<'a, C>(Owner<'a, C>);

impl<C> Visit<'_, C> {
    #[inline(always)]
    pub fn with_payload<T>(&mut self, access: impl FnOnce(&mut C) -> T) -> T {
        // SAFETY: this file uses a visit, or hands it out, only once it found the gate open.
        unsafe { self.0.account.with_payload(access) }
    }

    /// Allocates a block of `bytes` on credit, if that sets no peak and `allocate` succeeds.
    #[inline(always)]
    pub fn try_spend<T>(&mut self, bytes: usize, allocate: impl FnOnce(&mut C) -> Option<T>) -> Option<T> {
        let account = self.0.account;
        let (credit, blocks) = (account.credit.load(Relaxed) - bytes as i64, account.blocks.load(Relaxed) + 1);
        if credit < account.floor.load(Relaxed) || blocks > account.ceiling.load(Relaxed) {
            return None;
        }
        let block = self.with_payload(allocate)?;
        account.credit.store(credit, Relaxed);
        account.blocks.store(blocks, Relaxed);
        Some(block)
    }

    /// Books a change of either sign on credit, if it fits the window and `work` succeeds.
    #[inline(always)]
    pub fn try_book<T>(&mut self, bytes: i64, blocks: i64, work: impl FnOnce(&mut C) -> Option<T>) -> Option<T> {
        let account = self.0.account;
        let (credit, blocks) = (account.credit.load(Relaxed) - bytes, account.blocks.load(Relaxed) + blocks);
        if credit < 0 || credit >= account.window.load(Relaxed) {
            return None;
        }
        let result = self.with_payload(work)?;
        account.credit.store(credit, Relaxed);
        account.blocks.store(blocks, Relaxed);
        if credit < account.floor.load(Relaxed) {
            account.floor.store(credit, Relaxed);
            account.dip.store(credit, Relaxed);
        }
        if blocks > account.ceiling.load(Relaxed) {
            account.ceiling.store(blocks, Relaxed);
            account.rise.store(blocks, Relaxed);
        }
        Some(result)
    }
}

impl<C> Drop for Visit<'_, C> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.account.busy.store(false, Release);
    }
}
