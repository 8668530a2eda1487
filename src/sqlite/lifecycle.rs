//! What happens as a SQLite initializes and shuts down.
//!
//! SQLite calls our `xInit` when the program has made all its choices, and accepts `sqlite3_config` until
//! it has finished. Even so, `xInit` is too early to decide who counts: SQLCipher wraps the methods just
//! after it returns. The decision waits for the last moment before SQLite's first allocation, which is
//! for a mutex or, if it has none, comes after its page cache starts.
//!
//! | SQLite calls | We | The phase is then |
//! |---|---|---|
//! | [`init`] | hook its mutex methods and its page cache | `Starting` |
//! | [`allocate_mutex`], for a recursive one | [`decide`] who counts, and wrap its mutexes | `Decided` |
//! | [`init_cache`] | choose its page cache, and give it its limits | `Running`, or `CacheFailed` |
//! | [`shut_cache_down`], [`shutdown`], [`end_mutexes`] | [`undo`] all that | `Idle` |
//!
//! A program's wrapper may keep any one of our methods from being called, which is why three lead to `undo`.

use super::instance::{Attachment, Counting, Instance};
use super::phase::Phase;
use super::{connections, limits, mutexes, own_allocator, page_cache, probe, status};
use crate::account::ledger::Limits;
use crate::account::owners::table;
use crate::alloc::{control, methods, pressure};
use crate::ffi::{SQLITE_CONFIG_MEMSTATUS, SQLITE_MUTEX_RECURSIVE, SQLITE_MUTEX_STATIC_OPEN, SQLITE_NOMEM, SQLITE_OK};
use crate::settings::{self, Accounting};
use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::Release;

/// Our `xInit`.
pub fn init(instance: &Instance, _: *mut c_void) -> c_int {
    if instance.is_running() {
        // The program took our methods for another use.
        return SQLITE_OK;
    }
    // A start that failed.
    undo(instance);
    if !control::start() {
        return SQLITE_NOMEM;
    }
    if instance.phase() == Phase::Idle && instance.sqlite.allocator().is_some() {
        instance.set_phase(Phase::Starting);
        instance.attachment.set(Attachment::Attached);
        mutexes::hook(instance);
        page_cache::hook(instance);
    }
    SQLITE_OK
}

/// Wraps `xMutexAlloc`. Each try at initializing SQLite asks for a recursive mutex before its page cache starts.
///
/// # Safety
/// As for that.
#[inline(always)]
pub unsafe fn allocate_mutex(instance: &Instance, kind: c_int) -> *mut c_void {
    // SAFETY: SQLite's call, passed on. It asks for a static mutex in nearly every transaction.
    unsafe {
        match kind {
            SQLITE_MUTEX_RECURSIVE => allocate_recursive_mutex(instance),
            SQLITE_MUTEX_STATIC_OPEN => allocate_mutex_for_sharing(instance),
            _ => mutexes::allocate(instance, kind),
        }
    }
}

/// # Safety
/// As for `xMutexAlloc`.
#[inline(never)]
unsafe fn allocate_mutex_for_sharing(instance: &Instance) -> *mut c_void {
    connections::sharing_cache(instance);
    // SAFETY: SQLite's call, passed on.
    unsafe { mutexes::allocate(instance, SQLITE_MUTEX_STATIC_OPEN) }
}

/// # Safety
/// As for `xMutexAlloc`.
#[inline(never)]
unsafe fn allocate_recursive_mutex(instance: &Instance) -> *mut c_void {
    match instance.phase() {
        Phase::Starting => {
            mutexes::identify(instance);
            decide(instance);
        }
        Phase::CacheFailed => {
            instance.set_phase(Phase::Decided);
            page_cache::hook(instance);
        }
        _ => {}
    }
    // SAFETY: SQLite's call, passed on.
    let mutex = unsafe { mutexes::allocate(instance, SQLITE_MUTEX_RECURSIVE) };
    if !mutex.is_null() {
        connections::mutex_made(instance, mutex);
    }
    mutex
}

/// Wraps the page cache's `xInit`. It is the first moment at which SQLite's limit functions can
/// be called without deadlock.
///
/// # Safety
/// As for that.
pub unsafe fn init_cache(instance: &Instance, argument: *mut c_void) -> c_int {
    let original = instance.cache.original.get();
    // SAFETY: SQLite's call, passed on.
    let result = original.xInit.map_or(SQLITE_OK, |init| unsafe { init(argument) });
    if instance.phase() == Phase::Starting {
        decide(instance);
    }
    match instance.phase() {
        Phase::Decided if result != SQLITE_OK => {
            page_cache::restore(instance);
            instance.set_phase(Phase::CacheFailed);
        }
        Phase::Decided => {
            page_cache::choose(instance, original);
            limits::start(instance);
            instance.set_phase(Phase::Running { is_direct: instance.has_memstatus_off() });
            limits::follow(instance);
            connections::start(instance);
            if instance.counting.get() != Counting::Wrapped || !own_allocator::note_if_only_started_by_us(instance) {
                page_cache::note_coverage(instance);
            }
        }
        Phase::Idle if result == SQLITE_OK => own_allocator::cap(instance),
        _ => {}
    }
    result
}

