//! The ledger's operations: each takes the lock, and brings the caller's account up to date.

use super::account::{Account, AccountRef};
use super::central::{Central, Change, Verdict};
use super::domain::{DOMAINS, Domain};
use super::sync::{AtomicI64, Backoff, Lock};
use super::totals::{Figures, Mark, Totals};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

/// How often a request waits for credit that is in doubt: about 50 ms in all.
const WAITS_FOR_CREDIT: u32 = 500;

/// A caller without an account passes `None`, and is counted exactly.
pub struct Ledger<C> {
    pub(super) central: Lock<Central<C>>,
    /// Of all memory, and then of each domain.
    estimates: [AtomicI64; 1 + DOMAINS],
}

impl<C> Ledger<C> {
    pub const fn with_lock(central: Lock<Central<C>>, estimates: [AtomicI64; 1 + DOMAINS]) -> Self {
        Self { central, estimates }
    }

    /// Runs `work` with the caller's account settled, then gives it credit again.
    fn transact<T>(&self, caller: Option<AccountRef<'_, C>>, work: impl FnOnce(&mut Central<C>) -> T) -> T {
        debug_assert!(caller.is_none_or(|caller| !caller.is_inside()), "a recall would wait for the caller");
        let mut central = self.central.lock();
        if let Some(caller) = caller {
            central.settle(caller.account);
        }
        central.note_peaks();
        let result = work(&mut central);
        central.note_peaks();
        if let Some(caller) = caller {
            central.grant_credit(caller.account, caller.domain);
        }
        self.publish(&mut central);
        result
    }

    fn publish(&self, central: &mut Central<C>) {
        self.estimates[0].store(central.all.estimate(), Relaxed);
        for domain in central.take_changed() {
            self.estimates[1 + domain.index()].store(central.domains[domain.index()].estimate(), Relaxed);
        }
    }

    /// Bytes in use, give or take half a window a thread, without the lock.
    pub fn estimate(&self) -> i64 {
        self.estimates[0].load(Relaxed)
    }

    pub fn estimate_of(&self, domain: Domain) -> i64 {
        self.estimates[1 + domain.index()].load(Relaxed)
    }

    pub fn note_refusal(&self, domain: Domain, request: usize) {
        self.transact(None, |central| {
            for totals in central.totals_of(domain) {
                totals.refusals += 1;
                totals.largest_request = totals.largest_request.max(request as i64);
            }
        });
    }

    /// Runs `commit` if the hard limits allow the change. Any wait for other threads is outside the lock.
    fn if_approved(&self, caller: Option<AccountRef<'_, C>>, change: Change, commit: impl Fn(&mut Central<C>)) -> bool {
        let backoff = Backoff::default();
        for _ in 0..WAITS_FOR_CREDIT {
            let verdict = self.transact(caller, |central| {
                let verdict = central.approve(change);
                if verdict == Verdict::Fits {
                    commit(central);
                }
                verdict
            });
            if verdict != Verdict::InDoubt {
                return verdict == Verdict::Fits;
            }
            backoff.wait();
        }
        false
    }

    fn apply(central: &mut Central<C>, caller: Option<AccountRef<'_, C>>, change: Change) {
        for totals in central.totals_of(change.domain) {
            totals.committed += change.bytes;
            totals.blocks += change.blocks;
        }
        if let Some(caller) = caller {
            caller.account.growth.update(|growth| growth + change.bytes);
        }
    }

    /// Charges a change, unless a hard limit forbids it. One that frees always succeeds.
    pub fn charge(&self, caller: Option<AccountRef<'_, C>>, change: Change) -> bool {
        self.if_approved(caller, change, |central| Self::apply(central, caller, change))
    }

    /// Changes the bytes in use, whatever the limits.
    pub fn correct(&self, domain: Domain, bytes: i64) {
        self.transact(None, |central| Self::apply(central, None, Change { domain, bytes, blocks: 0, request: 0 }));
    }

    /// For a SQLite that is gone. What it leaked stays in the figures of all, but is no part of the next one's.
    pub fn forget(&self, domain: Domain) {
        self.transact(None, |central| {
            central.recall_all();
            let [_, own] = central.totals_of(domain);
            *own = Totals { was_asked: own.was_asked, ..Totals::NONE };
        });
    }

    /// The bytes that the thread has allocated, less those that it has freed.
    pub fn growth_of(&self, caller: AccountRef<'_, C>) -> i64 {
        self.transact(Some(caller), |_| caller.account.growth.get())
    }

    /// Holds room for a change while `work` runs outside the lock. If it succeeds, it also says how many
    /// bytes to charge, since a program's own allocator may give more than it promised.
    pub fn attempt<T>(
        &self,
        caller: Option<AccountRef<'_, C>>,
        change: Change,
        work: impl FnOnce() -> Option<(T, i64)>,
    ) -> Option<T> {
        let held = change.bytes.max(0);
        let reserve = |central: &mut Central<C>, bytes: i64| {
            for totals in central.totals_of(change.domain) {
                totals.committed += bytes;
                totals.reserved += bytes;
            }
        };
        if !self.if_approved(caller, change, |central| reserve(central, held)) {
            return None;
        }
        let outcome = work();
        self.transact(caller, |central| {
            reserve(central, -held);
            let (result, bytes) = outcome?;
            Self::apply(central, caller, Change { bytes, ..change });
            Some(result)
        })
    }

