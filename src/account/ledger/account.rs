//! One thread's credit, and the gate that lets another thread take it away.
//!
//! The owner raises `busy`, then reads the gate. A recall shuts the gate, then reads `busy`.
//! The barrier between the two steps on each side means at least one sees the other, so the owner's side
//! needs no atomic read-modify-write. Only the owner reopens the gate, under the books' lock.
//!
//! Credit is for one domain of the ledger at a time. Each domain has a gate, and only that one's is open, so the fast paths
//! need no other test for a thread that turns to another SQLite.
//!
//! Where the light side of the barrier does not suffice, the gate that the fast paths read is never opened.
//! The slow paths then find it shut, pay for a fence, and go by a second copy.

use super::domain::{DOMAINS, Domain};
use super::sync::{AtomicBool, AtomicI64, UnsafeCell, barrier};
use core::cell::Cell;
use core::marker::PhantomData;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The most credit that one thread holds, and the largest request that it can make on credit.
pub const WINDOW: i64 = 64 << 10;
/// The most blocks that [`Loan::ceiling`] may allow.
pub const MAX_CEILING: i64 = 1 << 24;
/// Stands for "none" in [`Balance::dip`].
pub const NO_DIP: i64 = i64::MAX;

/// Bytes above blocks in one word, so that one addition changes both. Too few bytes make the word
/// negative, and too few blocks its low half.
#[inline(always)]
const fn pack(bytes: i64, blocks: i64) -> i64 {
    (bytes << 32) + blocks
}

/// Both are 0 when it is shut.
struct Gate {
    /// The bound on `spare`.
    spare_window: AtomicI64,
    /// The largest request that is no new record.
    largest: AtomicI64,
}

/// `C` is whatever else the thread keeps behind the same gate.
#[repr(C)]
pub struct Account<C> {
    payload: UnsafeCell<C>,
    busy: AtomicBool,
    /// The credit above `floor`, and the blocks below `ceiling`. Going past either is a new peak.
    spare: AtomicI64,
    gates: [Gate; DOMAINS],
    floor: AtomicI64,
    ceiling: AtomicI64,
    /// The last such peaks.
    dip: AtomicI64,
    rise: AtomicI64,
    /// The gate again, for those who come after a fence.
    fenced_window: AtomicI64,
    /// The largest request that a slow path may make on credit.
    largest_slow: AtomicI64,
    /// The part of the last loan. Only the owner changes it, under the books' lock.
    pub(super) domain: Cell<Domain>,
    /// The rest is guarded by that lock.
    pub(super) lent_window: Cell<i64>,
    /// The bytes that its thread has allocated less those that it has freed, as of the last settling.
    pub(super) growth: Cell<i64>,
    /// Which of the books' two lists it is in.
    pub(super) is_dormant: Cell<bool>,
    pub(super) previous: Cell<Option<NonNull<Self>>>,
    pub(super) next: Cell<Option<NonNull<Self>>>,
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
    pub domain: Domain,
    pub window: i64,
    pub largest: i64,
    pub largest_fast: i64,
    pub credit: i64,
    pub floor: i64,
    pub ceiling: i64,
}

impl<C> Account<C> {
    pub fn new(payload: C) -> Self {
        let zero = || AtomicI64::new(0);
        Self {
            busy: AtomicBool::new(false),
            spare: zero(),
            gates: core::array::from_fn(|_| Gate { spare_window: zero(), largest: zero() }),
            floor: zero(),
            ceiling: zero(),
            dip: AtomicI64::new(NO_DIP),
            rise: zero(),
            fenced_window: zero(),
            largest_slow: zero(),
            domain: Cell::new(Domain::STANDALONE),
            lent_window: Cell::new(0),
            growth: Cell::new(0),
            is_dormant: Cell::new(true),
            previous: Cell::new(None),
            next: Cell::new(None),
            payload: UnsafeCell::new(payload),
        }
    }

    /// Exact unless the owner is in a visit.
    #[inline]
    pub(super) fn balance(&self) -> Balance {
        let spare = self.spare.load(Relaxed);
        let credit = self.floor.load(Relaxed) + (spare >> 32);
        let blocks = self.ceiling.load(Relaxed) - i64::from(spare as u32);
        Balance { credit, blocks, dip: self.dip.load(Relaxed), rise: self.rise.load(Relaxed) }
    }

