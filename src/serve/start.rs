//! What happens as a SQLite initializes and shuts down.
//!
//! SQLite calls our `xInit` when the program has made all its choices, and accepts `sqlite3_config` until
//! it has finished. Even so, `xInit` is too early to decide who counts: SQLCipher wraps the methods just
//! after it returns. The decision waits for the last moment before SQLite's first allocation, which is
//! for a mutex or, if it has none, comes after its page cache starts. `xShutdown` undoes every change.

use super::counters::Counters;
use super::served::{Mode, NotOurs, Phase, Served, Standing};
use super::{connections, limits, mutexes, page_cache, status, warning};
use crate::allocator::methods::{self, METHODS, METHODS_ASIDE};
use crate::allocator::{control, pressure};
use crate::ffi::{SQLITE_CONFIG_MEMSTATUS, SQLITE_MUTEX_RECURSIVE, SQLITE_NOMEM, SQLITE_OK, sqlite3_mem_methods};
use crate::ledger::Limits;
use crate::owners::table;
use crate::settings::{self, Accounting};
use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::Relaxed;

/// Our `xInit`.
pub fn init(served: &Served) -> c_int {
    if !control::start() {
        return SQLITE_NOMEM;
    }
    // Otherwise a program took our methods for another use, or dropped our `xShutdown`.
    if served.phase.get() == Phase::Idle && served.sqlite.allocator().is_some() {
        served.phase.set(Phase::Starting);
        served.standing.set(Standing::Attached);
        served.setup.has_started.set(true);
        mutexes::hook(served);
        page_cache::hook(served);
    }
    SQLITE_OK
}

/// Stands in for `xMutexAlloc`.
///
/// # Safety
/// As for that.
pub unsafe fn allocate_mutex(served: &'static Served, kind: c_int) -> *mut c_void {
    if kind == SQLITE_MUTEX_RECURSIVE && served.phase.get() == Phase::Starting {
        mutexes::identify(served);
        settle(served);
    }
    // SAFETY: SQLite's call, passed on.
    let allocate = || unsafe { mutexes::allocate(served, kind) };
    if kind == SQLITE_MUTEX_RECURSIVE { connections::allocate_mutex(served, allocate) } else { allocate() }
}

/// Stands in for the page cache's `xInit`. It is the first moment at which SQLite's limit functions can
/// be called without deadlock.
///
/// # Safety
/// As for that.
pub unsafe fn init_cache(served: &'static Served, argument: *mut c_void) -> c_int {
    let Some(original) = served.setup.page_cache.get() else { return SQLITE_OK };
    // SAFETY: SQLite's call, passed on.
    let result = original.xInit.map_or(SQLITE_OK, |init| unsafe { init(argument) });
    if served.phase.get() == Phase::Starting {
        settle(served);
    }
    match served.phase.get() {
        Phase::Settled if result != SQLITE_OK => served.phase.set(Phase::Stalled),
        _ if result != SQLITE_OK => {}
        Phase::Settled | Phase::Stalled => {
            served.phase.set(Phase::Settled);
            page_cache::choose(served, original);
            limits::hand_over(served);
            connections::start(served);
        }
        // A wrapper kept our `xShutdown` from running, and so every change stayed.
        Phase::Running => limits::follow(served),
        _ => cap_another_allocator(served),
    }
    result
}

/// The operator's limits hold over the program's own allocator too, if SQLite counts.
fn cap_another_allocator(served: &Served) {
    served.phase.set(Phase::Attaching);
    let counts = served.setup.choices.get().verified(&served.sqlite, served.setup.module).memstatus;
    limits::follow(served);
    served.phase.set(Phase::Idle);
    served.is_capped.store(counts, Relaxed);
    served.why_not_our_cache.set(Some(NotOurs::OwnAllocator));
    if counts {
        warning::escapes_all_but_the_caps(served.module.get(), "the program has its own allocator");
    } else {
        warning::escapes(served.module.get(), "the program has its own allocator, with MEMSTATUS off");
    }
}

