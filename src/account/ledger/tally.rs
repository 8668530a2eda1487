//! The ledger's operations: each takes the lock, and brings the caller's account up to date.

use super::account::{Account, AccountRef};
use super::books::{Books, Change, Verdict};
use super::domain::{DOMAINS, Domain};
use super::sync::{AtomicI64, Backoff, Lock};
use super::totals::{Figures, Mark, Totals};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

/// How often a request waits for credit that is in doubt: about 50 ms in all.
const WAITS_FOR_CREDIT: u32 = 500;

/// A caller without an account passes `None`, and is counted exactly.
pub struct Ledger<C> {
    pub(super) books: Lock<Books<C>>,
    /// Of all memory, and then of each domain.
    estimates: [AtomicI64; 1 + DOMAINS],
}

impl<C> Ledger<C> {
    pub const fn from_parts(books: Lock<Books<C>>, estimates: [AtomicI64; 1 + DOMAINS]) -> Self {
        Self { books, estimates }
    }

    /// Runs `work` with the caller's account settled, then lends to it again.
    fn transact<T>(&self, owner: Option<AccountRef<'_, C>>, work: impl FnOnce(&mut Books<C>) -> T) -> T {
        let mut books = self.books.lock();
        if let Some(owner) = owner {
            books.settle(owner.account);
        }
        books.note_peaks();
        let result = work(&mut books);
        books.note_peaks();
        if let Some(owner) = owner {
            books.lend(owner.account, owner.domain);
        }
        self.publish(&mut books);
        result
    }