    pub(super) fn shut(&self) {
        let gate = &self.gates[self.domain.get().index()];
        gate.spare_window.store(0, Relaxed);
        gate.largest.store(0, Relaxed);
        self.fenced_window.store(0, Relaxed);
    }

    /// After `shut` and the heavy barrier: whether the last visit that got through is over.
    pub(super) fn is_idle(&self) -> bool {
        !self.busy.load(Acquire)
    }

    /// For a shut account with no visit under way.
    pub(super) fn clear(&self) {
        self.lent_window.set(0);
        self.spare.store(0, Relaxed);
        self.floor.store(0, Relaxed);
        self.ceiling.store(0, Relaxed);
        self.dip.store(NO_DIP, Relaxed);
        self.rise.store(0, Relaxed);
    }

    /// For the owner, on a cleared account.
    pub(super) fn reopen(&self, loan: Loan) {
        self.domain.set(loan.domain);
        self.lent_window.set(loan.window);
        self.spare.store(pack(loan.credit - loan.floor, loan.ceiling), Relaxed);
        self.floor.store(loan.floor, Relaxed);
        self.ceiling.store(loan.ceiling, Relaxed);
        // The floor only sinks from here, so credit stays within the window.
        let (window, largest) = (pack(loan.window - loan.floor, 0), loan.largest.min(WINDOW));
        self.fenced_window.store(window, Relaxed);
        self.largest_slow.store(largest, Relaxed);
        if barrier::light_suffices() {
            let gate = &self.gates[loan.domain.index()];
            gate.spare_window.store(window, Relaxed);
            gate.largest.store(largest.min(loan.largest_fast), Relaxed);
        }
    }

    /// # Safety
    /// The caller is in a visit; or it holds the books' lock, and the account is recalled.
    #[inline(always)]
    pub(super) unsafe fn with_payload<T>(&self, access: impl FnOnce(&mut C) -> T) -> T {
        // SAFETY: those two cases exclude each other.
        self.payload.with_mut(|payload| access(unsafe { &mut *payload }))
    }
}

/// The right of one thread to use an account, for a call in one domain.
pub struct AccountRef<'a, C> {
    pub(super) account: &'a Account<C>,
    pub(super) domain: Domain,
    not_send: PhantomData<*mut ()>,
}

impl<C> Clone for AccountRef<'_, C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<C> Copy for AccountRef<'_, C> {}

impl<'a, C> AccountRef<'a, C> {
    /// # Safety
    /// Only this thread makes owners of the account, which has joined the one ledger it is used with.
    /// While a visit lasts, the thread starts no other and does not call that ledger.
    #[inline(always)]
    pub unsafe fn new(account: &'a Account<C>, domain: Domain) -> Self {
        Self { account, domain, not_send: PhantomData }
    }

