//! The stats file that `SQALLOC_STATS_FILE` asks for: the snapshot, kept current while the process runs.
//!
//! There is no thread and no timer. The allocator tells us when a call has been to the ledger's books,
//! which a thread's calls do at least once for each half window that they move, and the calling thread
//! writes the record if it is stale. The file is made by the first such call, so a process that never
//! uses SQLite has none.

mod keeper;
mod path;
mod record;

use crate::allocator::watch::{self, Event};
use crate::allocator::{LEDGER, control};
use crate::api;
use crate::ledger::WINDOW;
use crate::os::lock::{ForkLock, Lock};
use crate::os::sync::{AtomicI64, AtomicU64};
use crate::os::{clock, environment, process, stderr};
use core::sync::atomic::Ordering::Relaxed;
use keeper::Keeper;
use record::Record;

/// While the use is steady, the other figures are written at most this often.
const REFRESH_MILLIS: u64 = 100;

static KEEPER: Lock<Keeper> = Lock::new(Keeper::NEW);
/// The ledger's estimate at the last write, and the time from which any booking is worth another.
static WRITTEN_USE: AtomicI64 = AtomicI64::new(0);
static REFRESH_AT: AtomicU64 = AtomicU64::new(0);

/// Reads the variable. The settings are loaded by now, so a snapshot cannot come back to them.
pub fn start() {
    environment::with_variable(c"SQALLOC_STATS_FILE", |given| {
        if given.is_empty() {
            return;
        }
        if KEEPER.lock().pattern.set(given).is_err() {
            return stderr::say(format_args!("ignoring SQALLOC_STATS_FILE: the path is too long"));
        }
        watch::set_watcher(notice);
        // Another library's constructor may have used SQLite already.
        if control::has_served() {
            notice(Event::Booked);
        }
    });
}

/// At exit, leaves exact figures.
pub fn finish() {
    watch::tell(Event::Adjusted);
}

pub fn fork_lock() -> &'static dyn ForkLock {
    &KEEPER
}

/// In a forked child. The fork took back all credit, so the child's first call makes its file.
pub fn leave_parents_file() {
    KEEPER.lock().pass_to(process::id());
    REFRESH_AT.store(0, Relaxed);
}

fn is_stale() -> bool {
    (LEDGER.estimate() - WRITTEN_USE.load(Relaxed)).abs() > WINDOW || clock::coarse_millis() >= REFRESH_AT.load(Relaxed)
}

fn notice(event: Event) {
    if event != Event::Booked || is_stale() {
        write(event);
    }
}

#[inline(never)]
fn write(event: Event) {
    let (mut keeper, pid) = (KEEPER.lock(), process::id());
    // Not every way to fork runs our handlers.
    keeper.pass_to(pid);
    let is_due = match event {
        // Another thread may have written while this one waited.
        Event::Booked => is_stale(),
        Event::Refused => true,
        Event::Adjusted => keeper.has_file(),
    };
    if is_due {
        WRITTEN_USE.store(LEDGER.estimate(), Relaxed);
        REFRESH_AT.store(clock::coarse_millis() + REFRESH_MILLIS, Relaxed);
        let backend = control::kind().name().as_bytes();
        let figures = api::stats().fields().map(|(_, figure)| figure);
        keeper.store(&Record { pid: pid.into(), program: process::name(), backend, figures }.encode());
    }
}
