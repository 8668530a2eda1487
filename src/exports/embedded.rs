//! The functions that `include/sqalloc_sqlite3.c` calls. Their comments go into the C header.

use crate::allocator::methods::METHODS_ASIDE;
use crate::ffi::sqalloc_host;
use crate::os::loader;
use crate::serve::served::{Reach, Served};
use crate::serve::sqlite::Sqlite;
use crate::serve::{attach, limits, registry, status, warning};
use core::ffi::{c_int, c_longlong};
use core::sync::atomic::Ordering::{Relaxed, Release};

/// For a file from an earlier release, which does not say how its SQLite was built.
fn unknown_build(host: &sqalloc_host) -> Sqlite {
    Sqlite::new(*host, true, true)
}

fn register(sqlite: Sqlite, reach: Reach) -> Option<&'static Served> {
    registry::find(sqlite.id()).or_else(|| {
        // Other threads may call into it from now on.
        let is_beside_us = |module: &loader::Module| loader::own_module().is_some_and(|own| own.index == module.index);
        loader::module_at(sqlite.host.config as usize)
            .filter(|module| !is_beside_us(module))
            .inspect(|&module| loader::pin(module));
        let served = registry::register(sqlite)?;
        served.is_permanent.store(true, Release);
        served.setup.reach.set(reach);
        Some(served)
    })
}

fn served(host: &sqalloc_host) -> Option<&'static Served> {
    register(unknown_build(host), Reach { status: true, ..Reach::default() })
}

/// For sqalloc_sqlite3.c only, before any other call: how `host` was built.
///
/// # Safety
/// `host` lists the functions of a SQLite.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_describe(host: &sqalloc_host, manages_memory: c_int, default_memstatus: c_int) {
    let sqlite = Sqlite::new(*host, manages_memory != 0, default_memstatus != 0);
    register(sqlite, Reach { status: true, release_memory: true, limits: false });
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
        None => _ = unknown_build(host).set_allocator(&METHODS_ASIDE),
    }
}

/// For sqalloc_sqlite3.c only: the program is about to call `sqlite3_config`.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_configuring(host: &sqalloc_host) {
    served(host).inspect(|served| attach::before_config(served));
}

/// For sqalloc_sqlite3.c only: `host` accepted a `sqlite3_config` option, or
/// refused one if `option` is 0.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_configured(host: &sqalloc_host, option: c_int, value: c_int) {
    let Some(served) = served(host) else { return };
    // A file from an earlier release does not call `sqalloc_host_configuring`, and applies the caps itself.
    let hides_our_hook = served.setup.reach.get().release_memory;
    attach::after_config(served, (option != 0).then_some((option, value)));
    if !hides_our_hook {
        attach::before_config(served);
    }
}

/// For earlier releases of sqalloc_sqlite3.c only: `host` was initialized.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_cap_limits(host: &sqalloc_host) {
    if let Some(served) = served(host).filter(|_| warning::has_caps()) {
        limits::follow(served);
        served.is_capped.store(served.setup.choices.get().memstatus, Relaxed);
    }
}

/// For sqalloc_sqlite3.c only: returns 1 and fills `values` with the current
/// value and the high-water mark, unless `host` has to answer itself.
///
/// # Safety
/// As for `sqalloc_host_describe`, and `values` has room for two.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_status(
    host: &sqalloc_host,
    code: c_int,
    values: *mut c_longlong,
    reset: c_int,
) -> c_int {
    // An unknown code is left to SQLite, which logs the misuse.
    let known = served(host).filter(|_| (0..=crate::ffi::SQLITE_STATUS_MALLOC_COUNT).contains(&code));
    let status = known.and_then(|served| status::status(served, &unknown_build(host), code, reset != 0).ok());
    // SAFETY: the caller's promise.
    status.inspect(|&(current, highwater)| unsafe { values.cast::<[i64; 2]>().write([current, highwater]) });
    status.is_some().into()
}

/// For sqalloc_sqlite3.c only: sqalloc's part of `sqlite3_release_memory`.
///
/// # Safety
/// As for `sqalloc_host_describe`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_release_memory(host: &sqalloc_host, bytes: c_int) -> c_int {
    served(host).map_or(0, |served| status::release_memory(served, bytes))
}