    fn publish(&self, books: &mut Books<C>) {
        self.estimates[0].store(books.all.estimate(), Relaxed);
        for domain in books.take_changed() {
            self.estimates[1 + domain.index()].store(books.domains[domain.index()].estimate(), Relaxed);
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
        self.transact(None, |books| {
            for totals in books.totals_of(domain) {
                totals.refusals += 1;
                totals.largest_request = totals.largest_request.max(request as i64);
            }
        });
    }

    /// Runs `grant` if the hard limits allow the change. Any wait for other threads is outside the lock.
    fn if_approved(&self, owner: Option<AccountRef<'_, C>>, change: Change, grant: impl Fn(&mut Books<C>)) -> bool {
        let backoff = Backoff::default();
        for _ in 0..WAITS_FOR_CREDIT {
            let verdict = self.transact(owner, |books| {
                let verdict = books.approve(change);
                if verdict == Verdict::Fits {
                    grant(books);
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

    fn enter(books: &mut Books<C>, owner: Option<AccountRef<'_, C>>, change: Change) {
        for totals in books.totals_of(change.domain) {
            totals.granted += change.bytes;
            totals.blocks += change.blocks;
        }
        if let Some(owner) = owner {
            owner.account.growth.update(|growth| growth + change.bytes);
        }
    }

    /// Books a change, unless a hard limit forbids it. One that frees always succeeds.
    pub fn charge(&self, owner: Option<AccountRef<'_, C>>, change: Change) -> bool {
        self.if_approved(owner, change, |books| Self::enter(books, owner, change))
    }

    /// Changes the bytes in use, whatever the limits.
    pub fn correct(&self, domain: Domain, bytes: i64) {
        self.transact(None, |books| Self::enter(books, None, Change { domain, bytes, blocks: 0, request: 0 }));
    }

    /// For a SQLite that is gone. What it leaked stays in the figures of all, but is no part of the next one's.
    #[cfg_attr(not(feature = "interpose"), allow(dead_code, reason = "only the C libraries hear of unloading"))]
    pub fn forget(&self, domain: Domain) {
        self.transact(None, |books| {
            books.recall_all();
            let [_, own] = books.totals_of(domain);
            *own = Totals { was_asked: own.was_asked, ..Totals::NONE };
        });
    }

    /// The bytes that the thread has allocated, less those that it has freed.
    pub fn growth_of(&self, owner: AccountRef<'_, C>) -> i64 {
        self.transact(Some(owner), |_| owner.account.growth.get())
    }

    /// Holds room for a change while `work` runs outside the lock. If it succeeds, it also says how many
    /// bytes to book, since a program's own allocator may give more than it promised.
    pub fn attempt<T>(
        &self,
        owner: Option<AccountRef<'_, C>>,
        change: Change,
        work: impl FnOnce() -> Option<(T, i64)>,
    ) -> Option<T> {
        let held = change.bytes.max(0);
        let reserve = |books: &mut Books<C>, bytes: i64| {
            for totals in books.totals_of(change.domain) {
                totals.granted += bytes;
                totals.reserved += bytes;
            }
        };
        if !self.if_approved(owner, change, |books| reserve(books, held)) {
            return None;
        }
        let outcome = work();
        self.transact(owner, |books| {
            reserve(books, -held);
            let (result, bytes) = outcome?;
            Self::enter(books, owner, Change { bytes, ..change });
            Some(result)
        })
    }

    /// Of one domain, or of all. Over many calls, idle threads add nothing to its cost. The caller is in no visit.
    #[inline]
    pub fn figures(&self, domain: Option<Domain>) -> Figures {
        let mut books = self.books.lock();
        if books.is_recall_worthwhile() {
            self.spare_later_reads(&mut books);
        }
        books.figures(domain)
    }

    #[cold]
    fn spare_later_reads(&self, books: &mut Books<C>) {
        books.recall();
        self.publish(books);
    }

    /// Reads the figures, then lowers a mark to the current value: that of all memory, and of one domain or of each.
    pub fn reset(&self, domain: Option<Domain>, mark: Mark) -> Figures {
        self.transact(None, |books| {
            books.recall_all();
            let figures = books.figures(domain);
            books.all.reset(mark);
            for each in Domain::all().filter(|&each| domain.is_none_or(|domain| domain == each)) {
                books.domains[each.index()].reset(mark);
            }
            figures
        })
    }

    /// Sets the limit on one domain, or on all. It takes hold at once, also on threads that have credit. 0 is no limit.
    pub fn set_hard_limit(&self, domain: Option<Domain>, limit: i64) {
        self.transact(None, |books| {
            let totals = domain.map_or(&mut books.all, |domain| &mut books.domains[domain.index()]);
            if core::mem::replace(&mut totals.hard_limit, limit) != limit && limit != 0 {
                books.recall();
            }
        });
    }

    /// While frozen, every call comes to the books.
    pub fn set_frozen(&self, frozen: bool) {
        self.transact(None, |books| {
            books.recall_all();
            books.frozen = frozen;
        });
    }

    /// Takes credit back, and gives `access` the payload of each account whose thread is in no visit.
    pub fn recall(&self, access: impl FnMut(&mut C)) {
        self.transact(None, |books| {
            books.recall();
            Self::access_settled(books, access);
        });
    }

    /// The same for each account that has had no credit since the last recall.
    pub fn recall_idle(&self, access: impl FnMut(&mut C)) {
        self.transact(None, |books| {
            Self::access_settled(books, access);
            books.recall();
        });
    }

    fn access_settled(books: &mut Books<C>, mut access: impl FnMut(&mut C)) {
        for account in books.accounts().filter(|account| account.lent_window.get() == 0) {
            // SAFETY: the lock is held, and an account without a window is recalled.
            unsafe { account.with_payload(&mut access) };
        }
    }

    /// Has each request above a size leave the fast path from now on. The size is asked for under the lock.
    pub fn slow_down_above(&self, size: impl FnOnce() -> i64) {
        self.transact(None, |books| {
            let size = size();
            if core::mem::replace(&mut books.largest_fast, size) != size {
                books.recall();
            }
        });
    }

    /// # Safety
    /// `account` is new, and stays where it is until it leaves.
    pub unsafe fn join(&self, account: &Account<C>) {
        // SAFETY: the caller's promise.
        unsafe { self.books.lock().link(account) }
    }

    /// # Safety
    /// `account` joined this ledger, is in no visit, and is not used with it again.
    pub unsafe fn leave(&self, account: &Account<C>) {
        self.transact(None, |books| {
            books.settle(account);
            // SAFETY: linked by `join`, and just settled.
            unsafe { books.unlink(account) }
        });
    }

    /// Stops every visit and keeps the lock, so that `fork` copies no half-made change.
    pub fn hold_for_fork(&self) {
        let mut books = self.books.lock();
        books.recall_all();
        core::mem::forget(books);
    }

    /// In a forked child: drops what the threads that did not come along had reserved, and unlinks their
    /// accounts. Each is passed to `dispose`, which must not call the ledger.
    ///
    /// # Safety
    /// The caller is the process's only thread, and the parent held the ledger for the fork.
    pub unsafe fn drop_other_threads(
        &self,
        owner: Option<AccountRef<'_, C>>,
        mut dispose: impl FnMut(NonNull<Account<C>>),
    ) {
        self.transact(None, |books| {
            for domain in Domain::all() {
                for totals in books.totals_of(domain) {
                    totals.granted -= core::mem::take(&mut totals.reserved);
                }
            }
            let is_other = |account: &&Account<C>| owner.is_none_or(|own| !core::ptr::eq(own.account, *account));
            loop {
                let Some(account) = books.accounts().find(is_other).map(NonNull::from) else { break };
                // SAFETY: listed, settled by `hold_for_fork`, and without a thread to reopen it.
                unsafe { books.unlink(account.as_ref()) };
                dispose(account);
            }
        });
    }
}
