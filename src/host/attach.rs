//! Puts our methods in a SQLite's slot, in each of the three ways that it comes about.

use super::main_mutex::MainMutex;
use super::serving::{self, HOST_METHODS, Mode};
use crate::allocator::methods::{self, METHODS};
use crate::config::settings;
use crate::ffi::{
    SQLITE_CONFIG_HEAP, SQLITE_CONFIG_MALLOC, SQLITE_CONFIG_MEMSTATUS, SQLITE_CONFIG_SMALL_MALLOC, SQLITE_OK,
    SQLITE_STATUS_MALLOC_COUNT, sqalloc_host, sqlite3_mem_methods,
};
use crate::os::barrier;
use crate::os::lock::{ForkLock, Turnstile};
use core::ffi::c_int;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// SQLite calls its own `sqlite3_config` while we configure it, and that may be ours.
static ATTACHING: Turnstile = Turnstile::new();
/// The address of the host's default `xMalloc`, where we stand in for the default.
static DEFAULT_MALLOC: AtomicUsize = AtomicUsize::new(0);
static INSTALLED: AtomicBool = AtomicBool::new(false);
static CAME_LATE: AtomicBool = AtomicBool::new(false);

pub fn fork_lock() -> &'static dyn ForkLock {
    ATTACHING.fork_lock()
}

/// Why an install call failed.
#[derive(Clone, Copy)]
pub enum Refusal {
    TooLate,
    NoSqlite,
}

/// Whether some SQLite was already in use when we first met it.
pub fn came_late() -> bool {
    CAME_LATE.load(Relaxed)
}

/// Has SQLite choose its mutexes, on one thread at a time.
pub fn prepare(mutex: MainMutex) {
    ATTACHING.pass(|| mutex.get());
}

fn set_methods(host: &sqalloc_host, methods: &sqlite3_mem_methods) -> bool {
    // SAFETY: the option takes a table. Once initialized, SQLite refuses; while it initializes, our callers
    // hold its main mutex or are inside a call that may overlap no other.
    unsafe { (host.config)(SQLITE_CONFIG_MALLOC, core::ptr::from_ref(methods)) == SQLITE_OK }
}

fn malloc_address(methods: &sqlite3_mem_methods) -> usize {
    methods.xMalloc.map_or(0, |malloc| malloc as usize)
}

/// The methods in the slot, if they can be swapped: not once SQLite runs, nor while another
/// allocator's blocks are live, as they are halfway through its initialization.
fn replaceable_methods(host: &sqalloc_host) -> Option<sqlite3_mem_methods> {
    let holds_blocks = || serving::ask_status(host.status64, SQLITE_STATUS_MALLOC_COUNT, false).is_ok_and(|n| n.0 > 0);
    let current = serving::current_methods(host).filter(|current| methods::are_ours(current) || !holds_blocks());
    CAME_LATE.fetch_or(current.is_none(), Relaxed);
    current
}

/// Takes the place of the default allocator in the first SQLite that allows it. Returns false if this
/// call came from inside another attempt.
pub fn automatically(host: Option<&sqalloc_host>, has_linked_callers: bool) -> bool {
    settings::get();
    let attempt = || {
        let host = host.filter(|_| serving::host().is_none())?;
        let current = replaceable_methods(host)?;
        // With its slot emptied, SQLite shows its default.
        set_methods(host, &sqlite3_mem_methods::default());
        let default = malloc_address(&serving::current_methods(host)?);
        serving::claim(host);
        serving::want(if has_linked_callers { Mode::Ledger } else { Mode::Bypassed });
        DEFAULT_MALLOC.store(default, Relaxed);
        barrier::register_if_cheap();
        set_methods(host, if malloc_address(&current) == default { &HOST_METHODS } else { &current });
        serving::note_new_methods();
        Some(())
    };
    ATTACHING.pass(attempt).is_some()
}

/// At the program's request.
pub fn install(host: &sqalloc_host, wanted: Mode) -> Result<(), Refusal> {
    settings::get();
    let attempt = || {
        if serving::host().is_some() && !serving::is_host(host) {
            return Err(Refusal::TooLate);
        }
        if INSTALLED.load(Relaxed) {
            // The slot is left alone: the program may have wrapped our methods since.
            let is_late = serving::wanted() != wanted && serving::current_methods(host).is_none();
            return (!is_late).then(|| serving::want(wanted)).ok_or(Refusal::TooLate);
        }
        replaceable_methods(host).ok_or(Refusal::TooLate)?;
        serving::claim(host);
        serving::want(wanted);
        barrier::register_if_cheap();
        set_methods(host, &HOST_METHODS).then_some(()).ok_or(Refusal::TooLate)?;
        serving::note_new_methods();
        INSTALLED.store(true, Relaxed);
        Ok(())
    };
    ATTACHING.pass(attempt).unwrap_or(Err(Refusal::TooLate))
}

/// For a SQLite that was compiled with us as its default allocator, and wants it now.
pub fn as_default(host: &sqalloc_host) {
    settings::get();
    let attach = || {
        // A second such copy shares the heap, and does its own accounting.
        let is_first = serving::claim(host);
        set_methods(host, if is_first { &HOST_METHODS } else { &METHODS });
    };
    ATTACHING.pass(attach).unwrap_or_else(attach);
}

/// Takes note of a `sqlite3_config` call that succeeded on the host. `value` is its first argument.
pub fn configured(host: &sqalloc_host, option: c_int, value: c_int) {
    if !ATTACHING.pass(|| serving::claim(host)).unwrap_or_else(|| serving::is_host(host)) {
        return;
    }
    match option {
        SQLITE_CONFIG_MEMSTATUS => serving::note_memstatus(value != 0),
        SQLITE_CONFIG_SMALL_MALLOC => serving::note_small_malloc(value != 0),
        SQLITE_CONFIG_MALLOC | SQLITE_CONFIG_HEAP => {
            let current = serving::current_methods(host);
            if current.is_some_and(|current| malloc_address(&current) == DEFAULT_MALLOC.load(Relaxed)) {
                ATTACHING.pass(|| set_methods(host, &HOST_METHODS));
            }
            serving::note_new_methods();
        }
        _ => {}
    }
}
