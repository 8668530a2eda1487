//! The `sqalloc_` functions that programs call. Their comments go into the C header.

use crate::account::ledger::Limit;
use crate::alloc::control::BackendKind;
use crate::alloc::pressure;
use crate::api::{self, Accounting, Backend, Error, PageCache, Stats, faults};
use crate::backends::fixed;
use crate::ffi::{SQLITE_ERROR, SQLITE_MISUSE, SQLITE_OK};
use crate::settings;
use core::ffi::{c_char, c_int, c_longlong, c_void};
use core::ptr::NonNull;

/// For `sqalloc_install`: sqalloc keeps the statistics and limits, and threads
/// scale. SQLite's own statistics, limit functions and PRAGMAs work.
pub const SQALLOC_ACCOUNTING_LEDGER: c_int = 1;
/// For `sqalloc_install`: SQLite keeps them, under its global lock.
pub const SQALLOC_ACCOUNTING_SQLITE: c_int = 2;

/// The thread-caching heap; the default.
pub const SQALLOC_BACKEND_HEAP: c_int = 1;
/// libc's malloc, for Valgrind and AddressSanitizer.
pub const SQALLOC_BACKEND_SYSTEM: c_int = 2;
/// Guard bytes, junk fill and a quarantine. Reports heap mistakes, and leaks at exit.
pub const SQALLOC_BACKEND_DEBUG: c_int = 3;
/// One buffer of 64 MiB. `sqalloc_set_fixed_buffer` chooses another.
pub const SQALLOC_BACKEND_FIXED: c_int = 4;

/// sqalloc's page cache; the default wherever sqalloc keeps the statistics.
pub const SQALLOC_PAGE_CACHE_SQALLOC: c_int = 1;
/// SQLite's page cache, made to obey the limits.
pub const SQALLOC_PAGE_CACHE_SQLITE: c_int = 2;

fn result_code(result: Result<(), Error>) -> c_int {
    match result {
        Ok(()) => SQLITE_OK,
        Err(Error::NoSqlite | Error::TooManyOwners) => SQLITE_ERROR,
        Err(Error::TooLate | Error::BufferTooSmall) => SQLITE_MISUSE,
    }
}

/// Returns the library's version, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Makes the program's SQLite, shared or static, allocate from sqalloc. Like
/// `sqlite3_config`, call it at start-up, before any thread uses SQLite. It takes
/// the place of earlier `SQLITE_CONFIG_MALLOC` calls.
///
/// Returns `SQLITE_OK`; `SQLITE_MISUSE` if SQLite is already initialized or
/// `accounting` is no `SQALLOC_ACCOUNTING_` value; or `SQLITE_ERROR` if there is
/// no SQLite 3.31 or later to be found. A call that fails changes nothing.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_install(accounting: c_int) -> c_int {
    let accounting = match accounting {
        SQALLOC_ACCOUNTING_LEDGER => Accounting::Ledger,
        SQALLOC_ACCOUNTING_SQLITE => Accounting::Sqlite,
        _ => return SQLITE_MISUSE,
    };
    result_code(api::install(accounting))
}

/// Chooses a `SQALLOC_BACKEND_` value, in place of the variable of that name.
/// Returns `SQLITE_MISUSE` for another value, once initialized, or while any
/// block is live.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_set_backend(backend: c_int) -> c_int {
    result_code(api::set_backend(match backend {
        SQALLOC_BACKEND_HEAP => Backend::Heap,
        SQALLOC_BACKEND_SYSTEM => Backend::System,
        SQALLOC_BACKEND_DEBUG => Backend::Debug,
        SQALLOC_BACKEND_FIXED => Backend::Fixed(fixed::DEFAULT_SIZE),
        _ => return SQLITE_MISUSE,
    }))
}

/// Chooses the fixed backend, with all its memory in the `size` bytes at `buffer`.
/// If `buffer` is NULL, that many are mapped at initialization. Returns
/// `SQLITE_MISUSE` for under 4096 bytes, and when `sqalloc_set_backend` would.
///
/// # Safety
/// The buffer is sqalloc's until another backend or buffer is chosen.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_set_fixed_buffer(buffer: *mut c_void, size: usize) -> c_int {
    if isize::try_from(size).is_err() {
        return SQLITE_MISUSE;
    }
    // SAFETY: the caller's promise.
    result_code(unsafe { api::choose_backend(BackendKind::Fixed, NonNull::new(buffer.cast()), size) })
}

