//! The functions that `include/sqalloc_sqlite3.c` and the Python package call. Their comments go into the C header.

use crate::account::ledger::{Domain, Limits};
use crate::alloc::methods;
use crate::ffi::{SQLITE_ERROR, SQLITE_MISUSE, SQLITE_OK, sqalloc_host, sqalloc_host_symbol};
use crate::os::loader;
use crate::sqlite::instance::{Replacement, Served};
use crate::sqlite::symbols::Sqlite;
use crate::sqlite::{attach, limits, registry, status};
use crate::{api, settings};
use core::ffi::{CStr, c_int, c_longlong, c_void};
use core::sync::atomic::Ordering::{Relaxed, Release};

/// For a file from the first release, which does not say how its SQLite was built.
fn unknown_build(host: &sqalloc_host) -> Sqlite {
    // SAFETY: each caller of this file promises that of `host`.
    unsafe { Sqlite::new(*host, &|_| None, true, Some(true)) }
}

fn register(host: &sqalloc_host, file: Replacement, describe: impl FnOnce() -> Sqlite) -> Option<&'static Served> {
    if let Some(known) = registry::find(host.libversion as usize) {
        return Some(known);
    }
    // Other threads may call into it from now on.
    if let Some(module) = loader::module_at(host.config as usize)
        && loader::own_module().is_none_or(|own| own.index != module.index)
    {
        loader::pin(module);
    }
    let served = registry::register(describe())?;
    served.is_permanent.store(true, Release);
    served.setup.replacement.set(Some(file));
    Some(served)
}

fn served(host: &sqalloc_host) -> Option<&'static Served> {
    register(host, Replacement::FirstRelease, || unknown_build(host))
}

/// For sqalloc_sqlite3.c only, before any other call: how `host` was built, and
/// `count` more of its symbols.
///
/// # Safety
/// `host` and `symbols` list the functions and variables of a SQLite.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_register(
    host: &sqalloc_host,
    manages_memory: c_int,
    default_memstatus: c_int,
    symbols: *const sqalloc_host_symbol,
    count: usize,
) {
    let lookup = |name: &CStr| {
        // SAFETY: the caller's promise.
        let mut symbols = (0..count).map(|index| unsafe { &*symbols.add(index) });
        // SAFETY: as above.
        symbols.find(|symbol| unsafe { CStr::from_ptr(symbol.name) } == name).map(|symbol| symbol.address as usize)
    };
    // SAFETY: the caller's promise.
    let describe = || unsafe { Sqlite::new(*host, &lookup, manages_memory != 0, Some(default_memstatus != 0)) };
    register(host, Replacement::Current, describe);
}

/// For earlier releases of sqalloc_sqlite3.c only: the same, with no symbols.
///
/// # Safety
/// `host` lists the functions of a SQLite.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_describe(host: &sqalloc_host, manages_memory: c_int, default_memstatus: c_int) {
    // SAFETY: the caller's promise.
    unsafe { sqalloc_host_register(host, manages_memory, default_memstatus, core::ptr::null(), 0) }
}

/// For sqalloc_sqlite3.c only: `host` wants its default allocator.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_attach(host: &sqalloc_host) {
    match served(host) {
        Some(served) => attach::as_default(served),
        // It has no other allocator, and does its own accounting.
        None => _ = unknown_build(host).set_allocator(&methods::of(Domain::STANDALONE)),
    }
}

/// For sqalloc_sqlite3.c only: the program is about to call `sqlite3_config`.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_configuring(host: &sqalloc_host) {
    if let Some(served) = served(host) {
        attach::before_config(served);
    }
}

/// For sqalloc_sqlite3.c only: `host` accepted a `sqlite3_config` option, or
/// refused one if `option` is 0.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_configured(host: &sqalloc_host, option: c_int, value: c_int) {
    let Some(served) = served(host) else { return };
    attach::after_config(served, (option != 0).then_some((option, value)));
    // That file would let the program see our hook on the page cache, and applies the caps itself.
    if served.setup.replacement.get() == Some(Replacement::FirstRelease) {
        attach::before_config(served);
    }
}

/// For earlier releases of sqalloc_sqlite3.c only: `host` was initialized.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_cap_limits(host: &sqalloc_host) {
    if let Some(served) = served(host).filter(|_| settings::get().caps != Limits::NONE) {
        limits::follow(served);
        served.is_capped.store(served.setup.choices.get().memstatus, Relaxed);
    }
}

/// For earlier releases of sqalloc_sqlite3.c only: returns 0, which leaves the
/// answer to `host`.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_host_status(
    _host: &sqalloc_host,
    _code: c_int,
    _values: *mut c_longlong,
    _reset: c_int,
) -> c_int {
    0
}

/// For sqalloc_sqlite3.c only: sqalloc's part of `sqlite3_release_memory`.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_release_memory(host: &sqalloc_host, bytes: c_int) -> c_int {
    served(host).and_then(|served| status::release_memory(served, bytes)).unwrap_or(0)
}

/// For the Python package only: as `sqalloc_install` with the ledger, for the
/// SQLite in the module that `address` is in, which need not export it. If
/// `may_restart` is not 0, one that is initialized but has no block live is shut
/// down and initialized again. It returns `SQLITE_ERROR` except on Linux.
///
/// # Safety
/// With `may_restart`, no other thread of Python's uses that SQLite during the call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_install(address: *const c_void, may_restart: c_int) -> c_int {
    // SAFETY: the caller's promise.
    match unsafe { api::install::install_in(address.addr(), may_restart != 0) } {
        Some(true) => SQLITE_OK,
        Some(false) => SQLITE_MISUSE,
        None => SQLITE_ERROR,
    }
}

/// For the Python package only: it has made its last `sqalloc_host_install` call,
/// so any other SQLite, now or later, escapes the limits.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_host_installed() {
    api::install::check_coverage();
}
