//! The stats file that `SQALLOC_STATS_FILE` asks for: the snapshot, kept current while the process runs.
//!
//! There is no thread and no timer. The allocator notifies us when a call has taken the ledger's lock, which a thread's
//! calls do at least once for each half window that they move, and a page cache does after a transaction or a few
//! misses. It also notifies us when the owners' sums change. The calling thread writes the record if it is stale.
//! The file is made by the first such call, or when a SQLite turns out to be beyond our reach, so a process that has no
//! use for SQLite has none.

mod collector;
mod publisher;
mod record;
mod throttle;

pub use record::limit_names;

use crate::account::owners::sums::{self, SUMS};
use crate::alloc::hooks::{self, Event, HOOKS};
use crate::alloc::{LEDGER, control};
use crate::os::lock::{ForkLock, Lock};
use crate::os::{clock, environment, process};
use crate::sqlite::coverage;
use crate::{api, settings};
use collector::Collector;
use publisher::Publisher;
use throttle::{Throttle, WriteTrigger};

struct State {
    writer: Lock<Writer>,
    /// For the memory in use, and for the owners' sums.
    use_trigger: WriteTrigger<1>,
    sums_trigger: WriteTrigger<SUMS>,
}

struct Writer {
    publisher: Publisher,
    throttle: Throttle,
    collector: Collector,
}

static STATE: State = State {
    writer: Lock::new(Writer { publisher: Publisher::NEW, throttle: Throttle::NEW, collector: Collector::NEW }),
    use_trigger: WriteTrigger::new(),
    sums_trigger: WriteTrigger::new(),
};

/// Reads the variable. The settings are loaded by now, so a snapshot cannot come back to them.
pub fn start() {
    // Copied now, before the program can write a title over it.
    process::program();
    environment::with_variable(c"SQALLOC_STATS_FILE", |given| {
        if given.is_empty() {
            return;
        }
        if STATE.writer.lock().publisher.pattern.set(given).is_err() {
            return settings::reject(format_args!("SQALLOC_STATS_FILE: the path is too long"));
        }
        HOOKS.notify.set(Some(on_event));
        // Another library's constructor may have used SQLite already.
        if control::has_had_requests() || coverage::each(|_| ()) > 0 {
            on_event(Event::Charged);
        }
    });
}

/// At exit, leaves exact figures.
pub fn finish() {
    hooks::notify(Event::Adjusted);
}

pub fn fork_lock() -> &'static dyn ForkLock {
    &STATE.writer
}

/// In a forked child. The fork took back all credit, so the child's first call makes its file.
pub fn leave_parents_file() {
    STATE.writer.lock().publisher.pass_to(process::id());
    STATE.use_trigger.set_deadline(0);
}

/// False for a change of the figures that is too small and too soon. It takes no lock.
fn is_stale(event: Event) -> bool {
    match event {
        Event::Charged => STATE.use_trigger.is_due([LEDGER.estimate()], clock::coarse_millis),
        Event::Changed => STATE.sums_trigger.is_due(sums::all(), clock::coarse_millis),
        _ => true,
    }
}

fn on_event(event: Event) {
    if is_stale(event) {
        write(event);
    }
}

#[inline(never)]
fn write(event: Event) {
    let Writer { publisher, throttle, collector } = &mut *STATE.writer.lock();
    let (pid, now) = (process::id(), clock::coarse_millis());
    // Not every way to fork runs our handlers.
    publisher.pass_to(pid);
    let is_due = match event {
        Event::Refused => throttle.admits_refusal(now),
        Event::Adjusted => publisher.has_file(),
        // Another thread may have written while this one waited.
        _ => is_stale(event),
    };
    if !is_due {
        return;
    }
    throttle.after_sums(now, sums::all(), event == Event::Changed, &STATE.sums_trigger);
    let (used, stats) = (LEDGER.estimate(), api::stats());
    throttle.after_write(now, used, stats.peak as i64, &STATE.use_trigger);
    match event {
        Event::Charged => {}
        Event::Changed => collector.note_change(now),
        _ => collector.forget_owners(),
    }
    publisher.store(collector.record(pid, now, &stats));
}
