//! The `sqlite3_` functions of a process that has no SQLite: what SQLite's `malloc.c` would do. They are unsafe on the
//! terms that sqlite3.h gives.
//!
//! With our own methods in use, calls go straight to the allocator and its ledger. A program's own methods go through
//! [`Custom`].

mod custom;

use crate::account::ledger::{Domain, Figures, Ledger, Limit, Limits, Mark, STATUS_CODES, Status};
use crate::alloc::{self, LEDGER, methods, pressure};
use crate::ffi::{
    MAX_REQUEST, SQLITE_CONFIG_GETMALLOC, SQLITE_CONFIG_MALLOC, SQLITE_CONFIG_MEMSTATUS, SQLITE_ERROR, SQLITE_MISUSE,
    SQLITE_OK, SQLITE_STATUS_MALLOC_COUNT, sqlite3_mem_methods,
};
use crate::heap::block::Block;
use crate::os::cell::ConfigCell;
use crate::os::lock::{ForkLock, Lock, ReentrantLock};
use crate::settings;
use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use custom::Custom;

const DOMAIN: Domain = Domain::STANDALONE;

struct State {
    /// Written only before initialization, by `sqlite3_config`, which may not overlap any other call.
    methods: ConfigCell<Option<Custom>>,
    /// Whether `methods` holds more than a copy of our own.
    is_custom: AtomicBool,
    is_initialized: AtomicBool,
    /// Initialized, with our own methods.
    is_direct: AtomicBool,
    memstatus: AtomicBool,
    life_cycle: ReentrantLock,
    /// Held round a program's own methods while MEMSTATUS is on.
    serial: Lock<()>,
    limits: Lock<Limits>,
    /// Counts what those allocate. It is apart from the allocator's, since the methods may wrap ours.
    custom_ledger: Ledger<()>,
}

static STATE: State = State {
    methods: ConfigCell::new(None),
    is_custom: AtomicBool::new(false),
    is_initialized: AtomicBool::new(false),
    is_direct: AtomicBool::new(false),
    memstatus: AtomicBool::new(true),
    life_cycle: ReentrantLock::new(),
    serial: Lock::new(()),
    limits: Lock::new(Limits::NONE),
    custom_ledger: Ledger::new(),
};

/// Outermost first.
pub fn fork_locks() -> [&'static dyn ForkLock; 4] {
    [STATE.life_cycle.fork_lock(), &STATE.serial, &STATE.limits, &STATE.custom_ledger]
}

/// The program's own methods, if it installed any.
fn custom() -> Option<&'static Custom> {
    if STATE.is_custom.load(Relaxed) { STATE.methods.get().as_ref() } else { None }
}

pub fn is_initialized() -> bool {
    STATE.is_initialized.load(Acquire)
}

/// Whether a program has used or configured it.
pub fn is_in_use() -> bool {
    is_initialized() || custom().is_some()
}

/// Whether calls can go straight to the allocator.
#[inline(always)]
pub fn is_direct() -> bool {
    STATE.is_direct.load(Acquire)
}

fn get_methods() -> sqlite3_mem_methods {
    STATE.methods.get().map_or(methods::of(DOMAIN), |custom| custom.table)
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
        // SAFETY: the methods keep SQLite's contract; it runs under the lock, and not again before `xShutdown`.
        let result = table.xInit.map_or(SQLITE_OK, |init| unsafe { init(table.pAppData) });
        if result == SQLITE_OK {
            // This applies the operator's limits.
            change_limits(|limits| limits);
            STATE.is_initialized.store(true, Release);
            STATE.is_direct.store(custom().is_none(), Release);
        }
        result
    };
    // An `xInit` that allocates through us has no allocator yet.
    STATE.life_cycle.unless_held(run).unwrap_or(SQLITE_ERROR)
}

pub fn shutdown() {
    STATE.life_cycle.unless_held(|| {
        if STATE.is_initialized.swap(false, Relaxed) {
            STATE.is_direct.store(false, Relaxed);
            let table = get_methods();
            if let Some(shutdown) = table.xShutdown {
                // SAFETY: the methods keep SQLite's contract; `xInit` succeeded.
                unsafe { shutdown(table.pAppData) };
            }
            change_limits(|_| Limits::NONE);
        }
    });
}

/// Returns the limits as they were.
fn change_limits(change: impl FnOnce(Limits) -> Limits) -> Limits {
    let caps = settings::get().caps;
    let mut stored = STATE.limits.lock();
    let prior = *stored;
    *stored = change(prior).capped(caps);
    // As in SQLite, without MEMSTATUS a program's limits are kept but do nothing.
    let counted_by_allocator = custom().is_none() && STATE.memstatus.load(Relaxed);
    STATE.custom_ledger.set_hard_limit(None, stored.hard);
    if *stored != prior {
        pressure::set_limits(DOMAIN, if counted_by_allocator { *stored } else { Limits::NONE });
    }
    prior
}

