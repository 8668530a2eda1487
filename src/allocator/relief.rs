//! What happens between a failed try and a refusal: idle pages go, and the thread waits a moment for others.

use super::pressure::{self, Cause, MARGIN};
use super::threads::{self, LEDGER};
use super::watch::{self, Event};
use crate::ledger::Change;
use crate::os::sync::AtomicU64;
use crate::os::tls::{DROPPABLE, URGENCY, WAITED_IN_VAIN};
use crate::os::{clock, thread};
use crate::owners::payer::{Payer, Reach};
use crate::owners::{table, trace};
use core::ptr;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How long a thread waits for others to free memory. One that has itself taken much of the limit gives up
/// first, so that it is the one to fail, and what it then frees lets the others go on.
const PATIENCE_MILLIS: u64 = 100;
const GREEDY_PATIENCE_MILLIS: u64 = 10;
const GREEDY_SHARE: i64 = 8;
const NAP_NANOS: u32 = 500_000;
/// How long it waits for a thread that has to run before idle pages can go. That one may have been stopped for good.
const PENDING_PATIENCE_MILLIS: u64 = 5000;
/// A thread that waited in vain is refused without a wait for this long.
const RESIGNED_MILLIS: usize = 1000;

/// When a wait for idle pages was last in vain.
static PENDING_IN_VAIN_AT: AtomicU64 = AtomicU64::new(0);

/// Why a try failed.
#[derive(Clone, Copy, PartialEq)]
pub enum Refusal {
    HardLimit,
    /// The OS or a fixed buffer has no room.
    Shortage,
    Injected,
}

/// How much the thread's requests matter.
#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    Ordinary,
    /// The caller does as well without, so a failure takes nobody's pages and is no refusal.
    Optional,
    /// A cache can't go on without this page.
    Page,
    /// SQLite is allocating for our own sake.
    Library,
}

/// What one request has had done for it.
struct Effort {
    /// The room that it keeps caches from growing into, and where that is counted.
    wanted: (usize, &'static AtomicUsize),
    /// Caches still need pages to go on, so relief has to stop at what was in use when it began.
    bytes_left: usize,
    deadline: Option<u64>,
    pending_deadline: Option<u64>,
}

impl Effort {
    fn new(bytes: usize, all_wanted: &'static AtomicUsize) -> Self {
        all_wanted.fetch_add(bytes, Relaxed);
        let bytes_left = usize::try_from(LEDGER.estimate()).unwrap_or(0).saturating_add(MARGIN);
        Self { wanted: (bytes, all_wanted), bytes_left, deadline: None, pending_deadline: None }
    }

    /// Returns whether any page went, or may have while it waited for one.
    fn relieve(&mut self, bytes: usize, cause: Cause) -> bool {
        if self.bytes_left == 0 {
            return false;
        }
        let relieved = pressure::relieve(bytes, cause);
        self.bytes_left = self.bytes_left.saturating_sub(relieved.bytes);
        relieved.bytes > 0 || relieved.is_pending && self.wait_for_pending_pages()
    }

