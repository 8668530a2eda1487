//! One thread's credit, under a biased lock that lets another thread recall it.
//!
//! The account's thread raises `busy`, then reads the bias. A recall revokes the bias, then reads `busy`. The barrier
//! between the two steps on each side means that at least one sees the other, so the thread needs no atomic
//! read-modify-write. Only that thread grants itself the bias again, under the ledger's lock.
//!
//! The bias is folded into comparisons that the fast paths make anyway. Credit is for one domain at a time, and only
//! that domain's bias is granted, so they need no other test for a thread that turns to another SQLite either.
//!
//! Where the light side of the barrier does not suffice, the bias that the fast paths read is never granted.
//! The slow paths then pay for a fence, and go by a second copy.

use super::central::ListedAccount;
use super::domain::{DOMAINS, Domain};
use super::sync::{AtomicBool, AtomicI64, UnsafeCell, barrier};
use crate::util::list::Links;
use core::cell::Cell;
use core::marker::PhantomData;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The most credit that one thread holds, and the largest request that it can make on credit.
pub const WINDOW: i64 = 64 << 10;
/// The most blocks that [`Grant::block_ceiling`] may allow.
pub const MAX_CEILING: i64 = 1 << 24;
/// Stands for "none" in [`Balance::lowest_credit`].
pub const NO_PEAK: i64 = i64::MAX;

/// Bytes above blocks in one word, so that one addition changes both. Too few bytes make the word
/// negative, and too few blocks its low half.
#[inline(always)]
const fn pack(bytes: i64, blocks: i64) -> i64 {
    (bytes << 32) + blocks
}

/// Both are 0 while it is revoked.
struct Bias {
    /// The bound on `spare`.
    spare_window: AtomicI64,
    /// The largest request that is no new record.
    largest: AtomicI64,
}

/// `C` is the thread's cache, which is under the same lock.
#[repr(C)]
pub struct Account<C> {
    cache: UnsafeCell<C>,
    busy: AtomicBool,
    /// The credit above `credit_floor`, and the blocks below `block_ceiling`. Going past either is a new peak.
    spare: AtomicI64,
    biases: [Bias; DOMAINS],
    credit_floor: AtomicI64,
    block_ceiling: AtomicI64,
    /// The last such peaks.
    lowest_credit: AtomicI64,
    most_blocks: AtomicI64,
    /// The bias again, for those who come after a fence.
    fenced_window: AtomicI64,
    /// The largest request that a slow path may make on credit.
    largest_slow: AtomicI64,
    /// The domain of the last grant. Only its thread changes it, under the ledger's lock.
    pub(super) domain: Cell<Domain>,
    /// The rest is guarded by that lock.
    pub(super) window: Cell<i64>,
    /// The bytes that its thread has allocated less those that it has freed, as of the last settling.
    pub(super) growth: Cell<i64>,
    /// Which of the ledger's two lists it is in.
    pub(super) is_dormant: Cell<bool>,
    pub(super) links: Links<ListedAccount<C>>,
}

/// What an account did since it was last settled.
pub struct Balance {
    pub credit: i64,
    pub blocks: i64,
    /// The least credit it had, if that may have been a peak.
    pub lowest_credit: i64,
    /// The most blocks it had, if that may have been a peak, or else 0.
    pub most_blocks: i64,
}

/// The credit that an account is given, and the peaks below which it need not report.
pub struct Grant {
    pub domain: Domain,
    pub window: i64,
    pub largest: i64,
    pub largest_fast: i64,
    pub credit: i64,
    pub credit_floor: i64,
    pub block_ceiling: i64,
}

impl<C> Account<C> {
    pub fn new(cache: C) -> Self {
        let zero = || AtomicI64::new(0);
        Self {
            busy: AtomicBool::new(false),
            spare: zero(),
            biases: core::array::from_fn(|_| Bias { spare_window: zero(), largest: zero() }),
            credit_floor: zero(),
            block_ceiling: zero(),
            lowest_credit: AtomicI64::new(NO_PEAK),
            most_blocks: zero(),
            fenced_window: zero(),
            largest_slow: zero(),
            domain: Cell::new(Domain::STANDALONE),
            window: Cell::new(0),
            growth: Cell::new(0),
            is_dormant: Cell::new(true),
            links: Links::none(),
            cache: UnsafeCell::new(cache),
        }
    }

