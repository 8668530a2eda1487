//! The vtable slot and life cycle of a process that has no SQLite: what SQLite's `malloc.c` would do.
//!
//! With our own methods in the slot, calls go straight to the allocator and its ledger. A program's own
//! methods get a ledger of their own, and with MEMSTATUS on they run one at a time.

use super::settings;
use crate::allocator::methods::{self, METHODS};
use crate::allocator::{LEDGER, control};
use crate::ffi::{SQLITE_ERROR, SQLITE_MISUSE, SQLITE_OK, sqlite3_mem_methods};
use crate::ledger::{Change, Figures, Ledger, Limits, Mark};
use crate::os::cell::ConfigCell;
use crate::os::lock::{ForkLock, Lock, Turnstile};
use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// A program's own methods, none of them missing.
#[derive(Clone, Copy)]
pub struct Custom {
    table: sqlite3_mem_methods,
    malloc: unsafe extern "C" fn(c_int) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
    realloc: unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void,
    size: unsafe extern "C" fn(*mut c_void) -> c_int,
    round_up: unsafe extern "C" fn(c_int) -> c_int,
}

/// Written only before initialization, by `sqlite3_config`, which may not overlap any other call.
static TABLE: ConfigCell<Option<Custom>> = ConfigCell::new(None);
/// Whether `TABLE` holds more than a copy of our own methods.
static IS_CUSTOM: AtomicBool = AtomicBool::new(false);
static MEMSTATUS: AtomicBool = AtomicBool::new(true);
static INITIALIZED: AtomicBool = AtomicBool::new(false);
static LIFE_CYCLE: Turnstile = Turnstile::new();
static SERIAL: Lock<()> = Lock::new(());
static LIMITS: Lock<Limits> = Lock::new(Limits::NONE);
static CUSTOM_LEDGER: Ledger<()> = Ledger::new();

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

pub fn get_methods() -> sqlite3_mem_methods {
    TABLE.get().map_or(METHODS, |custom| custom.table)
}

/// # Safety
/// The slot is not initialized, no other call overlaps this one, and the methods keep SQLite's contract.
pub unsafe fn set_methods(table: sqlite3_mem_methods) -> c_int {
    let complete = || {
        let (_, _) = (table.xInit?, table.xShutdown?);
        let (size, round_up) = (table.xSize?, table.xRoundup?);
        Some(Custom { table, malloc: table.xMalloc?, free: table.xFree?, realloc: table.xRealloc?, size, round_up })
    };
    let Some(custom) = complete() else { return SQLITE_MISUSE };
    // SAFETY: the caller's promise.
    unsafe { TABLE.set(Some(custom)) };
    IS_CUSTOM.store(!methods::are_ours(&table), Relaxed);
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
        }
        result
    };
    // An `xInit` that allocates through us has no allocator yet.
    LIFE_CYCLE.pass(run).unwrap_or(SQLITE_ERROR)
}

pub fn shutdown() {
    LIFE_CYCLE.pass(|| {
        if INITIALIZED.swap(false, Relaxed) {
            let table = get_methods();
            // SAFETY: `set_methods`' terms; `xInit` succeeded.
            table.xShutdown.inspect(|shutdown| unsafe { shutdown(table.pAppData) });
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
    CUSTOM_LEDGER.set_hard_limit(stored.hard);
    if *stored != prior || !is_initialized() {
        control::set_limits(if counted_by_allocator { *stored } else { caps });
    }
    prior
}

pub fn figures(reset: Option<Mark>) -> Figures {
    match custom() {
        None if MEMSTATUS.load(Relaxed) => LEDGER.figures(reset),
        None => Figures::default(),
        Some(_) => CUSTOM_LEDGER.figures(reset),
    }
}

/// Each of these is unsafe on the terms of the `sqlite3_` function that it stands behind.
impl Custom {
    fn rounded(&self, request: usize) -> Option<c_int> {
        // SAFETY: `set_methods`' terms.
        Some(unsafe { (self.round_up)(request as c_int) }).filter(|&size| size > 0)
    }

    pub unsafe fn size(&self, block: NonNull<c_void>) -> i64 {
        // SAFETY: the block is live, and from these methods.
        unsafe { (self.size)(block.as_ptr()) }.into()
    }

    /// Allocates if `old` is `None`. `request` is from 1 to the largest allowed.
    pub unsafe fn resize(&self, old: Option<NonNull<c_void>>, request: usize) -> *mut c_void {
        let serial = MEMSTATUS.load(Relaxed).then(|| SERIAL.lock());
        let Some(size) = self.rounded(request) else { return ptr::null_mut() };
        // SAFETY: the block is live, and from these methods.
        let old_size = old.map_or(0, |old| unsafe { self.size(old) });
        let call = || match old {
            Some(old) if old_size == size.into() => old.as_ptr(),
            // SAFETY: as above, and the size is from `xRoundup`.
            Some(old) => unsafe { (self.realloc)(old.as_ptr(), size) },
            // SAFETY: `set_methods`' terms.
            None => unsafe { (self.malloc)(size) },
        };
        if serial.is_none() || old_size == size.into() {
            return call();
        }
        let change =
            Change { bytes: i64::from(size) - old_size, blocks: old.is_none().into(), request: request as i64 };
        // SAFETY: the block just came from these methods.
        let measured = || NonNull::new(call()).map(|new| (new.as_ptr(), unsafe { self.size(new) } - old_size));
        CUSTOM_LEDGER.attempt(None, change, measured).unwrap_or(ptr::null_mut())
    }

    pub unsafe fn free(&self, block: NonNull<c_void>) {
        let serial = MEMSTATUS.load(Relaxed).then(|| SERIAL.lock());
        if serial.is_some() {
            // SAFETY: the block is live, and from these methods.
            CUSTOM_LEDGER.book(None, Change { bytes: -unsafe { self.size(block) }, blocks: -1, request: 0 });
        }
        // SAFETY: as above, and the caller gives it up.
        unsafe { (self.free)(block.as_ptr()) }
    }
}