fn choose_mode(served: &'static Served) -> Mode {
    let (setup, choices) = (&served.setup, served.setup.choices.get());
    // Without our `xShutdown`, MEMSTATUS would stay off under whatever allocator came next.
    let is_plain = served.sqlite.allocator().is_some_and(|found| {
        methods::are_ours(&found) && found.xShutdown.map(|f| f as usize) == Some(served.callbacks.shutdown as usize)
    });
    if !is_plain {
        return Mode::Wrapped;
    }
    // An install call's argument overrules a choice that we did not hear.
    let is_chosen =
        setup.chose_memstatus.get() || setup.installed_as.get().is_none() && served.sqlite.counts_by_default;
    if is_chosen && !choices.memstatus {
        if served.become_first() {
            find_counters(served);
        }
        return Mode::Off;
    }
    if settings::get().accounting == Some(Accounting::Sqlite) || setup.installed_as.get() == Some(Mode::Asked) {
        return Mode::Asked;
    }
    if choices.small_malloc {
        return Mode::SmallMalloc;
    }
    if !served.has_mutexes() {
        return Mode::NoMutexes;
    }
    if !served.become_first() {
        return Mode::Second;
    }
    // On a platform where we can't look, an install call for the ledger would otherwise never get it.
    let is_insisted_on =
        settings::get().accounting.is_some() || setup.module.is_none() && setup.installed_as.get().is_some();
    if find_counters(served) || is_insisted_on {
        return Mode::Ledger;
    }
    served.step_down();
    Mode::NoCounters
}

fn find_counters(served: &Served) -> bool {
    let setup = &served.setup;
    if setup.counters.get().is_none() && served.has_mutexes() {
        setup.counters.set(Counters::find(&served.sqlite, setup.module, setup.mutexes.memory.get().addr()));
    }
    setup.counters.get().is_some()
}

fn settle(served: &'static Served) {
    let (sqlite, setup) = (&served.sqlite, &served.setup);
    served.phase.set(Phase::Settled);
    if served.mode.get() == Mode::Ledger {
        // Those that were made while it was shut down.
        status::reset(status::resets(served));
    }
    setup.choices.set(setup.choices.get().verified(sqlite, setup.module));
    let mode = choose_mode(served);
    match mode {
        Mode::Wrapped => {}
        Mode::Ledger | Mode::Off => sqlite.switch(SQLITE_CONFIG_MEMSTATUS, false),
        // Someone has to count, even in a build whose default is not to.
        _ => sqlite.switch(SQLITE_CONFIG_MEMSTATUS, true),
    }
    if served.is_first() {
        set_methods(served, &METHODS);
        setup.is_plain.set(true);
    }
    served.mode.set(mode);
    if settings::get().wants_owners() {
        table::start_tracking();
    }
    mutexes::settle(served);
}

/// Leaves the rest of the table, where the program may have put an `xInit` in front of ours.
fn set_methods(served: &Served, methods: &sqlite3_mem_methods) {
    if let Some(mut found) = served.sqlite.allocator() {
        (found.xMalloc, found.xFree, found.xRealloc) = (methods.xMalloc, methods.xFree, methods.xRealloc);
        served.sqlite.set_allocator(&found);
    }
}

/// Our `xShutdown`.
pub fn shutdown(served: &Served) {
    let sqlite = &served.sqlite;
    if served.phase.get() != Phase::Idle
        && let Some(found) = sqlite.allocator()
    {
        served.phase.set(Phase::Attaching);
        if served.is_first() {
            status::show_all(served);
        }
        page_cache::restore(served);
        mutexes::restore(served);
        sqlite.switch(SQLITE_CONFIG_MEMSTATUS, served.setup.choices.get().memstatus);
        if methods::are_ours(&found) {
            set_methods(served, &METHODS_ASIDE);
        }
        step_down(served);
        served.phase.set(Phase::Idle);
    }
    control::stop();
}

/// For a copy whose module is gone.
#[cfg(feature = "interpose")]
pub fn forget(served: &Served) {
    if served.is_first() {
        crate::allocator::library_block::release();
        // What it leaked is no part of the next copy's use.
        crate::pagecache::pool::reclaim::release_at_least(usize::MAX);
        let ledger = &crate::allocator::LEDGER;
        ledger.set_aside(ledger.figures(None).bytes - ledger.aside());
    }
    step_down(served);
    if served.phase.get() == Phase::Running {
        control::stop();
    }
    served.phase.set(Phase::Unloaded);
}

fn step_down(served: &Served) {
    if served.step_down() {
        pressure::set_limits(Limits::NONE);
    }
}
