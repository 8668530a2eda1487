//! What happens between a failed try and a refusal: idle pages are reclaimed, and the thread waits a moment for others.

use super::hooks::{self, Event, HOOKS, Reason};
use super::pressure::{self, MARGIN, PRESSURE};
use super::{AllocFlags, LEDGER, Priority, threads};
use crate::account::ledger::{Change, Domain};
use crate::account::owners::name::Text;
use crate::account::owners::payer::{Payer, Watermark};
use crate::account::owners::refusal::{self, Cause};
use crate::account::owners::table;
use crate::account::thread_state::this_thread;
use crate::os::{clock, thread};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// How long a thread waits for others to free memory. One that has itself taken much of the limit gives up
/// first, so that it is the one to fail, and what it then frees lets the others go on.
const PATIENCE_MILLIS: u64 = 100;
const GREEDY_PATIENCE_MILLIS: u64 = 10;
const GREEDY_PART: i64 = 8;
const NAP_NANOS: u32 = 500_000;
/// How long it waits for a thread that has to run before idle pages can go. That one may have been stopped for good.
const PENDING_PATIENCE_MILLIS: u64 = 5000;
/// After a wait that was in vain, there is none for this long.
const BACKOFF_MILLIS: usize = 1000;

/// The reclaiming that one request does.
struct Reclaimer {
    domain: Domain,
    /// The room that it keeps caches from growing into, and where that is counted.
    wanted: (usize, &'static AtomicUsize),
    /// Caches still need pages to go on, so it has to stop at what was in use when it began.
    bytes_left: usize,
    deadline: Option<u64>,
    pending_deadline: Option<u64>,
}

impl Reclaimer {
    fn new(domain: Domain, bytes: usize, all_wanted: &'static AtomicUsize) -> Self {
        all_wanted.fetch_add(bytes, Relaxed);
        let bytes_left = usize::try_from(LEDGER.estimate()).unwrap_or(0).saturating_add(MARGIN);
        Self { domain, wanted: (bytes, all_wanted), bytes_left, deadline: None, pending_deadline: None }
    }

    /// Returns whether any page went, or may have while it waited for one.
    fn reclaim(&mut self, bytes: usize, reason: Reason) -> bool {
        if self.bytes_left == 0 {
            return false;
        }
        let reclaimed = hooks::reclaim(self.domain, bytes, reason);
        self.bytes_left = self.bytes_left.saturating_sub(reclaimed.bytes);
        reclaimed.bytes > 0 || reclaimed.is_pending && self.wait_for_pending_pages()
    }

    fn blocks_others(&self) -> bool {
        pressure::of(self.domain).holds_lock.load(Relaxed)
    }

    fn wait_for_pending_pages(&mut self) -> bool {
        let (now, in_vain_at) = (clock::coarse_millis(), PRESSURE.waited_in_vain_at.load(Relaxed));
        if !thread::may_have_others() || in_vain_at > 0 && now < in_vain_at + BACKOFF_MILLIS as u64 {
            return false;
        }
        let patience = if self.blocks_others() { PATIENCE_MILLIS } else { PENDING_PATIENCE_MILLIS };
        if now >= *self.pending_deadline.get_or_insert(now + patience) {
            PRESSURE.waited_in_vain_at.store(now, Relaxed);
            return false;
        }
        thread::sleep(NAP_NANOS);
        true
    }

