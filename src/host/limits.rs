//! Keeps the ledger's limits equal to the host's.
//!
//! The host goes on storing both limits, so they clamp each other and read back as always. Its PRAGMAs
//! may not pass through our symbols, but with MEMSTATUS off its malloc mutex is taken for little else:
//! whenever that mutex is left, we read the limits again.

use super::serving::{self, Mode};
use crate::allocator::pressure;
use crate::config::settings;
use crate::ffi::{
    MutexMethods, SQLITE_CONFIG_GETMUTEX, SQLITE_CONFIG_MUTEX, SQLITE_OK, SQLITE_STATUS_MEMORY_USED, sqalloc_host,
};
use crate::ledger::Limits;
use crate::os::cell::ConfigCell;
use crate::os::tls::READING_LIMITS;
use core::ffi::c_void;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};

type LeaveFn = unsafe extern "C" fn(*mut c_void);

/// The host's own mutex methods, and the one that we replaced.
static INNER: ConfigCell<Option<MutexMethods>> = ConfigCell::new(None);
static INNER_LEAVE: ConfigCell<LeaveFn> = ConfigCell::new(leave_nothing);
static MALLOC_MUTEX: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());
static LISTENING: AtomicBool = AtomicBool::new(false);

extern "C" fn leave_nothing(_: *mut c_void) {}

/// Starts watching the malloc mutex. Returns false, with nothing changed, if the host has none.
///
/// # Safety
/// Called from `xInit`.
pub unsafe fn watch(host: &sqalloc_host) -> bool {
    let mut inner = MutexMethods::default();
    // SAFETY: the option takes room for a table.
    let has_mutexes = unsafe { (host.config)(SQLITE_CONFIG_GETMUTEX, &raw mut inner) } == SQLITE_OK;
    let Some(inner_leave) = inner.xMutexLeave.filter(|_| has_mutexes) else { return false };
    // SAFETY: the hooks that read these are not installed.
    unsafe {
        INNER.set(Some(inner));
        INNER_LEAVE.set(inner_leave);
    }
    // A status call takes the malloc mutex, if mutexes are on, and so shows which one that is.
    MALLOC_MUTEX.store(ptr::null_mut(), Relaxed);
    set_leave(host, leave_and_remember);
    READING_LIMITS.set(ptr::dangling_mut());
    let _ = serving::ask_status(host.status64, SQLITE_STATUS_MEMORY_USED, false);
    READING_LIMITS.set(ptr::null_mut());
    let found = !MALLOC_MUTEX.load(Relaxed).is_null();
    set_leave(host, if found { leave_and_follow } else { inner_leave });
    found
}

/// # Safety
/// Called from `xShutdown`, after a [`watch`] that succeeded.
pub unsafe fn unwatch(host: &sqalloc_host) {
    LISTENING.store(false, Relaxed);
    set_leave(host, *INNER_LEAVE.get());
}

fn set_leave(host: &sqalloc_host, leave: LeaveFn) {
    let Some(inner) = *INNER.get() else { return };
    let methods = MutexMethods { xMutexLeave: Some(leave), ..inner };
    // SAFETY: the option takes a table. Held mutexes stay valid, as every `leave` ends in the host's own;
    // and SQLite has filled the table for good, see `MainMutex::get`.
    unsafe { (host.config)(SQLITE_CONFIG_MUTEX, &raw const methods) };
}

unsafe extern "C" fn leave_and_remember(mutex: *mut c_void) {
    if !READING_LIMITS.get().is_null() {
        MALLOC_MUTEX.store(mutex, Relaxed);
    }
    // SAFETY: the host's call, passed on.
    unsafe { INNER_LEAVE.get()(mutex) }
}

unsafe extern "C" fn leave_and_follow(mutex: *mut c_void) {
    let is_malloc_mutex = mutex == MALLOC_MUTEX.load(Relaxed);
    if !is_malloc_mutex {
        // SAFETY: the host's call, passed on.
        return unsafe { INNER_LEAVE.get()(mutex) };
    }
    // SAFETY: the host's call, passed on.
    unsafe { leave_malloc_mutex(mutex) }
}

#[cold]
#[inline(never)]
unsafe extern "C" fn leave_malloc_mutex(mutex: *mut c_void) {
    // SAFETY: the host's call, passed on.
    unsafe { INNER_LEAVE.get()(mutex) };
    if LISTENING.load(Acquire) && READING_LIMITS.get().is_null() {
        serving::host().inspect(|host| follow(host));
    }
}

/// Copies the host's limits to the ledger. It repeats until they hold still, so that of two threads
/// that race here the last leaves the newest.
fn follow(host: &sqalloc_host) {
    READING_LIMITS.set(ptr::dangling_mut());
    let mut applied = None;
    while let Some(limits) = tighten(host, settings::get().caps).filter(|&limits| applied != Some(limits)) {
        pressure::set_limits(limits);
        applied = Some(limits);
    }
    READING_LIMITS.set(ptr::null_mut());
}

/// Gives a host that is starting the limits set before it did.
pub fn hand_over(host: &sqalloc_host, mode: Mode) {
    tighten(host, pressure::limits());
    match mode {
        Mode::Ledger => LISTENING.store(true, Release),
        Mode::Off => {}
        // The host enforces them, and the program can lift them there.
        _ => pressure::set_limits(settings::get().caps),
    }
}

pub fn impose_caps(host: &sqalloc_host) {
    let caps = settings::get().caps;
    if caps != Limits::NONE {
        tighten(host, caps);
    }
}

/// Initializes the host, and is `None` if that fails.
pub fn read(host: &sqalloc_host) -> Option<Limits> {
    // SAFETY: they take no pointer, and a negative limit changes nothing.
    let limits = unsafe { Limits { soft: (host.soft_heap_limit64)(-1), hard: (host.hard_heap_limit64)(-1) } };
    (limits.soft >= 0 && limits.hard >= 0).then_some(limits)
}

/// Lowers the host's limits to `caps`, and returns them.
fn tighten(host: &sqalloc_host, caps: Limits) -> Option<Limits> {
    let found = read(host)?;
    let capped = found.capped(caps);
    if caps != Limits::NONE && capped != found {
        // SAFETY: they take no pointer.
        unsafe {
            (host.hard_heap_limit64)(capped.hard);
            (host.soft_heap_limit64)(capped.soft);
        }
    }
    Some(capped)
}
