//! SQLite's C interface, as far as sqalloc implements or calls it. Every layer may use this file.

#![allow(non_camel_case_types, non_snake_case)]

use core::ffi::{c_char, c_int, c_longlong, c_uint, c_ulonglong, c_void};

/// Success.
pub const SQLITE_OK: c_int = 0;
/// An unknown option, or no SQLite to act on.
pub const SQLITE_ERROR: c_int = 1;
/// Out of memory.
pub const SQLITE_NOMEM: c_int = 7;
/// A call at the wrong time, or with a bad argument.
pub const SQLITE_MISUSE: c_int = 21;

/// `sqlite3_config`: copy in a `const sqlite3_mem_methods *`.
pub const SQLITE_CONFIG_MALLOC: c_int = 4;
/// `sqlite3_config`: fill a `sqlite3_mem_methods *` with the current methods.
pub const SQLITE_CONFIG_GETMALLOC: c_int = 5;
/// `sqlite3_config`: an `int` turns statistics and limits on (the default) or off.
pub const SQLITE_CONFIG_MEMSTATUS: c_int = 9;
pub(crate) const SQLITE_CONFIG_PAGECACHE: c_int = 7;
pub(crate) const SQLITE_CONFIG_HEAP: c_int = 8;
pub(crate) const SQLITE_BUSY: c_int = 5;
pub(crate) const SQLITE_CONFIG_MUTEX: c_int = 10;
pub(crate) const SQLITE_CONFIG_GETMUTEX: c_int = 11;
pub(crate) const SQLITE_CONFIG_PCACHE2: c_int = 18;
pub(crate) const SQLITE_CONFIG_GETPCACHE2: c_int = 19;
pub(crate) const SQLITE_CONFIG_SMALL_MALLOC: c_int = 27;

/// `sqlite3_status`: bytes in use.
pub const SQLITE_STATUS_MEMORY_USED: c_int = 0;
/// `sqlite3_status`: the largest request, as the high-water mark.
pub const SQLITE_STATUS_MALLOC_SIZE: c_int = 5;
/// `sqlite3_status`: blocks in use.
pub const SQLITE_STATUS_MALLOC_COUNT: c_int = 9;

pub(crate) const SQLITE_STATUS_PAGECACHE_OVERFLOW: c_int = 2;
pub(crate) const SQLITE_STATUS_PAGECACHE_SIZE: c_int = 7;

pub(crate) const SQLITE_DBSTATUS_SCHEMA_USED: c_int = 2;
pub(crate) const SQLITE_STMTSTATUS_MEMUSED: c_int = 99;

pub(crate) const SQLITE_MUTEX_RECURSIVE: c_int = 1;
pub(crate) const SQLITE_MUTEX_STATIC_MAIN: c_int = 2;
pub(crate) const SQLITE_MUTEX_STATIC_MEM: c_int = 3;
pub(crate) const SQLITE_MUTEX_STATIC_OPEN: c_int = 4;
pub(crate) const SQLITE_MUTEX_STATIC_LRU: c_int = 6;
pub(crate) const SQLITE_MUTEX_STATIC_PMEM: c_int = 7;

/// The largest request that SQLite passes to an allocator.
pub(crate) const MAX_REQUEST: usize = 2_147_483_391;

/// An allocator, laid out as SQLite's `sqlite3_mem_methods`.
#[cfg(not(sqlite3_h))]
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct sqlite3_mem_methods {
    /// Allocates a size that `xRoundup` returned.
    pub xMalloc: Option<unsafe extern "C" fn(c_int) -> *mut c_void>,
    /// Frees a block, never NULL.
    pub xFree: Option<unsafe extern "C" fn(*mut c_void)>,
    /// Resizes a block, never NULL, to a size that `xRoundup` returned.
    pub xRealloc: Option<unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void>,
    /// Returns a block's usable size.
    pub xSize: Option<unsafe extern "C" fn(*mut c_void) -> c_int>,
    /// Returns the size that a request would get; 0 fails the request.
    pub xRoundup: Option<unsafe extern "C" fn(c_int) -> c_int>,
    /// Runs once before the first request.
    pub xInit: Option<unsafe extern "C" fn(*mut c_void) -> c_int>,
    /// Undoes `xInit`.
    pub xShutdown: Option<unsafe extern "C" fn(*mut c_void)>,
    /// The argument of `xInit` and `xShutdown`.
    pub pAppData: *mut c_void,
}