/// Chooses a `SQALLOC_PAGE_CACHE_` value, in place of the variable of that name.
/// A program's own page cache or page buffer still wins. Returns `SQLITE_MISUSE`
/// for another value, or while SQLite is initialized.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_set_page_cache(cache: c_int) -> c_int {
    result_code(api::set_page_cache(match cache {
        SQALLOC_PAGE_CACHE_SQALLOC => PageCache::Sqalloc,
        SQALLOC_PAGE_CACHE_SQLITE => PageCache::Sqlite,
        _ => return SQLITE_MISUSE,
    }))
}

/// Sets one size for the pages of all file and temporary caches together, in place
/// of `SQALLOC_CACHE_SIZE`. Within it, a cache may borrow beyond its
/// `PRAGMA cache_size` where that saves reads. 0 gives each cache its own size
/// back, and a negative size only asks. Returns the prior size. It may be called
/// at any time, and a lower size takes effect at once.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_cache_size(bytes: c_longlong) -> c_longlong {
    let prior = match u64::try_from(bytes) {
        Ok(bytes) => api::set_cache_size(Some(bytes).filter(|&bytes| bytes > 0)).unwrap_or(0),
        Err(_) => {
            settings::get();
            pressure::cache_size() as u64
        }
    };
    prior as c_longlong
}

/// Drops up to `bytes` of cached pages that are clean and not in use, from any
/// connection, the coldest first. Any thread may call it. Returns the bytes dropped.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_release_pages(bytes: u64) -> u64 {
    api::release_pages(bytes)
}

/// Takes a snapshot: `sqalloc_get_stats(&stats, sizeof stats)`. Fields that this
/// release does not know are set to 0. Returns `SQLITE_MISUSE` for NULL.
///
/// # Safety
/// `size` bytes at `stats` are writable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_get_stats(stats: *mut Stats, size: usize) -> c_int {
    if stats.is_null() {
        return SQLITE_MISUSE;
    }
    // SAFETY: the caller's promise.
    unsafe { write_struct(api::stats(), stats, size) };
    SQLITE_OK
}

/// Gives a struct to a caller that may know more or fewer of its fields.
///
/// # Safety
/// `size` bytes at `place` are writable, or it is null. The struct has no padding.
pub(super) unsafe fn write_struct<T>(value: T, place: *mut T, size: usize) {
    let Some(bytes) = NonNull::new(place.cast::<u8>()) else { return };
    // SAFETY: neither write goes past `size`, nor the read past the value.
    unsafe {
        bytes.write_bytes(0, size);
        bytes.copy_from_nonoverlapping(NonNull::from(&value).cast(), size.min(size_of::<T>()));
    }
}

/// Has every freed block and dropped page cleared from now on, or no longer, in
/// place of `SQALLOC_WIPE`. Returns the prior setting.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_set_wipe(on: c_int) -> c_int {
    api::set_wipe(on != 0).into()
}

/// Lowers the snapshot's peak to the current use, and returns what it was.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_reset_peak() -> u64 {
    api::reset_peak()
}

/// As `sqlite3_soft_heap_limit64`, and in force on every route, with or without MEMSTATUS.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_soft_limit(limit: c_longlong) -> c_longlong {
    api::install::heap_limit(Limit::Soft, limit)
}

/// As `sqlite3_hard_heap_limit64`, and in force on every route, with or without MEMSTATUS.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_hard_limit(limit: c_longlong) -> c_longlong {
    api::install::heap_limit(Limit::Hard, limit)
}

/// Gives all free memory back to the OS now, including what idle threads have
/// cached. Returns the bytes given back.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_trim() -> u64 {
    api::trim()
}

/// Fails the `n`th allocation or resize from now, counting from 1. 0 disarms.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_fail_at(n: u64) {
    faults::fail_at(n);
}

/// As `sqalloc_fail_at`, and every later request fails too.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_fail_from(n: u64) {
    faults::fail_from(n);
}

/// Returns how many requests were made to fail since faults were last armed.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_faults_fired() -> u64 {
    faults::fired()
}

/// Returns the memory that this process may use, for sizing a cache or a limit:
/// on Linux the lowest limit of its cgroup and that one's ancestors, and otherwise
/// the machine's memory. Returns 0 if the system does not say.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_allowed_memory() -> u64 {
    api::allowed_memory().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_struct_is_cut_or_padded_to_the_callers_size() {
        for (size, expected) in [(0, [9, 9, 9, 9]), (1, [1, 9, 9, 9]), (3, [1, 2, 0, 9])] {
            let mut room = [9_u8; 4];
            // SAFETY: no size is larger than the room.
            unsafe { super::write_struct([1_u8, 2], room.as_mut_ptr().cast(), size) };
            assert_eq!(room, expected);
        }
    }
}