    /// Exact unless its thread is inside.
    #[inline]
    pub(super) fn balance(&self) -> Balance {
        let spare = self.spare.load(Relaxed);
        let credit = self.credit_floor.load(Relaxed) + (spare >> 32);
        let blocks = self.block_ceiling.load(Relaxed) - i64::from(spare as u32);
        Balance {
            credit,
            blocks,
            lowest_credit: self.lowest_credit.load(Relaxed),
            most_blocks: self.most_blocks.load(Relaxed),
        }
    }

    pub(super) fn revoke(&self) {
        let bias = &self.biases[self.domain.get().index()];
        bias.spare_window.store(0, Relaxed);
        bias.largest.store(0, Relaxed);
        self.fenced_window.store(0, Relaxed);
    }

    /// After `revoke` and the heavy barrier: whether its thread has left.
    pub(super) fn is_idle(&self) -> bool {
        !self.busy.load(Acquire)
    }

    /// For an account that is revoked and idle.
    pub(super) fn clear(&self) {
        debug_assert!(self.fenced_window.load(Relaxed) == 0);
        self.window.set(0);
        self.spare.store(0, Relaxed);
        self.credit_floor.store(0, Relaxed);
        self.block_ceiling.store(0, Relaxed);
        self.lowest_credit.store(NO_PEAK, Relaxed);
        self.most_blocks.store(0, Relaxed);
    }

    /// For its thread, on a cleared account.
    pub(super) fn grant(&self, grant: Grant) {
        debug_assert!(self.window.get() == 0 && grant.window <= WINDOW);
        debug_assert!(
            (0..=grant.credit).contains(&grant.credit_floor) && (0..=MAX_CEILING).contains(&grant.block_ceiling)
        );
        self.domain.set(grant.domain);
        self.window.set(grant.window);
        self.spare.store(pack(grant.credit - grant.credit_floor, grant.block_ceiling), Relaxed);
        self.credit_floor.store(grant.credit_floor, Relaxed);
        self.block_ceiling.store(grant.block_ceiling, Relaxed);
        // The floor only sinks from here, so credit stays within the window.
        let (window, largest) = (pack(grant.window - grant.credit_floor, 0), grant.largest.min(WINDOW));
        self.fenced_window.store(window, Relaxed);
        self.largest_slow.store(largest, Relaxed);
        if barrier::light_suffices() {
            let bias = &self.biases[grant.domain.index()];
            bias.spare_window.store(window, Relaxed);
            bias.largest.store(largest.min(grant.largest_fast), Relaxed);
        }
    }

    /// # Safety
    /// The caller has a guard; or it holds the ledger's lock, and the account is recalled.
    #[inline(always)]
    pub(super) unsafe fn with_cache<T>(&self, access: impl FnOnce(&mut C) -> T) -> T {
        // SAFETY: those two cases exclude each other.
        self.cache.with_mut(|cache| access(unsafe { &mut *cache }))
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
    /// Only this thread refers to the account, which has joined the one ledger it is used with.
    /// While it has a guard, the thread takes no other and does not call that ledger.
    #[inline(always)]
    pub unsafe fn new(account: &'a Account<C>, domain: Domain) -> Self {
        Self { account, domain, not_send: PhantomData }
    }

    #[inline(always)]
    fn bias(self) -> &'a Bias {
        &self.account.biases[self.domain.index()]
    }

