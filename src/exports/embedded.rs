//! The functions that `include/sqalloc_sqlite3.c` calls. Their comments go into the C header.

use crate::ffi::sqalloc_host;
use crate::host::{attach, limits, serving};
use core::ffi::{c_int, c_longlong};

/// For sqalloc_sqlite3.c only: `host` wants its default allocator.
///
/// # Safety
/// `host` lists the functions of a SQLite that stays loaded.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_attach(host: &sqalloc_host) {
    attach::as_default(host);
}

/// For sqalloc_sqlite3.c only: `host` accepted a `sqlite3_config` option.
///
/// # Safety
/// As for `sqalloc_host_attach`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_configured(host: &sqalloc_host, option: c_int, value: c_int) {
    attach::configured(host, option, value);
}

/// For sqalloc_sqlite3.c only: `host` was initialized.
///
/// # Safety
/// As for `sqalloc_host_attach`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_cap_limits(host: &sqalloc_host) {
    limits::impose_caps(host);
}

/// For sqalloc_sqlite3.c only: returns 1 and fills `values` with the current
/// value and the high-water mark, if sqalloc keeps this figure for `host`.
///
/// # Safety
/// As for `sqalloc_host_attach`, and `values` has room for two.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_host_status(
    host: &sqalloc_host,
    code: c_int,
    values: *mut c_longlong,
    reset: c_int,
) -> c_int {
    let status = serving::status(host, code, reset != 0);
    // SAFETY: the caller's promise.
    status.inspect(|&(current, highwater)| unsafe { values.cast::<[i64; 2]>().write([current, highwater]) });
    status.is_some().into()
}
