//! The central totals, and the accounts that have credit from them. Everything here runs under the ledger's lock.

use super::account::{Account, Grant, MAX_CEILING, WINDOW};
use super::domain::{DOMAINS, Domain};
use super::sync::{Backoff, barrier};
use super::totals::{Figures, Totals};
use crate::util::list::{Linked, Links, List};
use core::iter;
use core::ptr::NonNull;

/// So near the limit that windows would be smaller than this, every call takes the lock.
const MIN_WINDOW: i64 = 2 << 10;
/// Reading this many accounts costs a few times as much as a recall, after which the idle ones need no reading.
const READS_FOR_A_RECALL: usize = 1 << 14;

/// What a call does to the totals.
#[derive(Clone, Copy)]
pub struct Change {
    pub domain: Domain,
    pub bytes: i64,
    pub blocks: i64,
    /// The size asked for, before rounding; 0 for a free.
    pub request: i64,
}

/// What the hard limits say to a change.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Fits,
    TooMuch,
    /// It may fit once the credit is back from threads that were inside their accounts.
    InDoubt,
}

/// An account that has joined the ledger, and so is live and stays where it is.
pub struct ListedAccount<C>(NonNull<Account<C>>);

impl<C> Clone for ListedAccount<C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<C> Copy for ListedAccount<C> {}

impl<C> PartialEq for ListedAccount<C> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<C> Linked for ListedAccount<C> {
    fn links(&self) -> &Links<Self> {
        &self.account().links
    }
}

impl<C> ListedAccount<C> {
    fn account<'a>(self) -> &'a Account<C> {
        // SAFETY: the type's invariant. Accounts leave only under the lock, which this file's callers hold.
        unsafe { self.0.as_ref() }
    }
}

pub struct Central<C> {
    pub all: Totals,
    pub domains: [Totals; DOMAINS],
    /// A bit for each domain whose totals have changed since [`take_changed`](Self::take_changed).
    changed: u32,
    /// The largest request that the fast path may serve.
    pub largest_fast: i64,
    /// While set, no account gets credit.
    pub frozen: bool,
    /// The accounts that may have credit, and those that have had none since a recall.
    active: List<ListedAccount<C>>,
    dormant: List<ListedAccount<C>>,
    /// How many accounts have been read for figures since the last recall, not counting one each time.
    reads: usize,
}

// SAFETY: other threads reach a listed account only as its biased lock allows, and then may use its cache.
unsafe impl<C: Send> Send for Central<C> {}

impl<C> Central<C> {
    pub const fn new() -> Self {
        Self {
            all: Totals::NONE,
            domains: [Totals::NONE; _],
            changed: 0,
            largest_fast: WINDOW,
            frozen: false,
            active: List::EMPTY,
            dormant: List::EMPTY,
            reads: 0,
        }
    }

    /// The two totals that count a call in that domain.
    #[inline]
    pub fn totals_of(&mut self, domain: Domain) -> [&mut Totals; 2] {
        self.changed |= 1 << domain.index();
        [&mut self.all, &mut self.domains[domain.index()]]
    }

    pub fn take_changed(&mut self) -> impl Iterator<Item = Domain> + use<C> {
        domains_in(core::mem::take(&mut self.changed))
    }

    #[inline]
    pub fn note_peaks(&mut self) {
        self.all.note_peaks();
        for domain in domains_in(self.changed) {
            self.domains[domain.index()].note_peaks();
        }
    }

    /// # Safety
    /// `account` is in no ledger, and stays where it is until it is unlinked.
    pub unsafe fn link(&mut self, account: &Account<C>) {
        self.list_for(account).push_first(ListedAccount(account.into()));
    }

    /// # Safety
    /// `account` is linked here, and settled.
    pub unsafe fn unlink(&mut self, account: &Account<C>) {
        debug_assert!(account.window.get() == 0);
        self.list_for(account).remove(ListedAccount(account.into()));
    }

    fn list_for(&mut self, account: &Account<C>) -> &mut List<ListedAccount<C>> {
        if account.is_dormant.get() { &mut self.dormant } else { &mut self.active }
    }

    /// Moves a settled account of this ledger to the other list.
    fn relist(&mut self, account: &Account<C>) {
        // SAFETY: it is linked here, and stays where it is.
        unsafe {
            self.unlink(account);
            account.is_dormant.update(|was| !was);
            self.link(account);
        }
    }

    pub fn accounts(&self) -> impl Iterator<Item = &Account<C>> {
        self.active.iter().chain(self.dormant.iter()).map(ListedAccount::account)
    }

