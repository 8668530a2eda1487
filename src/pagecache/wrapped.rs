//! Makes another page cache, SQLite's or the program's, heed limits that it cannot see.
//!
//! Near the soft limit, SQLite's cache reuses its oldest page instead of growing, and has the pager spill
//! if too many are dirty. It does the same when it is full. So on a miss under pressure we set its size to
//! what it holds, fetch, and set the size back. A taker makes it drop pages in the same way.
//!
//! The functions are unsafe on the terms that SQLite documents.

use super::budget::{self, Demand, Member, Shed};
use crate::allocator::{calls, pressure};
use crate::backends::block::Block;
use crate::ffi::PageCacheMethods;
use core::cell::Cell;
use core::ffi::{c_int, c_uint, c_void};
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// What SQLite's cache adds to each page, about.
const PAGE_HEADER: usize = 64;

/// The methods that we wrap, none of them missing, and how to treat their caches.
pub struct Inner {
    create: unsafe extern "C" fn(c_int, c_int, c_int) -> *mut c_void,
    set_size: unsafe extern "C" fn(*mut c_void, c_int),
    count: unsafe extern "C" fn(*mut c_void) -> c_int,
    fetch: unsafe extern "C" fn(*mut c_void, c_uint, c_int) -> *mut c_void,
    unpin: unsafe extern "C" fn(*mut c_void, *mut c_void, c_int),
    rekey: unsafe extern "C" fn(*mut c_void, *mut c_void, c_uint, c_uint),
    truncate: unsafe extern "C" fn(*mut c_void, c_uint),
    destroy: unsafe extern "C" fn(*mut c_void),
    shrink: unsafe extern "C" fn(*mut c_void),
    /// Pages up to this size are in a buffer of the program's, and no business of ours.
    buffer_slot: c_int,
    /// Whether any thread may call one of its caches, as long as no other does meanwhile.
    may_be_taken_from: bool,
    pub live_caches: AtomicUsize,
}

impl Inner {
    pub fn new(methods: &PageCacheMethods, buffer_slot: c_int, may_be_taken_from: bool) -> Option<Self> {
        Some(Self {
            create: methods.xCreate?,
            set_size: methods.xCachesize?,
            count: methods.xPagecount?,
            fetch: methods.xFetch?,
            unpin: methods.xUnpin?,
            rekey: methods.xRekey?,
            truncate: methods.xTruncate?,
            destroy: methods.xDestroy?,
            shrink: methods.xShrink?,
            buffer_slot,
            may_be_taken_from,
            live_caches: AtomicUsize::new(0),
        })
    }
}

/// Puts our methods in a table. `create` must pass its arguments to [`create`].
pub fn over(
    table: PageCacheMethods,
    create: unsafe extern "C" fn(c_int, c_int, c_int) -> *mut c_void,
) -> PageCacheMethods {
    PageCacheMethods {
        xCreate: Some(create),
        xCachesize: Some(set_size),
        xPagecount: Some(count),
        xFetch: Some(fetch),
        xUnpin: Some(unpin),
        xRekey: Some(rekey),
        xTruncate: Some(truncate),
        xDestroy: Some(destroy),
        xShrink: Some(shrink),
        ..table
    }
}

/// What SQLite holds in place of the inner cache. The gate guards that, and the cells.
#[repr(C)]
struct Cache {
    member: Member,
    inner: *mut c_void,
    methods: &'static Inner,
    /// The bytes that one more page takes; 0 if the limits do not concern its pages.
    page_bytes: usize,
    /// The size that SQLite asked for.
    size: Cell<c_int>,
    last_used: Cell<u32>,
}

/// For the thread that is inside the gate. These are calls that SQLite could make on its cache at any time.
impl Cache {
    fn count(&self) -> c_int {
        // SAFETY: see above.
        unsafe { (self.methods.count)(self.inner) }
    }

    fn fetch(&self, key: c_uint, create: c_int) -> Option<NonNull<c_void>> {
        // SAFETY: see above.
        NonNull::new(unsafe { (self.methods.fetch)(self.inner, key, create) })
    }

    fn with_size_at_most<T>(&self, size: c_int, work: impl FnOnce() -> T) -> T {
        // SAFETY: see above.
        let set_size = |size: c_int| unsafe { (self.methods.set_size)(self.inner, size) };
        set_size(size.min(self.size.get()));
        let result = work();
        set_size(self.size.get());
        result
    }
}