    #[inline(always)]
    fn mark_busy(self) -> Guard<'a, C> {
        debug_assert!(!self.is_inside(), "an account was entered twice");
        self.account.busy.store(true, Relaxed);
        barrier::light();
        Guard(self)
    }

    /// Whether the thread is inside, as a signal handler may find it.
    pub fn is_inside(self) -> bool {
        self.account.busy.load(Relaxed)
    }

    /// Enters, unless the bias is revoked.
    #[inline(always)]
    pub fn enter(self) -> Option<Guard<'a, C>> {
        Some(self.mark_busy()).filter(|_| self.bias().spare_window.load(Relaxed) > 0 || self.is_open_after_fence())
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

    /// Enters, unless the bias is revoked or `request` is 0, above [`WINDOW`] or the largest so far.
    #[inline(always)]
    pub fn enter_for(self, request: usize) -> Option<Guard<'a, C>> {
        Some(self.mark_busy()).filter(|_| request.wrapping_sub(1) < self.bias().largest.load(Relaxed) as usize)
    }

    /// Frees a block of `bytes` on credit, if the window has room and `free` returns true.
    #[inline(always)]
    pub fn try_refund(self, bytes: usize, free: impl FnOnce(&mut C) -> bool) -> bool {
        let mut guard = self.mark_busy();
        let spare = self.account.spare.load(Relaxed).wrapping_add(pack(bytes as i64, 1));
        // Unsigned, so that this fails when the bias is revoked, even for a size that is garbage.
        let done = (spare as u64) < self.bias().spare_window.load(Relaxed) as u64 && guard.with_cache(free);
        if done {
            self.account.spare.store(spare, Relaxed);
        }
        done
    }
}

/// The thread is inside, and a recall passes the account by until this is dropped.
pub struct Guard<'a, C>(AccountRef<'a, C>);

impl<C> Guard<'_, C> {
    #[inline(always)]
    pub fn with_cache<T>(&mut self, access: impl FnOnce(&mut C) -> T) -> T {
        // SAFETY: this file uses a guard, or hands it out, only once it found the bias granted.
        unsafe { self.0.account.with_cache(access) }
    }

    /// Allocates a block of `bytes` on credit, if that sets no peak and `allocate` succeeds.
    #[inline(always)]
    pub fn try_spend<T>(&mut self, bytes: usize, allocate: impl FnOnce(&mut C) -> Option<T>) -> Option<T> {
        let spare = self.0.account.spare.load(Relaxed) - pack(bytes as i64, 1);
        if spare < 0 || (spare as i32) < 0 {
            core::hint::cold_path();
            return None;
        }
        let block = self.with_cache(allocate)?;
        self.0.account.spare.store(spare, Relaxed);
        Some(block)
    }

    /// Grows or shrinks a block by `bytes` on credit, if that sets no peak and `resize` succeeds.
    #[inline(always)]
    pub fn try_resize<T>(&mut self, bytes: i64, resize: impl FnOnce(&mut C) -> Option<T>) -> Option<T> {
        let spare = self.0.account.spare.load(Relaxed) - pack(bytes, 0);
        if spare as u64 >= self.0.bias().spare_window.load(Relaxed) as u64 {
            return None;
        }
        let block = self.with_cache(resize)?;
        self.0.account.spare.store(spare, Relaxed);
        Some(block)
    }

    /// Charges a change of either sign on credit, if it fits the window and `work` succeeds.
    #[inline(always)]
    pub fn try_charge<T>(&mut self, bytes: i64, blocks: i64, work: impl FnOnce(&mut C) -> Option<T>) -> Option<T> {
        let account = self.0.account;
        let before = account.balance();
        let (credit, blocks) = (before.credit - bytes, before.blocks + blocks);
        let (mut credit_floor, mut block_ceiling) =
            (account.credit_floor.load(Relaxed), account.block_ceiling.load(Relaxed));
        let fits = credit >= 0 && credit - credit_floor < account.fenced_window.load(Relaxed) >> 32;
        // A count that drifts for ever is settled before it can overflow its half.
        if !fits || block_ceiling - blocks > 2 * MAX_CEILING {
            return None;
        }
        let result = self.with_cache(work)?;
        if credit < credit_floor {
            credit_floor = credit;
            account.credit_floor.store(credit, Relaxed);
            account.lowest_credit.store(credit, Relaxed);
        }
        if blocks > block_ceiling {
            block_ceiling = blocks;
            account.block_ceiling.store(blocks, Relaxed);
            account.most_blocks.store(blocks, Relaxed);
        }
        account.spare.store(pack(credit - credit_floor, block_ceiling - blocks), Relaxed);
        Some(result)
    }
}

impl<C> Drop for Guard<'_, C> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.account.busy.store(false, Release);
    }
}