    /// Revokes an account whose thread is not inside, and takes its credit and counts into the totals.
    pub fn settle(&mut self, account: &Account<C>) {
        let (window, balance) = (account.window.get(), account.balance());
        for totals in self.totals_of(account.domain.get()) {
            totals.settle(window, &balance);
        }
        account.growth.update(|growth| growth + window / 2 - balance.credit);
        account.revoke();
        account.clear();
    }

    /// Revokes every account, and settles those that are idle. It waits for none, since a thread may be
    /// stopped inside its own. The caller is not inside its account.
    pub fn recall(&mut self) {
        self.reads = 0;
        if self.all.windows > 0 {
            for account in self.active.iter().map(ListedAccount::account).filter(|account| account.window.get() > 0) {
                account.revoke();
            }
            barrier::heavy();
        }
        self.settle_idle_accounts();
    }

    /// As [`recall`](Self::recall), but it waits until all are settled.
    pub fn recall_all(&mut self) {
        self.recall();
        let backoff = Backoff::default();
        while self.all.windows > 0 {
            backoff.wait();
            self.settle_idle_accounts();
        }
    }

    /// Every account is revoked, and the heavy barrier has been passed since.
    fn settle_idle_accounts(&mut self) {
        for account in self.active.iter().map(ListedAccount::account) {
            if account.window.get() > 0 && account.is_idle() {
                self.settle(account);
            }
            if account.window.get() == 0 {
                self.relist(account);
            }
        }
        self.note_peaks();
    }

    /// Gives the caller's own settled account a fair share of what is left under the limits.
    pub fn grant_credit(&mut self, account: &Account<C>, domain: Domain) {
        let least = |figure: fn(&Totals) -> i64| figure(&self.all).min(figure(&self.domains[domain.index()]));
        let window = match least(Totals::room) {
            i64::MAX => WINDOW,
            room => WINDOW.min(room / (2 * (self.active.len() + self.dormant.len()) as i64)) & !1,
        };
        if self.frozen || window < MIN_WINDOW {
            return;
        }
        let credit = window / 2;
        let credit_floor = (credit - least(|totals| totals.peak_bytes - totals.estimate())).clamp(0, credit);
        let block_ceiling = least(|totals| totals.peak_blocks - totals.blocks).clamp(0, MAX_CEILING);
        let (largest, largest_fast) = (least(|totals| totals.largest_request), self.largest_fast);
        if account.is_dormant.get() {
            self.relist(account);
        }
        account.grant(Grant { domain, window, largest, largest_fast, credit, credit_floor, block_ceiling });
        for totals in self.totals_of(domain) {
            totals.committed += credit;
            totals.windows += window;
            debug_assert!(totals.room() > 0, "credit must stay under the hard limit");
        }
    }

    /// Whether a change stays under the hard limits. As in SQLite, reaching one is refused too.
    pub fn approve(&mut self, change: Change) -> Verdict {
        let mut fits = true;
        for totals in self.totals_of(change.domain) {
            totals.largest_request = totals.largest_request.max(change.request);
            totals.was_asked = true;
            fits &= change.bytes < totals.room();
        }
        if fits || change.bytes <= 0 {
            return Verdict::Fits;
        }
        self.recall();
        let both = self.totals_of(change.domain);
        if both.iter().all(|totals| change.bytes < totals.room()) {
            Verdict::Fits
        } else if both.iter().all(|totals| change.bytes - totals.windows < totals.room()) {
            Verdict::InDoubt
        } else {
            Verdict::TooMuch
        }
    }

    /// Of one domain, or of all.
    #[inline]
    pub fn figures(&mut self, domain: Option<Domain>) -> Figures {
        let mut read = 0_usize;
        let accounts = self.active.iter().map(ListedAccount::account).inspect(|_| read += 1);
        let balances = accounts.filter(|account| domain.is_none_or(|domain| account.domain.get() == domain));
        let totals = domain.map_or(&mut self.all, |domain| &mut self.domains[domain.index()]);
        let figures = totals.figures(balances.map(Account::balance));
        self.reads += read.saturating_sub(1);
        figures
    }

    pub fn is_recall_worthwhile(&self) -> bool {
        self.reads >= READS_FOR_A_RECALL
    }
}

#[inline]
fn domains_in(mut bits: u32) -> impl Iterator<Item = Domain> {
    iter::from_fn(move || {
        let index = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(Domain::new(index as usize))
    })
}