// SAFETY: the table is plain data, and `pAppData` is only ever handed back to its owner's functions.
unsafe impl Send for sqlite3_mem_methods {}
// SAFETY: as for `Send`.
unsafe impl Sync for sqlite3_mem_methods {}

/// `sqlite3_mutex_methods`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub(crate) struct MutexMethods {
    pub xMutexInit: Option<unsafe extern "C" fn() -> c_int>,
    pub xMutexEnd: Option<unsafe extern "C" fn() -> c_int>,
    pub xMutexAlloc: Option<unsafe extern "C" fn(c_int) -> *mut c_void>,
    pub xMutexFree: Option<unsafe extern "C" fn(*mut c_void)>,
    pub xMutexEnter: Option<unsafe extern "C" fn(*mut c_void)>,
    pub xMutexTry: Option<unsafe extern "C" fn(*mut c_void) -> c_int>,
    pub xMutexLeave: Option<unsafe extern "C" fn(*mut c_void)>,
    pub xMutexHeld: Option<unsafe extern "C" fn(*mut c_void) -> c_int>,
    pub xMutexNotheld: Option<unsafe extern "C" fn(*mut c_void) -> c_int>,
}

/// `sqlite3_pcache_methods2`. SQLite calls all but `xShutdown` unconditionally.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub(crate) struct PageCacheMethods {
    pub iVersion: c_int,
    pub pArg: *mut c_void,
    pub xInit: Option<unsafe extern "C" fn(*mut c_void) -> c_int>,
    pub xShutdown: Option<unsafe extern "C" fn(*mut c_void)>,
    pub xCreate: Option<unsafe extern "C" fn(c_int, c_int, c_int) -> *mut c_void>,
    pub xCachesize: Option<unsafe extern "C" fn(*mut c_void, c_int)>,
    pub xPagecount: Option<unsafe extern "C" fn(*mut c_void) -> c_int>,
    pub xFetch: Option<unsafe extern "C" fn(*mut c_void, c_uint, c_int) -> *mut c_void>,
    pub xUnpin: Option<unsafe extern "C" fn(*mut c_void, *mut c_void, c_int)>,
    pub xRekey: Option<unsafe extern "C" fn(*mut c_void, *mut c_void, c_uint, c_uint)>,
    pub xTruncate: Option<unsafe extern "C" fn(*mut c_void, c_uint)>,
    pub xDestroy: Option<unsafe extern "C" fn(*mut c_void)>,
    pub xShrink: Option<unsafe extern "C" fn(*mut c_void)>,
}

// SAFETY: as for `sqlite3_mem_methods`.
unsafe impl Send for PageCacheMethods {}
// SAFETY: as for `sqlite3_mem_methods`.
unsafe impl Sync for PageCacheMethods {}

/// The functions of one SQLite that sqalloc needs in order to serve it.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct sqalloc_host {
    /// Its `sqlite3_libversion`, whose address also tells one copy of SQLite from another.
    pub libversion: unsafe extern "C" fn() -> *const c_char,
    /// Its `sqlite3_config`.
    pub config: unsafe extern "C" fn(c_int, ...) -> c_int,
    /// Its `sqlite3_status64`.
    pub status64: unsafe extern "C" fn(c_int, *mut c_longlong, *mut c_longlong, c_int) -> c_int,
    /// Its `sqlite3_soft_heap_limit64`.
    pub soft_heap_limit64: unsafe extern "C" fn(c_longlong) -> c_longlong,
    /// Its `sqlite3_hard_heap_limit64`.
    pub hard_heap_limit64: unsafe extern "C" fn(c_longlong) -> c_longlong,
    /// Its `sqlite3_release_memory`.
    pub release_memory: unsafe extern "C" fn(c_int) -> c_int,
}