    /// Returns false once the time is up.
    fn wait_for_others(&mut self) -> bool {
        let (now, domain) = (clock::coarse_millis(), self.domain);
        let is_backing_off = (now as usize).wrapping_sub(this_thread().waited_in_vain_at.get()) < BACKOFF_MILLIS;
        if is_backing_off || !thread::may_have_others() || self.blocks_others() {
            // Another thread may have been freeing the very pages that were not found.
            return self.deadline.replace(now).is_none();
        }
        if now >= *self.deadline.get_or_insert_with(|| now + patience(domain)) {
            this_thread().waited_in_vain_at.set(now as usize);
            return false;
        }
        thread::sleep(NAP_NANOS);
        true
    }
}

impl Drop for Reclaimer {
    fn drop(&mut self) {
        let (bytes, all_wanted) = self.wanted;
        // A fork in a signal handler may have cleared it.
        all_wanted.update(Relaxed, Relaxed, |all| all.saturating_sub(bytes));
    }
}

fn patience(domain: Domain) -> u64 {
    let growth = threads::current(domain).map_or(0, |account| LEDGER.growth_of(account));
    let lasting = growth - this_thread().evictable_bytes.get() as i64;
    if lasting > LEDGER.estimate() / GREEDY_PART { GREEDY_PATIENCE_MILLIS } else { PATIENCE_MILLIS }
}

/// In a forked child, where no other thread is left to wait for room.
pub fn forget_other_threads() {
    let all = table::rows().map(|row| &row.wanted).chain([&PRESSURE.wanted]);
    all.filter(|wanted| wanted.load(Relaxed) > 0).for_each(|wanted| wanted.store(0, Relaxed));
}

/// Tries to make a change for as long as there is hope of room.
#[inline(always)]
pub(super) fn retry<T>(change: Change, priority: Priority, mut attempt: impl FnMut() -> Result<T, Cause>) -> Option<T> {
    if change.bytes > 0 && pressure::has_soft_limit(change.domain) && priority == Priority::Ordinary {
        reclaim_at_soft_limit(change.domain, change.bytes as usize);
    }
    let mut reclaimer = None;
    loop {
        match attempt() {
            Ok(result) => return Some(result),
            Err(cause) if !is_worth_another_try(cause, change, priority, &mut reclaimer) => return None,
            Err(_) => {}
        }
    }
}

#[inline(never)]
fn reclaim_at_soft_limit(domain: Domain, bytes: usize) {
    let Some(excess) = pressure::excess_over_soft_limit(domain, bytes) else { return };
    if !pressure::of(domain).is_strict.load(Relaxed) {
        hooks::reclaim(domain, bytes, Reason::SoftLimit { is_strict: false });
    } else if could_fit(domain, bytes) {
        hooks::reclaim(domain, excess.min(bytes) + MARGIN, Reason::SoftLimit { is_strict: true });
    }
}

/// A request that no amount of room would help must not cost the caches their pages.
fn could_fit(domain: Domain, bytes: usize) -> bool {
    let hard = pressure::limits(domain).hard;
    hard == 0 || (bytes as i64) < hard
}

/// If not, it counts the refusal.
#[cold]
fn is_worth_another_try(cause: Cause, change: Change, priority: Priority, reclaimer: &mut Option<Reclaimer>) -> bool {
    let (domain, bytes) = (change.domain, change.bytes.max(0) as usize);
    if cause != Cause::Simulated {
        if (AllocFlags { domain, priority }).fails_quietly() {
            return false;
        }
        if HOOKS.reclaim.get().is_some() && could_fit(domain, bytes) {
            let reclaimer = reclaimer.get_or_insert_with(|| Reclaimer::new(domain, bytes, &PRESSURE.wanted));
            let reason = if priority == Priority::Page { Reason::NoPage } else { Reason::NoRoom };
            if reclaimer.reclaim(bytes, reason) || reclaimer.wait_for_others() {
                return true;
            }
        }
    }
    let limit = if cause == Cause::HardLimit { pressure::hard_limit(domain) } else { None };
    refuse(domain, Payer::current(), change.request as usize, cause, limit.map_or(0, |limit| limit.bytes));
    false
}

#[inline(never)]
fn refuse(domain: Domain, payer: Option<Payer>, request: usize, cause: Cause, limit: i64) {
    LEDGER.note_refusal(domain, request);
    let sql = || hooks::running_statement().map_or(Text::EMPTY, |running| running.text);
    refusal::note(payer.map(|payer| payer.row), request, cause, limit, sql);
    hooks::notify(Event::Refused);
}

/// Charges an owner that is at its limit, if reclaiming its own idle pages makes the room or else `watermark` allows it.
#[cold]
pub fn charge_at_limit(payer: Payer, bytes: usize, request: usize, flags: AllocFlags, watermark: Watermark) -> bool {
    if flags.fails_quietly() {
        return payer.try_charge(bytes, watermark);
    }
    let pages = usize::try_from(payer.row.page_bytes.load(Relaxed)).unwrap_or(0);
    // The pages in SQLite's own cache are not known as such.
    let could_fit =
        if pages > 0 { payer.excess(bytes, Watermark::Limit) <= pages } else { (bytes as i64) < payer.limit() };
    if could_fit {
        let mut reclaimer = Reclaimer::new(flags.domain, bytes, &payer.row.wanted);
        while reclaimer.reclaim(payer.excess(bytes, Watermark::Normal) + MARGIN, Reason::Owner(payer.row.id())) {
            if payer.try_charge(bytes, Watermark::Normal) {
                return true;
            }
        }
    }
    if payer.try_charge(bytes, watermark) {
        return true;
    }
    refuse_at_limit(payer, request, flags, payer.limit());
    false
}

#[cold]
pub(super) fn refuse_at_limit(payer: Payer, request: usize, flags: AllocFlags, limit: i64) {
    if !flags.fails_quietly() {
        refuse(flags.domain, Some(payer), request, Cause::OwnersLimit, limit);
    }
}
