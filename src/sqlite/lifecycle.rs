//! What happens as a SQLite initializes and shuts down.
//!
//! SQLite calls our `xInit` when the program has made all its choices, and accepts `sqlite3_config` until
//! it has finished. Even so, `xInit` is too early to decide who counts: SQLCipher wraps the methods just
//! after it returns. The decision waits for the last moment before SQLite's first allocation, which is
//! for a mutex or, if it has none, comes after its page cache starts.
//!
//! [`undo`] takes back every change. A program's wrapper may keep any one of our methods from being called, so each of
//! the three tables that SQLite shuts down leads there.

use super::counters::Counters;
use super::instance::{Mode, Phase, Served, Standing};
use super::{connections, limits, mutexes, own_allocator, page_cache, status};
use crate::account::ledger::Limits;
use crate::account::owners::table;
use crate::alloc::{control, methods, pressure};
use crate::ffi::{SQLITE_CONFIG_MEMSTATUS, SQLITE_MUTEX_RECURSIVE, SQLITE_MUTEX_STATIC_OPEN, SQLITE_NOMEM, SQLITE_OK};
use crate::settings::{self, Accounting};
use core::ffi::{c_int, c_void};

/// Our `xInit`.
pub fn init(served: &Served) -> c_int {
    if served.phase.get() == Phase::Running {
        // The program took our methods for another use.
        return SQLITE_OK;
    }
    // A start that failed.
    undo(served);
    if !control::start() {
        return SQLITE_NOMEM;
    }
    if served.phase.get() == Phase::Idle && served.sqlite.allocator().is_some() {
        served.phase.set(Phase::Starting);
        served.standing.set(Standing::Attached);
        mutexes::hook(served);
        page_cache::hook(served);
    }
    SQLITE_OK
}

/// Stands in for `xMutexAlloc`. Each try at initializing SQLite asks for a recursive mutex before its page cache starts.
///
/// # Safety
/// As for that.
#[inline(always)]
pub unsafe fn allocate_mutex(served: &'static Served, kind: c_int) -> *mut c_void {
    // SAFETY: SQLite's call, passed on. It asks for a static mutex in nearly every transaction.
    unsafe {
        match kind {
            SQLITE_MUTEX_RECURSIVE => allocate_recursive_mutex(served),
            SQLITE_MUTEX_STATIC_OPEN => allocate_mutex_for_sharing(served),
            _ => mutexes::allocate(served, kind),
        }
    }
}

/// # Safety
/// As for `xMutexAlloc`.
#[inline(never)]
unsafe fn allocate_mutex_for_sharing(served: &Served) -> *mut c_void {
    connections::sharing_cache(served);
    // SAFETY: SQLite's call, passed on.
    unsafe { mutexes::allocate(served, SQLITE_MUTEX_STATIC_OPEN) }
}

/// # Safety
/// As for `xMutexAlloc`.
#[inline(never)]
unsafe fn allocate_recursive_mutex(served: &'static Served) -> *mut c_void {
    match served.phase.get() {
        Phase::Starting => {
            mutexes::identify(served);
            settle(served);
        }
        Phase::Stalled => {
            served.phase.set(Phase::Settled);
            page_cache::hook(served);
        }
        _ => {}
    }
    // SAFETY: SQLite's call, passed on.
    let mutex = unsafe { mutexes::allocate(served, SQLITE_MUTEX_RECURSIVE) };
    if !mutex.is_null() {
        connections::mutex_made(served, mutex);
    }
    mutex
}

/// Stands in for the page cache's `xInit`. It is the first moment at which SQLite's limit functions can
/// be called without deadlock.
///
/// # Safety
/// As for that.
pub unsafe fn init_cache(served: &'static Served, argument: *mut c_void) -> c_int {
    let original = served.setup.page_cache.get();
    // SAFETY: SQLite's call, passed on.
    let result = original.xInit.map_or(SQLITE_OK, |init| unsafe { init(argument) });
    if served.phase.get() == Phase::Starting {
        settle(served);
    }
    match served.phase.get() {
        Phase::Settled if result != SQLITE_OK => {
            page_cache::restore(served);
            served.phase.set(Phase::Stalled);
        }
        Phase::Settled => {
            page_cache::choose(served, original);
            limits::hand_over(served);
            connections::start(served);
            if served.mode.get() != Mode::Wrapped || !own_allocator::note_if_only_started_by_us(served) {
                page_cache::note_coverage(served);
            }
        }
        Phase::Idle if result == SQLITE_OK => own_allocator::cap(served),
        _ => {}
    }
    result
}

/// Stands in for a page cache's `xInit`, for good.
///
/// # Safety
/// As for that.
pub unsafe fn watch_cache(served: &Served, argument: *mut c_void) -> c_int {
    // SAFETY: SQLite's call, passed on.
    let result = served.setup.watched_init.get().map_or(SQLITE_OK, |init| unsafe { init(argument) });
    if result == SQLITE_OK && served.phase.get() == Phase::Idle {
        own_allocator::cap(served);
    }
    result
}