    /// Of one domain, or of all. Over many calls, idle threads add nothing to its cost. The caller is not inside its account.
    #[inline]
    pub fn figures(&self, domain: Option<Domain>) -> Figures {
        let mut central = self.central.lock();
        if central.is_recall_worthwhile() {
            self.spare_later_reads(&mut central);
        }
        central.figures(domain)
    }

    #[cold]
    fn spare_later_reads(&self, central: &mut Central<C>) {
        central.recall();
        self.publish(central);
    }

    /// Reads the figures, then lowers a mark to the current value: that of all memory, and of one domain or of each.
    pub fn reset(&self, domain: Option<Domain>, mark: Mark) -> Figures {
        self.transact(None, |central| {
            central.recall_all();
            let figures = central.figures(domain);
            central.all.reset(mark);
            for each in Domain::all().filter(|&each| domain.is_none_or(|domain| domain == each)) {
                central.domains[each.index()].reset(mark);
            }
            figures
        })
    }

    /// Sets the limit on one domain, or on all. It takes hold at once, also on threads that have credit. 0 is no limit.
    pub fn set_hard_limit(&self, domain: Option<Domain>, limit: i64) {
        self.transact(None, |central| {
            let totals = domain.map_or(&mut central.all, |domain| &mut central.domains[domain.index()]);
            if core::mem::replace(&mut totals.hard_limit, limit) != limit && limit != 0 {
                central.recall();
            }
        });
    }

    /// While frozen, every call takes the lock.
    pub fn set_frozen(&self, frozen: bool) {
        self.transact(None, |central| {
            central.recall_all();
            central.frozen = frozen;
        });
    }

    /// Takes credit back, and gives `access` the cache of each account whose thread is not inside.
    pub fn recall(&self, access: impl FnMut(&mut C)) {
        self.transact(None, |central| {
            central.recall();
            Self::access_settled(central, access);
        });
    }

    /// The same for each account that has had no credit since the last recall.
    pub fn recall_idle(&self, access: impl FnMut(&mut C)) {
        self.transact(None, |central| {
            Self::access_settled(central, access);
            central.recall();
        });
    }

    fn access_settled(central: &mut Central<C>, mut access: impl FnMut(&mut C)) {
        for account in central.accounts().filter(|account| account.window.get() == 0) {
            // SAFETY: the lock is held, and an account without a window is recalled.
            unsafe { account.with_cache(&mut access) };
        }
    }

    /// Has each request above a size leave the fast path from now on. The size is asked for under the lock.
    pub fn slow_down_above(&self, size: impl FnOnce() -> i64) {
        self.transact(None, |central| {
            let size = size();
            if core::mem::replace(&mut central.largest_fast, size) != size {
                central.recall();
            }
        });
    }

    /// # Safety
    /// `account` is new, and stays where it is until it leaves.
    pub unsafe fn join(&self, account: &Account<C>) {
        // SAFETY: the caller's promise.
        unsafe { self.central.lock().link(account) }
    }

    /// # Safety
    /// `account` joined this ledger, is idle, and is not used with it again.
    pub unsafe fn leave(&self, account: &Account<C>) {
        self.transact(None, |central| {
            central.settle(account);
            // SAFETY: linked by `join`, and just settled.
            unsafe { central.unlink(account) }
        });
    }

    /// Recalls every account and keeps the lock, so that `fork` copies no half-made change.
    pub fn hold_for_fork(&self) {
        let mut central = self.central.lock();
        central.recall_all();
        core::mem::forget(central);
    }

    /// In a forked child: drops what the threads that did not come along had reserved, and unlinks their
    /// accounts. Each is passed to `dispose`, which must not call the ledger.
    ///
    /// # Safety
    /// The caller is the process's only thread, and the parent held the ledger for the fork.
    pub unsafe fn drop_other_threads(
        &self,
        caller: Option<AccountRef<'_, C>>,
        mut dispose: impl FnMut(NonNull<Account<C>>),
    ) {
        self.transact(None, |central| {
            for domain in Domain::all() {
                for totals in central.totals_of(domain) {
                    totals.committed -= core::mem::take(&mut totals.reserved);
                }
            }
            let is_other = |account: &&Account<C>| caller.is_none_or(|own| !core::ptr::eq(own.account, *account));
            loop {
                let Some(account) = central.accounts().find(is_other).map(NonNull::from) else { break };
                // SAFETY: listed, settled by `hold_for_fork`, and without a thread to use it.
                unsafe { central.unlink(account.as_ref()) };
                dispose(account);
            }
        });
    }
}
