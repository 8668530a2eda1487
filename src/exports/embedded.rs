//! The functions that `include/sqalloc_sqlite3.c` and the Python package call. Their comments go into the C header.

use crate::account::ledger::{Domain, Limits};
use crate::alloc::methods;
use crate::ffi::{SQLITE_ERROR, sqalloc_host, sqalloc_host_symbol};
use crate::os::loader;
use crate::settings;
use crate::sqlite::instance::Instance;
use crate::sqlite::phase::Embedding;
use crate::sqlite::symbols::{self, Sqlite};
use crate::sqlite::{attach, inventory, limits, registry, status};
use core::ffi::{CStr, c_int, c_longlong, c_void};
use core::sync::atomic::Ordering::{Relaxed, Release};

/// For a file from the first release, which does not say how its SQLite was built.
fn unknown_build(host: &sqalloc_host) -> Sqlite {
    // SAFETY: each caller of this file promises that of `host`.
    unsafe { Sqlite::new(*host, &|_| None, true, true) }
}

fn register(host: &sqalloc_host, file: Embedding, describe: impl FnOnce() -> Sqlite) -> Option<&'static Instance> {
    if let Some(known) = registry::find(host.libversion as usize) {
        return Some(known);
    }
    // Other threads may call into it from now on.
    if let Some(module) = loader::module_at(host.config as usize)
        && !symbols::is_own(module)
    {
        loader::pin(module);
    }
    let instance = registry::register(describe())?;
    instance.is_permanent.store(true, Release);
    instance.route.embedding.set(Some(file));
    Some(instance)
}

fn instance_of(host: &sqalloc_host) -> Option<&'static Instance> {
    register(host, Embedding::FirstRelease, || unknown_build(host))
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
    let describe = || unsafe { Sqlite::new(*host, &lookup, manages_memory != 0, default_memstatus != 0) };
    register(host, Embedding::Current, describe);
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
    match instance_of(host) {
        Some(instance) => attach::as_default(instance),
        // It has no other allocator, and does its own accounting.
        None => unknown_build(host).set_allocator(&methods::of(Domain::STANDALONE)),
    }
}

/// For sqalloc_sqlite3.c only: the program is about to call `sqlite3_config`.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_configuring(host: &sqalloc_host) {
    if let Some(instance) = instance_of(host) {
        attach::before_config(instance);
    }
}

/// For sqalloc_sqlite3.c only: `host` accepted a `sqlite3_config` option, or
/// refused one if `option` is 0.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_configured(host: &sqalloc_host, option: c_int, value: c_int) {
    let Some(instance) = instance_of(host) else { return };
    attach::after_config(instance, (option != 0).then_some((option, value)));
    // That file would let the program see our hook on the page cache, and applies the caps itself.
    if instance.route.embedding.get() == Some(Embedding::FirstRelease) {
        attach::before_config(instance);
    }
}

/// For earlier releases of sqalloc_sqlite3.c only: `host` was initialized.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_cap_limits(host: &sqalloc_host) {
    if let Some(instance) = instance_of(host).filter(|_| settings::get().caps != Limits::NONE) {
        limits::follow(instance);
        instance.is_capped.store(instance.options.get().memstatus, Relaxed);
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
    instance_of(host).and_then(|instance| status::release_memory(instance, bytes)).unwrap_or(0)
}

/// For the Python package only: as `sqalloc_install` with the ledger, for the
/// SQLite in the module that `address` is in, which need not export it. If
/// `may_restart` is not 0, one that is initialized but has no block live is shut
/// down and initialized again. It returns `SQLITE_ERROR` except on Linux.
///
/// # Safety
/// With `may_restart`, no other thread of Python's uses that SQLite during the call.
#[unsafe(no_mangle)]
#[cfg_attr(not(feature = "interpose"), allow(unused_variables))]
pub unsafe extern "C" fn sqalloc_host_install(address: *const c_void, may_restart: c_int) -> c_int {
    #[cfg(feature = "interpose")]
    if let Some(module) = loader::module_at(address.addr())
        // SAFETY: the caller's promise.
        && let Some(is_in_time) = unsafe { crate::sqlite::interpose::loading::install_in(module, may_restart != 0) }
    {
        return if is_in_time { crate::ffi::SQLITE_OK } else { crate::ffi::SQLITE_MISUSE };
    }
    SQLITE_ERROR
}

/// For the Python package only: it has made its last `sqalloc_host_install` call,
/// so any other SQLite, now or later, escapes the limits.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_host_installed() {
    inventory::check_coverage();
}