fn choose_mode(served: &'static Served) -> Mode {
    let (setup, choices) = (&served.setup, served.setup.choices.get());
    // A program with its own `xShutdown` may free blocks or read the figures there.
    let is_plain = served.sqlite.allocator().is_some_and(|found| {
        methods::are_of(served.domain(), &found)
            && found.xShutdown.map(|f| f as usize) == Some(served.callbacks.shutdown as usize)
    });
    if !is_plain {
        return Mode::Wrapped;
    }
    // An install call's argument overrules a choice that we did not hear.
    let is_chosen = setup.chose_memstatus.get() || setup.installed_as.get().is_none() && setup.counts_by_default.get();
    if is_chosen && !choices.memstatus {
        find_counters(served);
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
    // On a platform where we can't look, an install call for the ledger would otherwise never get it.
    let is_insisted_on =
        settings::get().accounting.is_some() || setup.module.is_none() && setup.installed_as.get().is_some();
    if find_counters(served) || is_insisted_on { Mode::Ledger } else { Mode::NoCounters }
}

fn find_counters(served: &Served) -> bool {
    let setup = &served.setup;
    if setup.counters.get().is_none() && served.has_mutexes() {
        let found = Counters::find(&served.sqlite, served.domain(), setup.module, setup.mutexes.memory.get().addr());
        setup.counters.set(found);
    }
    setup.counters.get().is_some()
}

fn settle(served: &'static Served) {
    let (sqlite, setup) = (&served.sqlite, &served.setup);
    served.phase.set(Phase::Settled);
    if served.mode.get() == Mode::Ledger {
        // Those that were made while it was shut down.
        status::reset(served, status::take_resets(served));
    }
    setup.choices.set(setup.choices.get().verified(sqlite, setup.module));
    let mode = choose_mode(served);
    served.mode.set(mode);
    if mode != Mode::Wrapped {
        setup.memstatus_before.set(Some(setup.choices.get().memstatus));
        // Someone has to count, even in a build whose default is not to.
        sqlite.switch(SQLITE_CONFIG_MEMSTATUS, !served.is_uncounted());
    }
    setup.is_plain.set(served.is_uncounted());
    pressure::describe_sqlite(served.domain(), sqlite.manages_memory, !served.is_uncounted());
    if settings::get().wants_owners() {
        table::start_tracking();
    }
    mutexes::settle(served);
}

/// Leaves SQLite as it was before our `xInit`, unless it is so already or is still initialized.
fn undo(served: &Served) {
    let is_started = matches!(served.phase.get(), Phase::Starting | Phase::Settled | Phase::Stalled | Phase::Running);
    if !is_started || served.sqlite.allocator().is_none() {
        return;
    }
    let is_settled = served.phase.get() != Phase::Starting;
    if served.phase.get() == Phase::Running {
        served.setup.may_have_old_blocks.set(true);
        limits::note_shutdown(served);
    }
    served.phase.set(Phase::Attaching);
    if is_settled {
        status::show_all(served);
    }
    page_cache::restore(served);
    mutexes::restore(served);
    if let Some(memstatus) = served.setup.memstatus_before.take() {
        served.sqlite.switch(SQLITE_CONFIG_MEMSTATUS, memstatus);
    }
    release_domain(served);
    control::stop();
    served.phase.set(Phase::Idle);
}

fn release_domain(served: &Served) {
    served.stop_being_plain();
    served.setup.shown.limits.set(None);
    pressure::set_limits(served.domain(), Limits::NONE);
    pressure::describe_sqlite(served.domain(), false, true);
}

/// Stands in for the page cache's `xShutdown`, which is the first to be called. The program's finds SQLite as on stock.
///
/// # Safety
/// As for that.
pub unsafe fn shut_cache_down(served: &Served, argument: *mut c_void) {
    undo(served);
    if let Some(shutdown) = served.setup.page_cache.get().xShutdown {
        // SAFETY: SQLite's call, passed on.
        unsafe { shutdown(argument) };
    }
}

/// Our `xShutdown`.
pub fn shutdown(served: &Served) {
    undo(served);
    control::trim();
}

/// Stands in for `xMutexEnd`.
///
/// # Safety
/// As for that.
pub unsafe fn end_mutexes(served: &Served) -> c_int {
    undo(served);
    // SAFETY: SQLite's call, passed on.
    served.setup.mutexes.original.get().xMutexEnd.map_or(SQLITE_OK, |end| unsafe { end() })
}

/// For a copy whose module is gone.
#[cfg(feature = "interpose")]
pub fn forget(served: &Served) {
    let domain = served.domain();
    crate::alloc::uncounted_block::release(domain);
    crate::pcache::pool::reclaim::release_at_least(domain, usize::MAX);
    release_domain(served);
    crate::alloc::LEDGER.forget(domain);
    if served.phase.get() == Phase::Running {
        control::stop();
    }
    served.phase.set(Phase::Unloaded);
}
