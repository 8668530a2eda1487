//! Makes another page cache, SQLite's or the program's, obey limits that it cannot see.
//!
//! Near the soft limit, SQLite's cache reuses its oldest page instead of growing, and has the pager spill
//! if too many are dirty. It does the same when it is full. So on a miss under pressure we set its size to
//! what it holds, fetch, and set the size back. A reclaimer makes it evict in the same way.

use super::fetch::{self, FIRST_PAGE, Need, RawPage};
use super::methods::{self, Cache};
use super::native::LARGE_BYTES;
use super::policy::balance::Usage;
use super::pool::clock;
use super::pool::member::{self, Evict, Locked};
use super::pool::request::Request;
use crate::account::ledger::Domain;
use crate::account::owners::payer::Payer;
use crate::alloc::{self, Priority, control};
use crate::ffi::PageCacheMethods;
use core::ffi::{c_int, c_uint, c_void};
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// What SQLite's cache adds to each page, about.
const PAGE_HEADER: usize = 64;

/// The methods that we wrap, none of them missing, and how to treat their caches.
pub struct WrappedMethods {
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
    is_evictable: bool,
    pub live_caches: AtomicUsize,
}

impl WrappedMethods {
    pub fn new(methods: &PageCacheMethods, buffer_slot: c_int, is_evictable: bool) -> Option<Self> {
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
            is_evictable,
            live_caches: AtomicUsize::new(0),
        })
    }
}

/// Puts our methods in a table, which keeps its `xInit`, `xShutdown` and `xCreate`. That must lead to [`create`].
pub fn over(table: PageCacheMethods) -> PageCacheMethods {
    methods::over::<WrappedCache>(table)
}

/// The inner cache, and what can be told of it from outside. It is live, and only the thread inside the lock calls it.
struct WrappedCache {
    inner: *mut c_void,
    methods: &'static WrappedMethods,
    /// The bytes that one more page takes.
    page_bytes: usize,
    /// Whether the limits concern its pages.
    is_limited: bool,
    /// The pages that SQLite asked for, and the most that may be pinned.
    asked: usize,
    pin_limit: usize,
    /// Whether it has lately had no idle page. How many are pinned can't be seen.
    is_all_pinned: bool,
    /// The page whose unpin ends the transaction.
    first_page: *mut c_void,
    connection: u16,
    /// Nor can it be seen which pages are cold. A *turn* is as many fetches as it has pages, and the coldest is taken
    /// to date from the start of the last whole one. These are the starts of that and of the present one.
    turns_began: [u32; 2],
    fetches_left: usize,
}

/// # Safety
/// As for `xCreate`.
pub unsafe fn create(
    methods: &'static WrappedMethods,
    domain: Domain,
    page_size: c_int,
    extra: c_int,
    purgeable: c_int,
) -> *mut c_void {
    // SAFETY: SQLite's call, passed on.
    let inner = unsafe { (methods.create)(page_size, extra, purgeable) };
    if inner.is_null() {
        return ptr::null_mut();
    }
    let cache = WrappedCache {
        inner,
        methods,
        page_bytes: (page_size + extra) as usize + PAGE_HEADER,
        is_limited: purgeable != 0 && page_size + extra > methods.buffer_slot,
        asked: 0,
        pin_limit: usize::MAX,
        is_all_pinned: false,
        first_page: ptr::null_mut(),
        connection: fetch::opening_connection(),
        turns_began: [clock::now(); 2],
        fetches_left: 0,
    };
    let created = member::create(domain, cache);
    if created.is_null() {
        // SAFETY: just created, and never shared.
        unsafe { (methods.destroy)(inner) };
    } else {
        methods.live_caches.fetch_add(1, Relaxed);
    }
    created
}

impl WrappedCache {
    fn fetch_inner(&self, key: u32, create: c_int) -> Option<RawPage> {
        // SAFETY: the type's invariant, and SQLite could make this call at any time.
        NonNull::new(unsafe { (self.methods.fetch)(self.inner, key, create) })
    }

    fn with_size_at_most<T>(&self, pages: usize, work: impl FnOnce() -> T) -> T {
        if pages >= self.asked {
            return work();
        }
        // SAFETY: the type's invariant, and SQLite could make this call at any time.
        let set_size = |pages: usize| unsafe { (self.methods.set_size)(self.inner, pages as c_int) };
        set_size(pages);
        let result = work();
        set_size(self.asked);
        result
    }

    fn pages(&self) -> usize {
        self.count().max(0) as usize
    }

    /// Adds a page as a cache of that size would. Any of its pages may be changed ones, so it keeps to the pin limit.
    fn add_within(&mut self, size: usize, key: u32, need: Need, priority: Priority) -> Option<RawPage> {
        let is_near_pin_limit = need == Need::CanSpill && self.pages() > self.pin_limit / 2;
        let size = if is_near_pin_limit { size.min(self.pin_limit) } else { size };
        let fetch = || self.fetch_inner(key, need as c_int);
        let page = alloc::with_priority(priority, || self.with_size_at_most(size, fetch));
        self.is_all_pinned |= page.is_none();
        page
    }
}

