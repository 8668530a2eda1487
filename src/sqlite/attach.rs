//! Puts our methods in a SQLite's slot, in each of the three ways that it comes about, and follows what
//! the program does to the slot afterwards.

use super::instance::{Attachment, Counting, Instance};
use super::phase::Phase;
use super::{coverage, page_cache, registry};
use crate::alloc::{methods, pressure};
use crate::ffi::{SQLITE_CONFIG_HEAP, SQLITE_CONFIG_MALLOC, sqlite3_mem_methods};
use crate::os::barrier;
use crate::settings::Accounting;
use core::ffi::c_int;

/// Runs `work`, during which the calls that we intercept are our own. `None` unless the instance is idle.
fn configuring<T>(instance: &Instance, work: impl FnOnce() -> T) -> Option<T> {
    if instance.phase() != Phase::Idle {
        return None;
    }
    instance.set_phase(Phase::Configuring);
    let result = work();
    instance.set_phase(Phase::Idle);
    Some(result)
}

/// Makes us its allocator. For a SQLite that was compiled with us as its default, and wants that now.
pub fn as_default(instance: &Instance) {
    instance.sqlite.set_allocator(&sqlite3_mem_methods {
        xInit: Some(instance.callbacks.init),
        xShutdown: Some(instance.callbacks.shutdown),
        ..methods::of(instance.domain)
    });
    pressure::describe_sqlite(instance.domain, false, true);
    instance.attachment.set(Attachment::Attached);
}

fn take_the_slot(instance: &Instance) {
    debug_assert!(!instance.is_running());
    instance.sqlite.choose_mutexes();
    barrier::register_if_cheap();
    as_default(instance);
    if !instance.intercepts_config() && coverage::is_watched() {
        page_cache::watch(instance);
    }
}

/// Takes the place of the default allocator of a SQLite that was loaded, unless it has been used since.
pub fn automatically(instance: &Instance) {
    let sqlite = &instance.sqlite;
    // Whether it has counted is asked first, since it logs a misuse if it is configured too late.
    let attempt = || !sqlite.has_counted() && configuring(instance, || replace_the_default(instance)) == Some(true);
    if instance.phase() == Phase::Idle && (sqlite.has_counted() || sqlite.under_main_mutex(attempt) != Some(true)) {
        instance.attachment.set(Attachment::TooLate);
        instance.is_capped.store(sqlite.has_counted(), core::sync::atomic::Ordering::Relaxed);
    }
}

/// Returns false if it is too late.
fn replace_the_default(instance: &Instance) -> bool {
    let sqlite = &instance.sqlite;
    let Some(current) = sqlite.allocator() else { return false };
    // With its slot emptied, SQLite shows its default.
    sqlite.set_allocator(&sqlite3_mem_methods::default());
    instance.route.default_malloc.set(sqlite.allocator().and_then(|default| default.xMalloc));
    sqlite.set_allocator(&current);
    if sqlite.counts_by_default.is_none() {
        let found = super::probe::options(instance);
        instance.options.set(super::probe::Options { default_memstatus: found.memstatus, ..found });
    }
    inspect_the_slot(instance);
    true
}

/// At the program's request. Returns false if it is too late.
pub fn install(instance: &Instance, accounting: Accounting) -> bool {
    let (sqlite, installed_as) = (&instance.sqlite, &instance.route.installed_as);
    // Another allocator's blocks are live halfway through an initialization.
    let can_replace = |current| methods::are_of(instance.domain, &current) || sqlite.blocks().0 == 0;
    let attempt = || {
        if !sqlite.allocator().is_some_and(can_replace) {
            if instance.attachment.get() == Attachment::NotInstalled {
                instance.attachment.set(Attachment::TooLate);
            }
            return false;
        }
        // After a first call the slot is left alone: the program may have wrapped our methods since.
        if installed_as.replace(Some(accounting)).is_none() {
            take_the_slot(instance);
        }
        true
    };
    registry::exclusively(|| installed_as.get() == Some(accounting) || configuring(instance, attempt) == Some(true))
}

/// Comes before a `sqlite3_config` call of the program's, which must not see our hook on the page cache.
pub fn before_config(instance: &Instance) {
    configuring(instance, || page_cache::restore(instance));
}

/// Comes after each one. `accepted` is the option and its first argument, if SQLite took it.
pub fn after_config(instance: &Instance, accepted: Option<(c_int, c_int)>) {
    configuring(instance, || {
        if let Some((option, value)) = accepted {
            instance.options.update(|options| options.after(option, value));
        }
        match accepted {
            Some((SQLITE_CONFIG_MALLOC | SQLITE_CONFIG_HEAP, _)) => inspect_the_slot(instance),
            _ => hook_for_caps(instance),
        }
    });
}

fn inspect_the_slot(instance: &Instance) {
    match instance.sqlite.allocator() {
        Some(found) if found.xMalloc == instance.route.default_malloc.get() => take_the_slot(instance),
        Some(found) => {
            let is_ours = methods::are_of(instance.domain, &found);
            instance.attachment.set(if is_ours { Attachment::Attached } else { Attachment::OwnAllocator });
            // A wrapper of ours shows itself when it calls our `xInit`.
            if !is_ours || found.xInit != Some(instance.callbacks.init) {
                instance.counting.set(Counting::Undecided);
            }
        }
        None => {}
    }
    hook_for_caps(instance);
}

fn hook_for_caps(instance: &Instance) {
    if instance.attachment.get() == Attachment::OwnAllocator && coverage::is_watched() {
        page_cache::hook(instance);
    }
}