pub unsafe fn create(methods: &'static Inner, page_size: c_int, extra: c_int, purgeable: c_int) -> *mut c_void {
    let Some(block) = calls::allocate(size_of::<Cache>()) else { return ptr::null_mut() };
    // SAFETY: SQLite's call, passed on.
    let inner = unsafe { (methods.create)(page_size, extra, purgeable) };
    if inner.is_null() {
        // SAFETY: just allocated, and never shared.
        unsafe { calls::free(block) };
        return ptr::null_mut();
    }
    methods.live_caches.fetch_add(1, Relaxed);
    let is_heeded = purgeable != 0 && page_size + extra > methods.buffer_slot;
    let page_bytes = if is_heeded { (page_size + extra) as usize + PAGE_HEADER } else { 0 };
    let (size, last_used) = (Cell::new(0), Cell::new(0));
    // SAFETY: the block is new, aligned and large enough.
    unsafe {
        block.start().cast().write(Cache { member: Member::new(shed), inner, methods, page_bytes, size, last_used })
    };
    Block::raw(Some(block))
}

unsafe fn shed(member: NonNull<Member>, demand: Demand) -> Shed {
    // SAFETY: the member starts a `Cache`, whose gate the caller has seized.
    let cache = unsafe { member.cast::<Cache>().as_ref() };
    let before = cache.count();
    if budget::age(cache.last_used.get()) >= demand.min_age {
        cache.with_size_at_most((before as usize).saturating_sub(demand.pages(cache.page_bytes)) as c_int, || ());
    }
    let pages = (before - cache.count()) as usize;
    Shed { bytes: pages * cache.page_bytes, pages, cold_since: (cache.count() > 0).then(|| cache.last_used.get()) }
}

/// Defines a method that only passes the call on. SQLite's cache allocates in none of them.
macro_rules! forward {
    ($name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?) => {
        unsafe extern "C" fn $name(cache: *mut c_void, $($argument: $type),*) $(-> $result)? {
            // SAFETY: SQLite passes what `create` returned.
            let cache = unsafe { &*cache.cast::<Cache>() };
            let _inside = cache.member.enter();
            // SAFETY: SQLite's call, passed on.
            unsafe { (cache.methods.$name)(cache.inner, $($argument),*) }
        }
    };
}

forward!(count() -> c_int);
forward!(unpin(page: *mut c_void, discard: c_int));
forward!(rekey(page: *mut c_void, old_key: c_uint, new_key: c_uint));
forward!(truncate(limit: c_uint));
forward!(shrink());

unsafe extern "C" fn set_size(cache: *mut c_void, size: c_int) {
    // SAFETY: SQLite passes what `create` returned.
    let cache = unsafe { &*cache.cast::<Cache>() };
    let _inside = cache.member.enter();
    cache.size.set(size);
    // SAFETY: SQLite's call, passed on.
    unsafe { (cache.methods.set_size)(cache.inner, size) }
}

unsafe extern "C" fn destroy(cache: *mut c_void) {
    let Some(cache) = NonNull::new(cache) else { return };
    // SAFETY: SQLite passes what `create` returned and gives it up; once it has left the budget nobody else has it.
    unsafe {
        budget::leave(cache.cast());
        let Cache { inner, methods, .. } = cache.cast().read();
        (methods.destroy)(inner);
        methods.live_caches.fetch_sub(1, Relaxed);
        calls::free(Block::at(cache));
    }
}

unsafe extern "C" fn fetch(handle: *mut c_void, key: c_uint, create: c_int) -> *mut c_void {
    // SAFETY: SQLite passes what `create` returned.
    let cache = unsafe { &*handle.cast::<Cache>() };
    let inside = cache.member.enter();
    cache.last_used.set(budget::epoch());
    let mut page = cache.fetch(key, if cache.page_bytes == 0 { create } else { 0 });
    drop(inside);
    if page.is_none() && create != 0 && cache.page_bytes > 0 {
        page = miss(cache, key, create);
        if let Some(handle) = NonNull::new(handle).filter(|_| cache.methods.may_be_taken_from) {
            // SAFETY: the member starts the cache, and `destroy` takes it out again.
            unsafe { budget::join(handle.cast()) };
        }
    }
    page.map_or(ptr::null_mut(), NonNull::as_ptr)
}

#[inline(never)]
fn miss(cache: &Cache, key: c_uint, create: c_int) -> Option<NonNull<c_void>> {
    let may_grow = pressure::excess_over_soft_limit(cache.page_bytes).is_none_or(|excess| {
        let (held, size) = (cache.member.enter(), (cache.count(), cache.size.get())).1;
        // How old its coldest page is cannot be seen. A larger cache takes longer to go through its pages.
        let own_age = Some(held as u32 / 32);
        held.saturating_add(1) >= size || cache.member.take_from_colder(excess, own_age) >= cache.page_bytes
    });
    let add = || {
        let _inside = cache.member.enter();
        // The inner cache counts as full one page early.
        if may_grow {
            cache.fetch(key, create)
        } else {
            cache.with_size_at_most(cache.count().saturating_add(1), || cache.fetch(key, create))
        }
    };
    // No taker waits for a cache that is not in the budget, so relief may come in the middle of its calls.
    if cache.methods.may_be_taken_from { pressure::persist_between(add) } else { add() }
}