/// Wraps a page cache's `xInit`, for good.
///
/// # Safety
/// As for that.
pub unsafe fn watch_cache(instance: &Instance, argument: *mut c_void) -> c_int {
    // SAFETY: SQLite's call, passed on.
    let result = instance.cache.watched_init.get().map_or(SQLITE_OK, |init| unsafe { init(argument) });
    if result == SQLITE_OK && instance.phase() == Phase::Idle {
        own_allocator::cap(instance);
    }
    result
}

fn who_counts(instance: &Instance) -> Counting {
    let (options, installed_as) = (instance.options.get(), instance.route.installed_as.get());
    // A program with its own `xShutdown` may free blocks or read the figures there.
    let is_unwrapped = instance.sqlite.allocator().is_some_and(|found| {
        methods::are_of(instance.domain, &found) && found.xShutdown == Some(instance.callbacks.shutdown)
    });
    if !is_unwrapped {
        return Counting::Wrapped;
    }
    // An install call's argument overrules a choice that we did not intercept.
    let is_chosen = options.has_set_memstatus || installed_as.is_none() && options.default_memstatus;
    if is_chosen && !options.memstatus {
        probe::find_status_table(instance);
        return Counting::Off;
    }
    let setting = settings::get().accounting;
    if setting == Some(Accounting::Sqlite) || installed_as == Some(Accounting::Sqlite) {
        return Counting::Asked;
    }
    if options.small_malloc {
        return Counting::SmallMalloc;
    }
    if !instance.has_mutexes() {
        return Counting::NoMutexes;
    }
    // On a platform where we can't look, an install call for the ledger would otherwise never get it.
    let is_insisted_on = setting.is_some() || instance.module.is_none() && installed_as.is_some();
    if probe::find_status_table(instance) || is_insisted_on { Counting::Ledger } else { Counting::NoStatusTable }
}

fn decide(instance: &Instance) {
    instance.set_phase(Phase::Decided);
    if instance.counting.get() == Counting::Ledger {
        // Those that were made while it was shut down.
        status::reset(instance, status::take_resets(instance));
    }
    instance.options.set(probe::options(instance));
    let counting = who_counts(instance);
    instance.counting.set(counting);
    if counting != Counting::Wrapped {
        // Someone has to count, even in a build whose default is not to.
        instance.sqlite.switch(SQLITE_CONFIG_MEMSTATUS, !instance.has_memstatus_off());
    }
    pressure::describe_sqlite(instance.domain, instance.sqlite.manages_memory, !instance.has_memstatus_off());
    if settings::get().wants_owners() {
        table::start_tracking();
    }
    mutexes::wrap(instance);
}

/// Leaves SQLite as it was before our `xInit`, unless it is so already or is still initialized.
fn undo(instance: &Instance) {
    if !(instance.phase().is_initializing() || instance.is_running()) || instance.sqlite.allocator().is_none() {
        return;
    }
    let was_decided = instance.phase() != Phase::Starting;
    if instance.is_running() {
        limits::note_shutdown(instance);
    }
    instance.set_phase(Phase::Configuring);
    if was_decided {
        status::mirror_all(instance);
    }
    page_cache::restore(instance);
    mutexes::restore(instance);
    if was_decided && instance.counting.get() != Counting::Wrapped {
        // The options change only while it is idle, so these are what `decide` found.
        instance.sqlite.switch(SQLITE_CONFIG_MEMSTATUS, instance.options.get().memstatus);
    }
    release_domain(instance);
    control::stop();
    instance.set_phase(Phase::Idle);
}

fn release_domain(instance: &Instance) {
    instance.largest_direct.store(0, Release);
    instance.mirror.limits.set(None);
    pressure::set_limits(instance.domain, Limits::NONE);
    pressure::describe_sqlite(instance.domain, false, true);
}

/// Wraps the page cache's `xShutdown`, which is the first to be called. The program's finds SQLite as on stock.
///
/// # Safety
/// As for that.
pub unsafe fn shut_cache_down(instance: &Instance, argument: *mut c_void) {
    undo(instance);
    if let Some(shutdown) = instance.cache.original.get().xShutdown {
        // SAFETY: SQLite's call, passed on.
        unsafe { shutdown(argument) };
    }
}

/// Our `xShutdown`.
pub fn shutdown(instance: &Instance, _: *mut c_void) {
    undo(instance);
    control::trim();
}

/// Wraps `xMutexEnd`.
///
/// # Safety
/// As for that.
pub unsafe fn end_mutexes(instance: &Instance) -> c_int {
    undo(instance);
    // SAFETY: SQLite's call, passed on.
    instance.starting.get().methods.xMutexEnd.map_or(SQLITE_OK, |end| unsafe { end() })
}

/// For a copy whose module is gone, or was loaded anew. The caller is inside `registry::exclusively`.
pub fn forget(instance: &Instance) {
    let domain = instance.domain;
    crate::alloc::uncounted_block::release(domain);
    crate::pcache::pool::reclaim::release_at_least(domain, usize::MAX);
    release_domain(instance);
    crate::alloc::LEDGER.forget(domain);
    if instance.is_running() {
        control::stop();
    }
    instance.set_phase(Phase::Unloaded);
}
