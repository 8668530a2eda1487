//! The ledger's operations: each takes the lock, and brings the caller's account up to date.

use super::account::{Account, Owner};
use super::books::{Books, Change, Figures, Mark, Verdict};
use super::sync::{AtomicI64, Backoff, Lock};
use core::sync::atomic::Ordering::Relaxed;

/// How often a request waits for credit that is in doubt: about 50 ms in all.
const WAITS_FOR_CREDIT: u32 = 500;

/// A caller without an account passes `None`, and is counted exactly.
pub struct Ledger<C> {
    pub(super) books: Lock<Books<C>>,
    estimate: AtomicI64,
    aside: AtomicI64,
}

impl<C> Ledger<C> {
    pub const fn from_parts(books: Lock<Books<C>>, estimate: AtomicI64, aside: AtomicI64) -> Self {
        Self { books, estimate, aside }
    }

    /// Runs `work` with the caller's account settled, then lends to it again.
    fn transact<T>(&self, owner: Option<Owner<'_, C>>, work: impl FnOnce(&mut Books<C>) -> T) -> T {
        let mut books = self.books.lock();
        books.update_limit(self.aside());
        if let Some(owner) = owner {
            books.settle(owner.account);
        }
        books.note_peaks();
        let result = work(&mut books);
        books.note_peaks();
        if let Some(owner) = owner {
            books.lend(owner.account);
        }
        self.estimate.store(books.estimate(), Relaxed);
        result
    }

    /// Bytes in use, give or take half a window a thread, without the lock.
    pub fn estimate(&self) -> i64 {
        self.estimate.load(Relaxed)
    }

    /// Bytes in use that are counted like any other, but that the own limit leaves out.
    pub fn aside(&self) -> i64 {
        self.aside.load(Relaxed).max(0)
    }

    /// To be called before such bytes are booked, and after they are freed.
    pub fn set_aside(&self, bytes: i64) {
        self.aside.fetch_add(bytes, Relaxed);
    }

    pub fn note_refusal(&self, request: usize) {
        self.transact(None, |books| {
            books.refusals += 1;
            books.largest_request = books.largest_request.max(request as i64);
        });
    }

    /// Runs `grant` if the hard limit allows the change. Any wait for other threads is outside the lock.
    fn if_approved(&self, owner: Option<Owner<'_, C>>, change: Change, grant: impl Fn(&mut Books<C>)) -> bool {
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

    fn enter(books: &mut Books<C>, owner: Option<Owner<'_, C>>, bytes: i64, blocks: i64) {
        books.granted += bytes;
        books.blocks += blocks;
        if let Some(owner) = owner {
            owner.account.growth.update(|growth| growth + bytes);
        }
    }

    /// Books a change, unless the hard limit forbids it. One that frees always succeeds.
    pub fn book(&self, owner: Option<Owner<'_, C>>, change: Change) -> bool {
        self.if_approved(owner, change, |books| Self::enter(books, owner, change.bytes, change.blocks))
    }

    /// Changes the bytes in use, whatever the limit.
    pub fn correct(&self, bytes: i64) {
        self.transact(None, |books| Self::enter(books, None, bytes, 0));
    }

    /// The bytes that the thread has allocated, less those that it has freed.
    pub fn growth_of(&self, owner: Owner<'_, C>) -> i64 {
        self.transact(Some(owner), |_| owner.account.growth.get())
    }

    /// Holds room for a change while `work` runs outside the lock. If it succeeds, it also says how many
    /// bytes to book, since a program's own allocator may give more than it promised.
    pub fn attempt<T>(
        &self,
        owner: Option<Owner<'_, C>>,
        change: Change,
        work: impl FnOnce() -> Option<(T, i64)>,
    ) -> Option<T> {
        let held = change.bytes.max(0);
        let reserve = |books: &mut Books<C>, bytes: i64| {
            books.granted += bytes;
            books.reserved += bytes;
        };
        if !self.if_approved(owner, change, |books| reserve(books, held)) {
            return None;
        }
        let outcome = work();
        self.transact(owner, |books| {
            reserve(books, -held);
            let (result, bytes) = outcome?;
            Self::enter(books, owner, bytes, change.blocks);
            Some(result)
        })
    }

    /// Reads the figures, then lowers the mark to `reset` to the current value.
    pub fn figures(&self, reset: Option<Mark>) -> Figures {
        let Some(mark) = reset else { return self.books.lock().figures() };
        self.transact(None, |books| {
            books.recall_all();
            let figures = books.figures();
            match mark {
                Mark::Bytes => books.peak_bytes = figures.bytes,
                Mark::Blocks => books.peak_blocks = figures.blocks,
                Mark::Request => books.largest_request = 0,
            }
            figures
        })
    }

    /// Sets the limit on all bytes, and the own limit, on those not set aside. They take hold at once, also
    /// on threads that have credit. 0 is no limit.
    pub fn set_hard_limits(&self, all: i64, own: i64) {
        self.transact(None, |books| {
            if [all, own] != [0; 2] && [all, own] != books.limits {
                books.recall();
            }
            books.limits = [all, own];
            books.update_limit(self.aside());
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
    pub unsafe fn drop_other_threads(&self, owner: Option<Owner<'_, C>>, mut dispose: impl FnMut(*const Account<C>)) {
        self.transact(None, |books| {
            books.granted -= core::mem::take(&mut books.reserved);
            let is_other = |account: &&Account<C>| owner.is_none_or(|own| !core::ptr::eq(own.account, *account));
            loop {
                let Some(account) = books.accounts().find(is_other).map(core::ptr::from_ref) else { break };
                // SAFETY: listed, settled by `hold_for_fork`, and without a thread to reopen it.
                unsafe { books.unlink(&*account) };
                dispose(account);
            }
        });
    }
}
