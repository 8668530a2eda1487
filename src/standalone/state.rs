//! The vtable slot and life cycle of a process that has no SQLite: what SQLite's `malloc.c` would do.
//!
//! With our own methods in the slot, calls go straight to the allocator and its ledger. A program's own
//! methods go through [`custom`](super::custom).

use super::custom::{CUSTOM_LEDGER, Custom, MEMSTATUS, SERIAL};
use crate::account::ledger::{Domain, Figures, Ledger, Limits, Mark};
use crate::alloc::{LEDGER, methods, pressure};
use crate::ffi::{SQLITE_ERROR, SQLITE_MISUSE, SQLITE_OK, sqlite3_mem_methods};
use crate::os::cell::ConfigCell;
use crate::os::lock::{ForkLock, Lock, ReentrantLock};
use crate::settings;
use core::ffi::c_int;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Written only before initialization, by `sqlite3_config`, which may not overlap any other call.
static TABLE: ConfigCell<Option<Custom>> = ConfigCell::new(None);
/// Whether `TABLE` holds more than a copy of our own methods.
static IS_CUSTOM: AtomicBool = AtomicBool::new(false);
static INITIALIZED: AtomicBool = AtomicBool::new(false);
/// Initialized, with our own methods.
static IS_PLAIN: AtomicBool = AtomicBool::new(false);
static LIFE_CYCLE: ReentrantLock = ReentrantLock::new();
static LIMITS: Lock<Limits> = Lock::new(Limits::NONE);

/// Outermost first.
pub fn fork_locks() -> [&'static dyn ForkLock; 4] {
    [LIFE_CYCLE.fork_lock(), &SERIAL, &LIMITS, CUSTOM_LEDGER.fork_lock()]
}

/// The program's own methods, if it installed any.
pub fn custom() -> Option<&'static Custom> {
    if IS_CUSTOM.load(Relaxed) { TABLE.get().as_ref() } else { None }
}

pub fn is_initialized() -> bool {
    INITIALIZED.load(Acquire)
}

/// Whether calls can go straight to the allocator.
#[inline(always)]
pub fn is_plain() -> bool {
    IS_PLAIN.load(Acquire)
}

pub fn get_methods() -> sqlite3_mem_methods {
    TABLE.get().map_or(methods::of(Domain::STANDALONE), |custom| custom.table)
}

/// # Safety
/// The slot is not initialized, no other call overlaps this one, and the methods keep SQLite's contract.
pub unsafe fn set_methods(table: sqlite3_mem_methods) -> c_int {
    let Some(custom) = Custom::new(table) else { return SQLITE_MISUSE };
    // SAFETY: the caller's promise.
    unsafe { TABLE.set(Some(custom)) };
    IS_CUSTOM.store(!methods::are_of(Domain::STANDALONE, &table), Relaxed);
    SQLITE_OK
}

pub fn set_memstatus(on: bool) {
    MEMSTATUS.store(on, Relaxed);
}

pub fn initialize() -> c_int {
    if is_initialized() {
        return SQLITE_OK;
    }
    settings::get();
    let run = || {
        if is_initialized() {
            return SQLITE_OK;
        }
        let table = get_methods();
        // SAFETY: `set_methods`' terms; it runs under the lock, and not again before `xShutdown`.
        let result = table.xInit.map_or(SQLITE_OK, |init| unsafe { init(table.pAppData) });
        if result == SQLITE_OK {
            change_limits(|limits| limits);
            INITIALIZED.store(true, Release);
            IS_PLAIN.store(custom().is_none(), Release);
        }
        result
    };
    // An `xInit` that allocates through us has no allocator yet.
    LIFE_CYCLE.unless_held(run).unwrap_or(SQLITE_ERROR)
}

pub fn shutdown() {
    LIFE_CYCLE.unless_held(|| {
        if INITIALIZED.swap(false, Relaxed) {
            IS_PLAIN.store(false, Relaxed);
            let table = get_methods();
            if let Some(shutdown) = table.xShutdown {
                // SAFETY: `set_methods`' terms; `xInit` succeeded.
                unsafe { shutdown(table.pAppData) };
            }
            change_limits(|_| Limits::NONE);
        }
    });
}

/// Returns the limits as they were.
pub fn change_limits(change: impl FnOnce(Limits) -> Limits) -> Limits {
    let caps = settings::get().caps;
    let mut stored = LIMITS.lock();
    let prior = *stored;
    *stored = change(prior).capped(caps);
    // As in SQLite, without MEMSTATUS a program's limits are kept but do nothing.
    let counted_by_allocator = custom().is_none() && MEMSTATUS.load(Relaxed);
    CUSTOM_LEDGER.set_hard_limit(None, stored.hard);
    if *stored != prior {
        pressure::set_limits(Domain::STANDALONE, if counted_by_allocator { *stored } else { Limits::NONE });
    }
    prior
}

pub fn figures(reset: Option<Mark>) -> Figures {
    fn read<C>(ledger: &Ledger<C>, reset: Option<Mark>) -> Figures {
        reset.map_or_else(
            || ledger.figures(Some(Domain::STANDALONE)),
            |mark| ledger.reset(Some(Domain::STANDALONE), mark),
        )
    }
    match custom() {
        None if MEMSTATUS.load(Relaxed) => read(&LEDGER, reset),
        None => Figures::default(),
        Some(_) => read(&CUSTOM_LEDGER, reset),
    }
}
