//! Makes the host's page cache heed the soft limit while the host's own accounting is off.
//!
//! Near the limit, SQLite's cache reuses its oldest page instead of growing, and has the pager spill if
//! too many are dirty. It does the same when it is full. So on a miss under pressure we set its size to
//! what it holds, fetch, and set the size back.

use crate::allocator::{calls, pressure};
use crate::backends::block::Block;
use crate::ffi::{PageCacheMethods, SQLITE_CONFIG_GETPCACHE2, SQLITE_CONFIG_PCACHE2, SQLITE_OK, sqalloc_host};
use crate::os::cell::ConfigCell;
use core::ffi::{c_int, c_uint, c_void};
use core::ptr::{self, NonNull};

type FetchFn = unsafe extern "C" fn(*mut c_void, c_uint, c_int) -> *mut c_void;

/// The methods that we wrap, none of them missing.
#[derive(Clone, Copy)]
struct Inner {
    create: unsafe extern "C" fn(c_int, c_int, c_int) -> *mut c_void,
    set_size: unsafe extern "C" fn(*mut c_void, c_int),
    count: unsafe extern "C" fn(*mut c_void) -> c_int,
    fetch: FetchFn,
    unpin: unsafe extern "C" fn(*mut c_void, *mut c_void, c_int),
    rekey: unsafe extern "C" fn(*mut c_void, *mut c_void, c_uint, c_uint),
    truncate: unsafe extern "C" fn(*mut c_void, c_uint),
    destroy: unsafe extern "C" fn(*mut c_void),
    shrink: unsafe extern "C" fn(*mut c_void),
}

static ORIGINAL: ConfigCell<Option<PageCacheMethods>> = ConfigCell::new(None);
static ON_READY: ConfigCell<fn()> = ConfigCell::new(|| ());
static INNER: ConfigCell<Option<Inner>> = ConfigCell::new(None);

/// What SQLite holds in place of the inner cache.
struct Cache {
    inner: *mut c_void,
    /// A copy of `methods.fetch`, which saves the busiest method a cache miss.
    fetch: FetchFn,
    methods: &'static Inner,
    /// The size that SQLite asked for.
    size: c_int,
    /// The bytes that one more page takes; 0 if pages cannot be dropped, as in an in-memory database.
    page_bytes: c_int,
}

/// Has `on_ready` called when the host starts its page cache, and if `heed_limit`, wraps each cache.
///
/// # Safety
/// Called from `xInit`.
pub unsafe fn wrap(host: &sqalloc_host, heed_limit: bool, on_ready: fn()) {
    let mut original = PageCacheMethods::default();
    // SAFETY: the option takes room for a table.
    unsafe { (host.config)(SQLITE_CONFIG_GETPCACHE2, &raw mut original) };
    let inner = complete(&original).filter(|_| heed_limit);
    // SAFETY: no cache exists before the host is initialized.
    unsafe {
        ORIGINAL.set(Some(original));
        ON_READY.set(on_ready);
        INNER.set(inner);
    }
    let mut methods = PageCacheMethods { xInit: Some(init), ..original };
    if inner.is_some() {
        methods = PageCacheMethods {
            xCreate: Some(create),
            xCachesize: Some(set_size),
            xPagecount: Some(count),
            xFetch: Some(fetch),
            xUnpin: Some(unpin),
            xRekey: Some(rekey),
            xTruncate: Some(truncate),
            xDestroy: Some(destroy),
            xShrink: Some(shrink),
            ..methods
        };
    }
    // SAFETY: the option takes a table.
    unsafe { (host.config)(SQLITE_CONFIG_PCACHE2, &raw const methods) };
}

/// # Safety
/// Called from `xShutdown`.
pub unsafe fn unwrap(host: &sqalloc_host) {
    if let Some(original) = ORIGINAL.get() {
        // SAFETY: the option takes a table, and no cache is left.
        unsafe { (host.config)(SQLITE_CONFIG_PCACHE2, ptr::from_ref(original)) };
    }
}

fn complete(methods: &PageCacheMethods) -> Option<Inner> {
    Some(Inner {
        create: methods.xCreate?,
        set_size: methods.xCachesize?,
        count: methods.xPagecount?,
        fetch: methods.xFetch?,
        unpin: methods.xUnpin?,
        rekey: methods.xRekey?,
        truncate: methods.xTruncate?,
        destroy: methods.xDestroy?,
        shrink: methods.xShrink?,
    })
}