    fn wait_for_pending_pages(&mut self) -> bool {
        let (now, in_vain_at) = (clock::coarse_millis(), PENDING_IN_VAIN_AT.load(Relaxed));
        if !thread::may_have_others() || in_vain_at > 0 && now < in_vain_at + RESIGNED_MILLIS as u64 {
            return false;
        }
        let patience = if pressure::caller_holds_lock() { PATIENCE_MILLIS } else { PENDING_PATIENCE_MILLIS };
        if now >= *self.pending_deadline.get_or_insert(now + patience) {
            PENDING_IN_VAIN_AT.store(now, Relaxed);
            return false;
        }
        thread::sleep(NAP_NANOS);
        true
    }
}

impl Drop for Effort {
    fn drop(&mut self) {
        let (bytes, all_wanted) = self.wanted;
        // A fork in a signal handler may have cleared it.
        all_wanted.update(Relaxed, Relaxed, |all| all.saturating_sub(bytes));
    }
}

/// In a forked child, where no other thread is left to wait for room.
pub fn forget_other_threads() {
    for wanted in table::rows().map(|row| &row.wanted).chain([&pressure::WANTED]) {
        if wanted.load(Relaxed) > 0 {
            wanted.store(0, Relaxed);
        }
    }
}

pub fn urgency() -> Urgency {
    match URGENCY.get().addr() {
        0 => Urgency::Ordinary,
        1 => Urgency::Optional,
        2 => Urgency::Page,
        _ => Urgency::Library,
    }
}

#[inline]
pub fn with_urgency<T>(urgency: Urgency, work: impl FnOnce() -> T) -> T {
    let outer = URGENCY.get();
    URGENCY.set(ptr::without_provenance_mut(urgency as usize));
    let result = work();
    URGENCY.set(outer);
    result
}

/// Notes that the thread added or dropped pages that others can take, which therefore show no greed.
#[inline]
pub fn note_droppable(bytes: isize) {
    DROPPABLE.set(DROPPABLE.get().wrapping_byte_offset(bytes));
}

/// Tries to make a change for as long as there is hope of room.
#[inline(always)]
pub fn persist<T>(change: Change, mut attempt: impl FnMut() -> Result<T, Refusal>) -> Option<T> {
    if change.bytes > 0 && pressure::has_soft_limit() {
        relieve_at_soft_limit(change.bytes as usize);
    }
    let mut effort = None;
    loop {
        match attempt() {
            Ok(result) => return Some(result),
            Err(refusal) if !is_worth_another_try(refusal, change, &mut effort) => return None,
            Err(_) => {}
        }
    }
}

#[inline(never)]
fn relieve_at_soft_limit(bytes: usize) {
    let Some(excess) = pressure::excess_over_soft_limit(bytes).filter(|_| urgency() == Urgency::Ordinary) else {
        return;
    };
    if !pressure::is_soft_limit_strict() {
        pressure::relieve(bytes, Cause::SoftLimit { is_strict: false });
    } else if could_fit(bytes) {
        pressure::relieve(excess.min(bytes) + MARGIN, Cause::SoftLimit { is_strict: true });
    }
}

/// A request that no amount of room would help must not cost the caches their pages.
fn could_fit(bytes: usize) -> bool {
    let hard = pressure::limits(threads::part()).hard;
    hard == 0 || (bytes as i64) < hard
}

/// If not, it counts the refusal.
#[cold]
fn is_worth_another_try(refusal: Refusal, change: Change, effort: &mut Option<Effort>) -> bool {
    let bytes = change.bytes.max(0) as usize;
    let cause = match urgency() {
        Urgency::Optional | Urgency::Library if refusal != Refusal::Injected => return false,
        Urgency::Optional | Urgency::Library | Urgency::Ordinary => Cause::NoRoom,
        Urgency::Page => Cause::NoPage,
    };
    if refusal != Refusal::Injected && pressure::has_relief() && could_fit(bytes) {
        let effort = effort.get_or_insert_with(|| Effort::new(bytes, &pressure::WANTED));
        if effort.relieve(bytes, cause) || wait_for_others(&mut effort.deadline) {
            return true;
        }
    }
    let (cause, limit) = match refusal {
        Refusal::HardLimit => (trace::Cause::HardLimit, pressure::hard_limit().map_or(0, |limit| limit.bytes)),
        Refusal::Shortage => (trace::Cause::System, 0),
        Refusal::Injected => (trace::Cause::Simulated, 0),
    };
    refuse(Payer::current(), change.request as usize, cause, limit);
    false
}

fn refuse(payer: Option<Payer>, request: usize, cause: trace::Cause, limit: i64) {
    LEDGER.note_refusal(threads::part(), request);
    trace::note(payer.map(|payer| payer.row), request, cause, limit);
    watch::tell(Event::Refused);
}

/// Charges an owner that is at its limit, if dropping its own idle pages makes the room or else `reach` allows it.
#[cold]
pub fn persist_for(payer: Payer, bytes: usize, request: usize, reach: impl FnOnce() -> Reach) -> bool {
    if matches!(urgency(), Urgency::Optional | Urgency::Library) {
        return payer.try_charge(bytes, reach());
    }
    let pages = usize::try_from(payer.row.page_bytes.load(Relaxed)).unwrap_or(0);
    // The pages in SQLite's own cache are not known as such.
    let could_fit = if pages > 0 { payer.excess(bytes, Reach::Limit) <= pages } else { (bytes as i64) < payer.limit() };
    let reach = reach();
    if could_fit {
        let mut effort = Effort::new(bytes, &payer.row.wanted);
        while effort.relieve(payer.excess(bytes, Reach::Usual) + MARGIN, Cause::Owner(payer.row.id())) {
            if payer.try_charge(bytes, Reach::Usual) {
                return true;
            }
        }
    }
    if payer.try_charge(bytes, reach) {
        return true;
    }
    refuse_at_limit(payer, request, payer.limit());
    false
}

#[cold]
pub fn refuse_at_limit(payer: Payer, request: usize, limit: i64) {
    if !matches!(urgency(), Urgency::Optional | Urgency::Library) {
        refuse(Some(payer), request, trace::Cause::OwnersLimit, limit);
    }
}

/// Returns false once the time is up.
fn wait_for_others(deadline: &mut Option<u64>) -> bool {
    let now = clock::coarse_millis();
    let is_resigned = (now as usize).wrapping_sub(WAITED_IN_VAIN.get().addr()) < RESIGNED_MILLIS;
    if is_resigned || !thread::may_have_others() || pressure::caller_holds_lock() {
        // Another thread may have been freeing the very pages that relief did not find.
        return deadline.replace(now).is_none();
    }
    if now >= *deadline.get_or_insert_with(|| now + patience()) {
        WAITED_IN_VAIN.set(ptr::without_provenance_mut(now as usize));
        return false;
    }
    thread::sleep(NAP_NANOS);
    true
}

fn patience() -> u64 {
    let growth = threads::current().map_or(0, |owner| LEDGER.growth_of(owner));
    let lasting = growth - DROPPABLE.get().addr() as isize as i64;
    if lasting > LEDGER.estimate() / GREEDY_SHARE { GREEDY_PATIENCE_MILLIS } else { PATIENCE_MILLIS }
}