fn figures(reset: Option<Mark>) -> Figures {
    fn read<C>(ledger: &Ledger<C>, reset: Option<Mark>) -> Figures {
        match reset {
            Some(mark) => ledger.reset(Some(DOMAIN), mark),
            None => ledger.figures(Some(DOMAIN)),
        }
    }
    match custom() {
        None if STATE.memstatus.load(Relaxed) => read(&LEDGER, reset),
        None => Figures::default(),
        Some(_) => read(&STATE.custom_ledger, reset),
    }
}

pub unsafe fn config(option: c_int, argument: *mut c_void) -> c_int {
    if is_initialized() {
        return SQLITE_MISUSE;
    }
    match (option, NonNull::new(argument.cast::<sqlite3_mem_methods>())) {
        (SQLITE_CONFIG_MALLOC, Some(table)) => {
            // SAFETY: the option's argument is a table.
            let Some(custom) = Custom::new(unsafe { table.read() }) else { return SQLITE_MISUSE };
            // SAFETY: nothing is initialized, and `sqlite3_config` overlaps no other call.
            unsafe { STATE.methods.set(Some(custom)) };
            STATE.is_custom.store(!methods::are_of(DOMAIN, &custom.table), Relaxed);
        }
        // SAFETY: the option's argument is room for a table.
        (SQLITE_CONFIG_GETMALLOC, Some(table)) => unsafe { table.write(get_methods()) },
        (SQLITE_CONFIG_MALLOC | SQLITE_CONFIG_GETMALLOC, None) => return SQLITE_MISUSE,
        // An `int` leaves the top of its register undefined.
        (SQLITE_CONFIG_MEMSTATUS, _) => STATE.memstatus.store(argument.addr() as c_int != 0, Relaxed),
        _ => return SQLITE_ERROR,
    }
    SQLITE_OK
}

/// For when [`is_direct`].
#[inline(always)]
pub fn malloc_direct(size: u64) -> *mut c_void {
    if size > MAX_REQUEST as u64 { ptr::null_mut() } else { Block::raw(alloc::allocate(size as usize, DOMAIN)) }
}

/// Allocates too, if `block` is null, and frees if `size` is 0.
pub unsafe fn realloc(block: *mut c_void, size: u64) -> *mut c_void {
    if initialize() != SQLITE_OK || size > MAX_REQUEST as u64 {
        return ptr::null_mut();
    }
    if size == 0 {
        // SAFETY: a size of 0 gives the block up.
        unsafe { free(block) };
        return ptr::null_mut();
    }
    match (NonNull::new(block), custom()) {
        // SAFETY: a block is from the methods in use, and the size is in range.
        (block, Some(custom)) => unsafe { custom.resize(block, size as usize) },
        (Some(block), None) => {
            // SAFETY: the block is from the methods in use, which are ours.
            Block::raw(unsafe { alloc::resize(Block::at(block), size as usize, DOMAIN, |size| size) })
        }
        (None, None) => malloc_direct(size),
    }
}

pub unsafe fn free(block: *mut c_void) {
    match (NonNull::new(block), custom()) {
        // SAFETY: the block is from the methods in use.
        (Some(block), Some(custom)) => unsafe { custom.free(block) },
        // SAFETY: the block is from the methods in use, which are ours.
        (Some(block), None) => unsafe { alloc::free(Block::at(block), DOMAIN) },
        (None, _) => {}
    }
}

pub unsafe fn msize(block: *mut c_void) -> u64 {
    let Some(block) = NonNull::new(block) else { return 0 };
    // SAFETY: the block is from the methods in use.
    unsafe { custom().map_or_else(|| Block::at(block).size() as u64, |custom| custom.size(block) as u64) }
}

pub fn status(code: c_int, reset: c_int) -> Result<Status, c_int> {
    match STATUS_CODES.into_iter().find(|&(known, _)| known == code) {
        Some((_, mark)) => Ok(figures((reset != 0).then_some(mark)).statuses()[mark as usize]),
        // The other codes are about the page cache and the parser, which do not exist here.
        None if (0..=SQLITE_STATUS_MALLOC_COUNT).contains(&code) => Ok((0, 0)),
        None => Err(SQLITE_MISUSE),
    }
}

pub fn heap_limit(which: Limit, limit: i64) -> i64 {
    if initialize() != SQLITE_OK {
        return -1;
    }
    change_limits(|limits| limits.with(which, limit)).get(which)
}
