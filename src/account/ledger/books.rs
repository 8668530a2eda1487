//! The totals, and the accounts that have credit from them. Everything here runs under the ledger's lock.

use super::account::{Account, Loan, MAX_CEILING, WINDOW};
use super::domain::{DOMAINS, Domain};
use super::sync::{Backoff, barrier};
use super::totals::{Figures, Totals};
use core::iter;
use core::ptr::NonNull;

/// So near the limit that windows would be smaller than this, every call comes to the books.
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
    /// It may fit once the credit is back from threads that were in a visit.
    InDoubt,
}

type Link<C> = Option<NonNull<Account<C>>>;

pub struct Books<C> {
    pub all: Totals,
    pub domains: [Totals; DOMAINS],
    /// A bit for each domain whose totals have changed since [`take_changed`](Self::take_changed).
    changed: u32,
    /// The largest request that the fast path may serve.
    pub largest_fast: i64,
    /// While set, no account is reopened.
    pub frozen: bool,
    /// The accounts that may have credit, and those that have had none since a recall.
    active: Link<C>,
    dormant: Link<C>,
    members: i64,
    /// How many accounts have been read for figures since the last recall, not counting one each time.
    reads: usize,
}

// SAFETY: other threads reach a listed account only as its gate allows, and then may use its payload.
unsafe impl<C: Send> Send for Books<C> {}

impl<C> Books<C> {
    pub const fn new() -> Self {
        Self {
            all: Totals::NONE,
            domains: [Totals::NONE; _],
            changed: 0,
            largest_fast: WINDOW,
            frozen: false,
            active: None,
            dormant: None,
            members: 0,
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
        let list = if account.is_dormant.get() { &mut self.dormant } else { &mut self.active };
        if let Some(first) = *list {
            // SAFETY: listed accounts are live.
            unsafe { first.as_ref() }.previous.set(Some(account.into()));
        }
        account.next.set(list.replace(account.into()));
        self.members += 1;
    }

    /// # Safety
    /// `account` is linked here, and settled.
    pub unsafe fn unlink(&mut self, account: &Account<C>) {
        let (previous, next) = (account.previous.take(), account.next.take());
        match previous {
            // SAFETY: listed accounts are live.
            Some(previous) => unsafe { previous.as_ref() }.next.set(next),
            None if account.is_dormant.get() => self.dormant = next,
            None => self.active = next,
        }
        if let Some(next) = next {
            // SAFETY: listed accounts are live.
            unsafe { next.as_ref() }.previous.set(previous);
        }
        self.members -= 1;
    }

    /// Moves a settled account of this ledger to the other list.
    fn relist(&mut self, account: &Account<C>) {
        debug_assert!(account.lent_window.get() == 0);
        // SAFETY: it is linked here, and stays where it is.
        unsafe {
            self.unlink(account);
            account.is_dormant.update(|was| !was);
            self.link(account);
        }
    }

    pub fn accounts(&self) -> impl Iterator<Item = &Account<C>> {
        // SAFETY: both are lists of these books, which stay borrowed.
        unsafe { listed(self.active).chain(listed(self.dormant)) }
    }

    /// Shuts an account that is in no visit, and takes its credit and counts into the totals.
    pub fn settle(&mut self, account: &Account<C>) {
        let (window, balance) = (account.lent_window.get(), account.balance());
        for totals in self.totals_of(account.domain.get()) {
            totals.settle(window, &balance);
        }
        account.growth.update(|growth| growth + window / 2 - balance.credit);
        account.shut();
        account.clear();
    }

    /// Shuts every account, and settles those that are in no visit. It waits for none, since a thread may be
    /// stopped in the middle of one. The caller is in no visit.
    pub fn recall(&mut self) {
        self.reads = 0;
        if self.all.windows > 0 {
            // SAFETY: a list of these books, which nothing changes meanwhile.
            for account in unsafe { listed(self.active) }.filter(|account| account.lent_window.get() > 0) {
                account.shut();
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

    /// Every account is shut, and the heavy barrier has been passed since.
    fn settle_idle_accounts(&mut self) {
        let mut next = self.active;
        // SAFETY: listed accounts are live, and only the one in hand leaves the list.
        while let Some(account) = next.map(|account| unsafe { account.as_ref() }) {
            next = account.next.get();
            if account.lent_window.get() > 0 && account.is_idle() {
                self.settle(account);
            }
            if account.lent_window.get() == 0 {
                self.relist(account);
            }
        }
        self.note_peaks();
    }

    /// Reopens the caller's own settled account, with a fair share of what is left under the limits.
    pub fn lend(&mut self, account: &Account<C>, domain: Domain) {
        let least = |figure: fn(&Totals) -> i64| figure(&self.all).min(figure(&self.domains[domain.index()]));
        let window = match least(Totals::room) {
            i64::MAX => WINDOW,
            room => WINDOW.min(room / (2 * self.members)) & !1,
        };
        if self.frozen || window < MIN_WINDOW {
            return;
        }
        let credit = window / 2;
        let floor = (credit - least(|totals| totals.peak_bytes - totals.estimate())).clamp(0, credit);
        let ceiling = least(|totals| totals.peak_blocks - totals.blocks).clamp(0, MAX_CEILING);
        let (largest, largest_fast) = (least(|totals| totals.largest_request), self.largest_fast);
        if account.is_dormant.get() {
            self.relist(account);
        }
        account.reopen(Loan { domain, window, largest, largest_fast, credit, floor, ceiling });
        for totals in self.totals_of(domain) {
            totals.granted += credit;
            totals.windows += window;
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
        // SAFETY: a list of these books, which nothing changes meanwhile.
        let accounts = unsafe { listed(self.active) }.inspect(|_| read += 1);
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

/// # Safety
/// `first` starts one of the books' lists, which stays as it is while the result is used.
#[inline]
unsafe fn listed<'a, C: 'a>(first: Link<C>) -> impl Iterator<Item = &'a Account<C>> {
    // SAFETY: the caller's promise, and listed accounts are live.
    let follow = |link: Link<C>| link.map(|account| unsafe { account.as_ref() });
    iter::successors(follow(first), move |account| follow(account.next.get()))
}

#[inline]
fn domains_in(mut bits: u32) -> impl Iterator<Item = Domain> {
    iter::from_fn(move || {
        let index = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(Domain::new(index as usize))
    })
}
