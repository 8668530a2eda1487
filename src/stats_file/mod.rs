//! The stats file that `SQALLOC_STATS_FILE` asks for: the snapshot, kept current while the process runs.
//!
//! There is no thread and no timer. The allocator tells us when a call has been to the ledger's books,
//! which a thread's calls do at least once for each half window that they move, and a page cache does after a
//! transaction or a few misses. It also tells us when the owners' totals change. The calling thread writes the record
//! if it is stale. The file is made by the first such call, or when a SQLite turns out to be beyond our reach, so a
//! process that has no use for SQLite has none.

mod gather;
mod keeper;
mod pace;
mod path;
mod previous;
mod record;

pub use record::limit_names;

use crate::account::owners::totals::{self, TOTALS};
use crate::alloc::hooks::{self, Event, HOOKS};
use crate::alloc::{LEDGER, control};
use crate::os::lock::{ForkLock, Lock};
use crate::os::sync::{AtomicI64, AtomicU64};
use crate::os::{clock, environment, process};
use crate::sqlite::coverage;
use crate::{api, settings};
use core::sync::atomic::Ordering::Relaxed;
use gather::Gatherer;
use keeper::Keeper;
use pace::{Pace, TotalsDue};

struct Writer {
    keeper: Keeper,
    pace: Pace,
    gatherer: Gatherer,
}

static WRITER: Lock<Writer> = Lock::new(Writer { keeper: Keeper::NEW, pace: Pace::NEW, gatherer: Gatherer::NEW });
/// The last [`pace::Due`], where a booking can read it without the lock.
static DUE_BELOW: AtomicI64 = AtomicI64::new(0);
static DUE_ABOVE: AtomicI64 = AtomicI64::new(0);
static DUE_AT: AtomicU64 = AtomicU64::new(0);
/// The same for the last [`TotalsDue`].
static TOTALS_DUE_RANGE: [[AtomicI64; TOTALS]; 2] = [const { [const { AtomicI64::new(0) }; _] }; _];
static TOTALS_DUE_AT: AtomicU64 = AtomicU64::new(0);

/// Reads the variable. The settings are loaded by now, so a snapshot cannot come back to them.
pub fn start() {
    // Copied now, before the program can write a title over it.
    process::program();
    environment::with_variable(c"SQALLOC_STATS_FILE", |given| {
        if given.is_empty() {
            return;
        }
        if WRITER.lock().keeper.pattern.set(given).is_err() {
            return settings::reject(format_args!("SQALLOC_STATS_FILE: the path is too long"));
        }
        HOOKS.notify.set(Some(notice));
        // Another library's constructor may have used SQLite already.
        if control::has_served() || coverage::each(|_| ()) > 0 {
            notice(Event::Charged);
        }
    });
}

/// At exit, leaves exact figures.
pub fn finish() {
    hooks::notify(Event::Adjusted);
}

pub fn fork_lock() -> &'static dyn ForkLock {
    &WRITER
}

/// In a forked child. The fork took back all credit, so the child's first call makes its file.
pub fn leave_parents_file() {
    WRITER.lock().keeper.pass_to(process::id());
    DUE_AT.store(0, Relaxed);
}

fn is_stale() -> bool {
    let steady = DUE_BELOW.load(Relaxed)..=DUE_ABOVE.load(Relaxed);
    !steady.contains(&LEDGER.estimate()) || clock::coarse_millis() >= DUE_AT.load(Relaxed)
}

fn are_totals_stale() -> bool {
    let [below, above] = TOTALS_DUE_RANGE.each_ref().map(|ends| ends.each_ref().map(|end| end.load(Relaxed)));
    TotalsDue { below, above, at: TOTALS_DUE_AT.load(Relaxed) }.admits(clock::coarse_millis(), totals::all())
}

fn notice(event: Event) {
    match event {
        Event::Charged if !is_stale() => {}
        Event::Changed if !are_totals_stale() => {}
        _ => write(event),
    }
}

#[inline(never)]
fn write(event: Event) {
    let Writer { keeper, pace, gatherer } = &mut *WRITER.lock();
    let (pid, now) = (process::id(), clock::coarse_millis());
    // Not every way to fork runs our handlers.
    keeper.pass_to(pid);
    let is_due = match event {
        // Another thread may have written while this one waited.
        Event::Charged => is_stale(),
        Event::Changed => are_totals_stale(),
        Event::Refused => pace.admits_refusal(now),
        Event::Adjusted => keeper.has_file(),
        Event::Uncovered => true,
    };
    if !is_due {
        return;
    }
    let TotalsDue { below, above, at } = pace.after_totals(now, totals::all(), event == Event::Changed);
    let ends = TOTALS_DUE_RANGE.as_flattened().iter().zip([below, above].into_iter().flatten());
    ends.for_each(|(end, value)| end.store(value, Relaxed));
    TOTALS_DUE_AT.store(at, Relaxed);
    let (used, stats) = (LEDGER.estimate(), api::stats());
    let due = pace.after_write(now, used, stats.peak as i64);
    DUE_BELOW.store(due.below, Relaxed);
    DUE_ABOVE.store(due.above, Relaxed);
    DUE_AT.store(due.at, Relaxed);
    match event {
        Event::Charged => {}
        Event::Changed => gatherer.note_change(now),
        _ => gatherer.forget_owners(),
    }
    keeper.store(gatherer.record(pid, now, &stats));
}