unsafe extern "C" fn init(argument: *mut c_void) -> c_int {
    let Some(original) = ORIGINAL.get() else { return SQLITE_OK };
    // SAFETY: the host's call, passed on.
    let result = original.xInit.map_or(SQLITE_OK, |init| unsafe { init(argument) });
    ON_READY.get()();
    result
}

unsafe extern "C" fn create(page_size: c_int, extra: c_int, purgeable: c_int) -> *mut c_void {
    let Some(methods) = INNER.get() else { return ptr::null_mut() };
    let Some(block) = calls::allocate(size_of::<Cache>()) else { return ptr::null_mut() };
    // SAFETY: the host's call, passed on.
    let inner = unsafe { (methods.create)(page_size, extra, purgeable) };
    if inner.is_null() {
        // SAFETY: just allocated, and never shared.
        unsafe { calls::free(block) };
        return ptr::null_mut();
    }
    let page_bytes = if purgeable != 0 { page_size + extra } else { 0 };
    // SAFETY: the block is new, aligned and large enough.
    unsafe { block.start().cast().write(Cache { inner, fetch: methods.fetch, methods, size: 0, page_bytes }) };
    Block::raw(Some(block))
}

/// Defines a method that only passes the call on.
macro_rules! forward {
    ($name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?) => {
        unsafe extern "C" fn $name(cache: *mut c_void, $($argument: $type),*) $(-> $result)? {
            // SAFETY: the host passes what `create` returned, with arguments for the inner cache.
            unsafe {
                let cache = &*cache.cast::<Cache>();
                (cache.methods.$name)(cache.inner, $($argument),*)
            }
        }
    };
}

forward!(count() -> c_int);
forward!(unpin(page: *mut c_void, discard: c_int));
forward!(rekey(page: *mut c_void, old_key: c_uint, new_key: c_uint));
forward!(truncate(limit: c_uint));
forward!(shrink());

unsafe extern "C" fn set_size(cache: *mut c_void, size: c_int) {
    // SAFETY: the host passes what `create` returned, and uses a cache on one thread at a time.
    let cache = unsafe { &mut *cache.cast::<Cache>() };
    cache.size = size;
    // SAFETY: the host's call, passed on.
    unsafe { (cache.methods.set_size)(cache.inner, size) }
}

unsafe extern "C" fn destroy(cache: *mut c_void) {
    let Some(cache) = NonNull::new(cache) else { return };
    // SAFETY: the host passes what `create` returned, and gives it up.
    unsafe {
        let Cache { inner, methods, .. } = cache.cast().read();
        (methods.destroy)(inner);
        calls::free(Block::at(cache));
    }
}

unsafe extern "C" fn fetch(cache: *mut c_void, key: c_uint, create: c_int) -> *mut c_void {
    // SAFETY: the host passes what `create` returned.
    let cache = unsafe { &*cache.cast::<Cache>() };
    if pressure::excess_over_soft_limit(cache.page_bytes.into()).is_some() {
        // SAFETY: the host's call.
        return unsafe { fetch_without_growing(cache, key, create) };
    }
    // SAFETY: the host's call, passed on.
    unsafe { (cache.fetch)(cache.inner, key, create) }
}

/// # Safety
/// The arguments are those of a call to `xFetch`.
#[inline(never)]
unsafe extern "C" fn fetch_without_growing(cache: &Cache, key: c_uint, create: c_int) -> *mut c_void {
    // SAFETY: these three are calls that the host could make on its cache at this point.
    let fetch = |create: c_int| unsafe { (cache.fetch)(cache.inner, key, create) };
    // SAFETY: as above.
    let set_size = |size: c_int| unsafe { (cache.methods.set_size)(cache.inner, size) };
    // SAFETY: as above.
    let count = || unsafe { (cache.methods.count)(cache.inner) };

    if create == 0 || cache.page_bytes == 0 {
        return fetch(create);
    }
    let cached = fetch(0);
    if !cached.is_null() {
        return cached;
    }
    // The inner cache counts as full one page early.
    let held = count().saturating_add(1);
    if held >= cache.size {
        return fetch(create);
    }
    set_size(held);
    let page = fetch(create);
    set_size(cache.size);
    page
}
