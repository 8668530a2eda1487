//! Puts our methods in a SQLite's slot, in each of the three ways that it comes about, and follows what
//! the program does to the slot afterwards.

use super::instance::{Mode, Phase, Served, Standing};
use super::{coverage, page_cache, registry};
use crate::alloc::{methods, pressure};
use crate::ffi::{SQLITE_CONFIG_HEAP, SQLITE_CONFIG_MALLOC, SQLITE_CONFIG_MEMSTATUS, sqlite3_mem_methods};
use crate::os::barrier;
use crate::settings::Accounting;
use core::ffi::c_int;

/// Runs `work`, during which the calls that we hear are our own. `None` unless SQLite is shut down, as far as we know.
fn configuring<T>(served: &Served, work: impl FnOnce() -> T) -> Option<T> {
    if served.phase.get() != Phase::Idle {
        return None;
    }
    served.phase.set(Phase::Attaching);
    let result = work();
    served.phase.set(Phase::Idle);
    Some(result)
}

/// Makes us its allocator. For a SQLite that was compiled with us as its default, and wants that now.
pub fn as_default(served: &Served) {
    served.sqlite.set_allocator(&served.own_methods());
    pressure::describe_sqlite(served.domain(), false, true);
    served.standing.set(Standing::Attached);
}

fn take_the_slot(served: &Served) {
    served.sqlite.choose_mutexes();
    barrier::register_if_cheap();
    as_default(served);
    if !served.hears_config() && coverage::is_watched() {
        page_cache::watch(served);
    }
}

fn malloc_address(methods: &sqlite3_mem_methods) -> usize {
    methods.xMalloc.map_or(0, |malloc| malloc as usize)
}

/// Takes the place of the default allocator of a SQLite that was loaded, unless it has been used since.
#[cfg(feature = "interpose")]
pub fn automatically(served: &Served) {
    // Asked first, since it logs a misuse if it is configured too late.
    let has_counted = || served.sqlite.blocks().1 > 0;
    let attempt = || !has_counted() && replace_the_default(served).is_some();
    if served.phase.get() == Phase::Idle && (has_counted() || served.sqlite.keeping_others_out(attempt) != Some(true)) {
        served.standing.set(Standing::TooLate);
        served.is_capped.store(has_counted(), core::sync::atomic::Ordering::Relaxed);
    }
}

#[cfg(feature = "interpose")]
fn replace_the_default(served: &Served) -> Option<()> {
    let sqlite = &served.sqlite;
    configuring(served, || {
        let current = sqlite.allocator()?;
        // With its slot emptied, SQLite shows its default.
        sqlite.set_allocator(&sqlite3_mem_methods::default());
        served.setup.default_malloc.set(sqlite.allocator().as_ref().map_or(0, malloc_address));
        sqlite.set_allocator(&current);
        if sqlite.counts_by_default.is_none() {
            let choices = served.setup.choices.get().verified(sqlite, served.setup.module);
            served.setup.choices.set(choices);
            served.setup.counts_by_default.set(choices.memstatus);
        }
        look_at_the_slot(served);
        Some(())
    })?
}

/// At the program's request. Returns false if it is too late.
pub fn install(served: &Served, accounting: Accounting) -> bool {
    let (sqlite, wanted) = (&served.sqlite, if accounting == Accounting::Ledger { Mode::Ledger } else { Mode::Asked });
    let installed_as = &served.setup.installed_as;
    let attempt = || {
        // Another allocator's blocks are live halfway through an initialization.
        if !sqlite
            .allocator()
            .is_some_and(|current| methods::are_of(served.domain(), &current) || sqlite.blocks().0 == 0)
        {
            if served.standing.get() == Standing::NotInstalled {
                served.standing.set(Standing::TooLate);
            }
            return false;
        }
        // After a first call the slot is left alone: the program may have wrapped our methods since.
        if installed_as.replace(Some(wanted)).is_none() {
            take_the_slot(served);
        }
        true
    };
    registry::exclusively(|| installed_as.get() == Some(wanted) || configuring(served, attempt) == Some(true))
}

/// Comes before a `sqlite3_config` call of the program's, which must not see our hook on the page cache.
pub fn before_config(served: &Served) {
    configuring(served, || page_cache::restore(served));
}

/// Comes after each one. `accepted` is the option and its first argument, if SQLite took it.
pub fn after_config(served: &Served, accepted: Option<(c_int, c_int)>) {
    let is_new_allocator = matches!(accepted, Some((SQLITE_CONFIG_MALLOC | SQLITE_CONFIG_HEAP, _)));
    configuring(served, || {
        if let Some((option, value)) = accepted {
            served.setup.choices.set(served.setup.choices.get().after(option, value));
            served.setup.chose_memstatus.update(|chose| chose || option == SQLITE_CONFIG_MEMSTATUS);
        }
        if is_new_allocator { look_at_the_slot(served) } else { hook_for_caps(served) }
    });
}

fn look_at_the_slot(served: &Served) {
    let is_ours = |found: &sqlite3_mem_methods| methods::are_of(served.domain(), found);
    match served.sqlite.allocator() {
        Some(found) if malloc_address(&found) == served.setup.default_malloc.get() => take_the_slot(served),
        Some(found) if is_ours(&found) && found.xInit.map(|f| f as usize) == Some(served.callbacks.init as usize) => {
            served.standing.set(Standing::Attached)
        }
        // A wrapper of ours shows itself when it calls our `xInit`.
        Some(found) => {
            served.standing.set(if is_ours(&found) { Standing::Attached } else { Standing::OwnAllocator });
            served.mode.set(Mode::Unused);
        }
        None => {}
    }
    hook_for_caps(served);
}

fn hook_for_caps(served: &Served) {
    if served.standing.get() == Standing::OwnAllocator && coverage::is_watched() {
        page_cache::hook(served);
    }
}