impl Evict for WrappedCache {
    const IS_NATIVE: bool = false;
    type Progress = ();

    fn is_evictable(&self) -> bool {
        self.is_limited && self.methods.is_evictable
    }

    fn usage(&self) -> Usage {
        let page_bytes = self.page_bytes;
        let held = self.pages() * page_bytes;
        let pinned = if self.is_all_pinned { held } else { 0 };
        Usage { page_bytes, held, pinned, asked: self.asked.saturating_mul(page_bytes) }
    }

    fn cold_since(&self) -> u32 {
        self.turns_began[0]
    }

    fn evict(&mut self, request: Request, _: &mut ()) -> bool {
        let before = self.pages();
        let goal = before - request.batch_pages(self.usage());
        if goal == before || self.reuse_age() < request.min_age {
            return false;
        }
        self.with_size_at_most(goal.min(self.asked.saturating_sub(1)), || ());
        self.is_all_pinned = self.pages() > goal;
        !self.is_all_pinned && (before - goal) * self.page_bytes < request.bytes
    }
}

impl Cache for WrappedCache {
    fn count(&self) -> c_int {
        // SAFETY: the type's invariant, and SQLite could make this call at any time.
        unsafe { (self.methods.count)(self.inner) }
    }

    fn fetch(locked: &mut Locked<Self>, key: u32, create: c_int) -> Option<RawPage> {
        let cache = &mut *locked.cache;
        if !cache.is_limited {
            return cache.fetch_inner(key, create);
        }
        if cache.fetches_left > 0 {
            cache.fetches_left -= 1;
        } else {
            cache.turns_began = [cache.turns_began[1], clock::now()];
            cache.fetches_left = cache.pages();
        }
        let page = match cache.fetch_inner(key, 0) {
            None if create != 0 => fetch::miss(locked, key, create)?,
            found => found?,
        };
        if key == FIRST_PAGE {
            locked.cache.first_page = page.as_ptr();
        }
        Some(page)
    }

    unsafe fn unpin(&mut self, page: *mut c_void, discard: c_int) -> bool {
        // SAFETY: SQLite's call, passed on.
        unsafe { (self.methods.unpin)(self.inner, page, discard) };
        let ends_transaction = page == self.first_page;
        if ends_transaction {
            self.first_page = ptr::null_mut();
            self.is_all_pinned = false;
        }
        ends_transaction
    }

    unsafe fn rekey(&mut self, page: *mut c_void, old_key: u32, new_key: u32) {
        // SAFETY: SQLite's call, passed on.
        unsafe { (self.methods.rekey)(self.inner, page, old_key, new_key) }
    }

    fn truncate(&mut self, first: u32) {
        // SAFETY: SQLite's call, passed on.
        unsafe { (self.methods.truncate)(self.inner, first) }
    }

    fn set_size(&mut self, pages: c_int) {
        self.asked = pages.max(0) as usize;
        // SAFETY: SQLite's call, passed on.
        unsafe { (self.methods.set_size)(self.inner, pages) }
    }

    fn shrink(&mut self) {
        // SAFETY: SQLite's call, passed on.
        unsafe { (self.methods.shrink)(self.inner) }
    }

    fn destroy(locked: &mut Locked<Self>) {
        // SAFETY: SQLite's call, passed on. The inner cache is not called again.
        Self::dropping_pages(locked, true, |cache| unsafe { (cache.methods.destroy)(cache.inner) });
        locked.cache.methods.live_caches.fetch_sub(1, Relaxed);
    }

    fn dropping_pages<T>(locked: &mut Locked<Self>, may_empty: bool, work: impl FnOnce(&mut Self) -> T) -> T {
        if !may_empty {
            return work(locked.cache);
        }
        let is_large = locked.cache.usage().held > LARGE_BYTES;
        if let Some(entry) = locked.entry() {
            entry.note_emptying();
        }
        let result = work(locked.cache);
        if is_large {
            control::after_large_free(locked.member.domain);
        }
        result
    }

    fn connection(&self) -> u16 {
        self.connection
    }

    fn limit_pins(&mut self, bytes: usize) {
        self.pin_limit = bytes / self.page_bytes;
    }

    fn grow(&mut self, key: u32, need: Need, _: Option<Payer>) -> Option<RawPage> {
        self.add_within(self.asked, key, need, Priority::Optional)
    }

    fn reuse(&mut self, key: u32, need: Need, _: Option<Payer>) -> Option<RawPage> {
        // The inner cache counts as full one page early.
        self.add_within(self.pages() + 1, key, need, Priority::Optional)
    }

    fn grow_urgently(&mut self, key: u32, _: Option<Payer>) -> Option<RawPage> {
        self.add_within(self.pages() + 1, key, Need::Urgent, Priority::Page)
    }

    fn reuse_age(&mut self) -> u32 {
        clock::since(self.cold_since())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_block_that_sqlite_holds_keeps_its_size_class() {
        assert!(size_of::<member::CacheBlock<WrappedCache>>() <= 264);
    }
}