    #[inline(always)]
    fn gate(self) -> &'a Gate {
        &self.account.gates[self.domain.index()]
    }

    #[inline(always)]
    fn knock(self) -> Guard<'a, C> {
        self.account.busy.store(true, Relaxed);
        barrier::light();
        Guard(self)
    }

    /// Whether the thread is in a visit, as a signal handler may find it.
    pub fn is_inside(self) -> bool {
        self.account.busy.load(Relaxed)
    }

    /// Enters, unless the gate is shut.
    #[inline(always)]
    pub fn enter(self) -> Option<Guard<'a, C>> {
        Some(self.knock()).filter(|_| self.gate().spare_window.load(Relaxed) > 0 || self.is_open_after_fence())
    }

    #[inline(always)]
    fn is_open_after_fence(self) -> bool {
        core::hint::cold_path();
        barrier::full();
        self.account.fenced_window.load(Relaxed) > 0 && self.account.domain.get() == self.domain
    }

    /// As [`enter_for`](Self::enter_for), for slow paths: it also gets in where that takes a fence.
    #[inline(always)]
    pub fn enter_slowly_for(self, request: usize) -> Option<Guard<'a, C>> {
        let guard = self.enter()?;
        (request.wrapping_sub(1) < self.account.largest_slow.load(Relaxed) as usize).then_some(guard)
    }

    /// Enters, unless the gate is shut or `request` is 0, above [`WINDOW`] or the largest so far.
    #[inline(always)]
    pub fn enter_for(self, request: usize) -> Option<Guard<'a, C>> {
        Some(self.knock()).filter(|_| request.wrapping_sub(1) < self.gate().largest.load(Relaxed) as usize)
    }

    /// Frees a block of `bytes` on credit, if the window has room and `free` returns true.
    #[inline(always)]
    pub fn try_refund(self, bytes: usize, free: impl FnOnce(&mut C) -> bool) -> bool {
        let mut guard = self.knock();
        let spare = self.account.spare.load(Relaxed).wrapping_add(pack(bytes as i64, 1));
        // Unsigned, so that this fails when the gate is shut, even for a size that is garbage.
        let done = (spare as u64) < self.gate().spare_window.load(Relaxed) as u64 && guard.with_payload(free);
        if done {
            self.account.spare.store(spare, Relaxed);
        }
        done
    }
}

/// The owner is inside, and a recall passes the account by until this is dropped.
pub struct Guard<'a, C>(AccountRef<'a, C>);

impl<C> Guard<'_, C> {
    #[inline(always)]
    pub fn with_payload<T>(&mut self, access: impl FnOnce(&mut C) -> T) -> T {
        // SAFETY: this file uses a visit, or hands it out, only once it found the gate open.
        unsafe { self.0.account.with_payload(access) }
    }

    /// Allocates a block of `bytes` on credit, if that sets no peak and `allocate` succeeds.
    #[inline(always)]
    pub fn try_spend<T>(&mut self, bytes: usize, allocate: impl FnOnce(&mut C) -> Option<T>) -> Option<T> {
        let spare = self.0.account.spare.load(Relaxed) - pack(bytes as i64, 1);
        if spare < 0 || (spare as i32) < 0 {
            core::hint::cold_path();
            return None;
        }
        let block = self.with_payload(allocate)?;
        self.0.account.spare.store(spare, Relaxed);
        Some(block)
    }

    /// Grows or shrinks a block by `bytes` on credit, if that sets no peak and `resize` succeeds.
    #[inline(always)]
    pub fn try_resize<T>(&mut self, bytes: i64, resize: impl FnOnce(&mut C) -> Option<T>) -> Option<T> {
        let spare = self.0.account.spare.load(Relaxed) - pack(bytes, 0);
        if spare as u64 >= self.0.gate().spare_window.load(Relaxed) as u64 {
            return None;
        }
        let block = self.with_payload(resize)?;
        self.0.account.spare.store(spare, Relaxed);
        Some(block)
    }

    /// Books a change of either sign on credit, if it fits the window and `work` succeeds.
    #[inline(always)]
    pub fn try_charge<T>(&mut self, bytes: i64, blocks: i64, work: impl FnOnce(&mut C) -> Option<T>) -> Option<T> {
        let account = self.0.account;
        let before = account.balance();
        let (credit, blocks) = (before.credit - bytes, before.blocks + blocks);
        let (mut floor, mut ceiling) = (account.floor.load(Relaxed), account.ceiling.load(Relaxed));
        let fits = credit >= 0 && credit - floor < account.fenced_window.load(Relaxed) >> 32;
        // A count that drifts for ever is settled before it can overflow its half.
        if !fits || ceiling - blocks > 2 * MAX_CEILING {
            return None;
        }
        let result = self.with_payload(work)?;
        if credit < floor {
            floor = credit;
            account.floor.store(credit, Relaxed);
            account.dip.store(credit, Relaxed);
        }
        if blocks > ceiling {
            ceiling = blocks;
            account.ceiling.store(blocks, Relaxed);
            account.rise.store(blocks, Relaxed);
        }
        account.spare.store(pack(credit - floor, ceiling - blocks), Relaxed);
        Some(result)
    }
}

impl<C> Drop for Guard<'_, C> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.account.busy.store(false, Release);
    }
}