/// One more function or variable of a SQLite.
#[repr(C)]
pub struct sqalloc_host_symbol {
    /// Its name in SQLite's source.
    pub name: *const c_char,
    /// Its address.
    pub address: *const c_void,
}

/// Gives a current value and its high-water mark to the caller of `sqlite3_status` or `sqlite3_status64`.
///
/// # Safety
/// `results` are null or writable. They may be the same address.
pub(crate) unsafe fn write_status<T>(
    results: [*mut T; 2],
    narrow: fn(i64) -> T,
    ask: impl FnOnce() -> Result<(i64, i64), c_int>,
) -> c_int {
    let [Some(current), Some(highwater)] = results.map(core::ptr::NonNull::new) else { return SQLITE_MISUSE };
    match ask() {
        // SAFETY: the caller's promise.
        Ok(values) => unsafe {
            current.write(narrow(values.0));
            highwater.write(narrow(values.1));
            SQLITE_OK
        },
        Err(error) => error,
    }
}

// The C libraries define these; a Rust program gets them from its SQLite.
#[cfg(not(sqlite3_h))]
#[allow(dead_code, clashing_extern_declarations, reason = "the C header is generated from these")]
unsafe extern "C" {
    /// Returns at least `size` bytes, 8-byte aligned, or NULL if `size` is not
    /// positive, is above 2147483391, or memory or the hard limit runs out.
    pub fn sqlite3_malloc(size: c_int) -> *mut c_void;
    /// As `sqlite3_malloc`.
    pub fn sqlite3_malloc64(size: c_ulonglong) -> *mut c_void;
    /// Resizes `block`, keeping as much of its content as fits. A NULL block
    /// allocates; a size that is not positive frees and returns NULL. On failure
    /// it returns NULL, and `block` is untouched and still the caller's.
    pub fn sqlite3_realloc(block: *mut c_void, size: c_int) -> *mut c_void;
    /// As `sqlite3_realloc`.
    pub fn sqlite3_realloc64(block: *mut c_void, size: c_ulonglong) -> *mut c_void;
    /// Frees `block`, from any thread. NULL is ignored.
    pub fn sqlite3_free(block: *mut c_void);
    /// Returns the usable size of `block`, all of which may be written; 0 for NULL.
    pub fn sqlite3_msize(block: *mut c_void) -> c_ulonglong;
    /// Sets a `SQLITE_CONFIG_` option. Returns `SQLITE_MISUSE` while initialized.
    pub fn sqlite3_config(option: c_int, ...) -> c_int;
    /// Runs the allocator's `xInit`, unless it already succeeded. First use does this too.
    pub fn sqlite3_initialize() -> c_int;
    /// Runs the allocator's `xShutdown`, resets the limits and releases free memory.
    pub fn sqlite3_shutdown() -> c_int;
    /// Returns the bytes in use.
    pub fn sqlite3_memory_used() -> c_longlong;
    /// Returns the most bytes in use since the last reset.
    pub fn sqlite3_memory_highwater(reset: c_int) -> c_longlong;
    /// As `sqlite3_status64`, truncated to `int`.
    pub fn sqlite3_status(code: c_int, current: *mut c_int, highwater: *mut c_int, reset: c_int) -> c_int;
    /// Reads a `SQLITE_STATUS_` figure and its high-water mark.
    pub fn sqlite3_status64(code: c_int, current: *mut c_longlong, highwater: *mut c_longlong, reset: c_int) -> c_int;
    /// Sets the soft limit (0 for none, negative to only ask) and returns the prior one.
    pub fn sqlite3_soft_heap_limit64(limit: c_longlong) -> c_longlong;
    /// Sets the hard limit (0 for none, negative to only ask) and returns the prior one.
    pub fn sqlite3_hard_heap_limit64(limit: c_longlong) -> c_longlong;
    /// The older form of `sqlite3_soft_heap_limit64`; a negative limit means none.
    pub fn sqlite3_soft_heap_limit(limit: c_int);
}
