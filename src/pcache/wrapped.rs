//! Makes another page cache, SQLite's or the program's, heed limits that it cannot see.
//!
//! Near the soft limit, SQLite's cache reuses its oldest page instead of growing, and has the pager spill
//! if too many are dirty. It does the same when it is full. So on a miss under pressure we set its size to
//! what it holds, fetch, and set the size back. A reclaimer makes it evict in the same way.
//!
//! The functions are unsafe on the terms that SQLite documents.

use super::fetch::{self, FIRST_PAGE, Fetched, Need, Pages, Source};
use super::native::LARGE_BYTES;
use super::ownership;
use super::policy::balance::Usage;
use super::pool::member::{self, Evict, Inside, User};
use super::pool::request::Request;
use super::pool::{clock, reclaim};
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

/// The inner cache, and what can be told of it from outside.
struct Cache {
    inner: *mut c_void,
    methods: &'static Inner,
    /// The bytes that one more page takes.
    page_bytes: usize,
    /// Whether the limits concern its pages.
    is_heeded: bool,
    /// The pages that SQLite asked for, and the most that may be pinned.
    asked: usize,
    pin_limit: usize,
    /// Whether it has lately had no idle page. How many are pinned can't be seen.
    is_all_pinned: bool,
    /// The page whose unpin ends the transaction.
    first_page: *mut c_void,
    /// The number of the connection that opened it.
    home: u16,
    /// Nor can it be seen which pages are cold. A *turn* is as many fetches as it has pages, and the coldest is taken
    /// to date from the start of the last whole one. These are the starts of that and of the present one.
    turns_began: [u32; 2],
    fetches_left: usize,
}

/// For the thread that is inside the lock. These are calls that SQLite could make on its cache at any time.
impl Cache {
    fn count(&self) -> c_int {
        // SAFETY: see above.
        unsafe { (self.methods.count)(self.inner) }
    }

    fn fetch(&self, key: c_uint, create: c_int) -> Option<NonNull<c_void>> {
        // SAFETY: see above.
        NonNull::new(unsafe { (self.methods.fetch)(self.inner, key, create) })
    }

    fn with_size_at_most<T>(&self, pages: usize, work: impl FnOnce() -> T) -> T {
        if pages >= self.asked {
            return work();
        }
        // SAFETY: see above.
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
    fn add_within(&mut self, size: usize, key: c_uint, need: Need, priority: Priority) -> Option<NonNull<c_void>> {
        let is_near_pin_limit = need == Need::CanSpill && self.pages() > self.pin_limit / 2;
        let size = if is_near_pin_limit { size.min(self.pin_limit) } else { size };
        let page = alloc::with_priority(priority, || self.with_size_at_most(size, || self.fetch(key, need as c_int)));
        self.is_all_pinned |= page.is_none();
        page
    }

    #[inline]
    fn note_fetch(&mut self) {
        match self.fetches_left.checked_sub(1) {
            Some(left) => self.fetches_left = left,
            None => (self.turns_began, self.fetches_left) = ([self.turns_began[1], clock::now()], self.pages()),
        }
    }
}

impl Evict for Cache {
    const IS_NATIVE: bool = false;
    type Progress = ();

    fn is_evictable(&self) -> bool {
        self.is_heeded && self.methods.may_be_taken_from
    }

    fn usage(&self) -> Usage {
        let (page_bytes, held) = (self.page_bytes, self.pages() * self.page_bytes);
        let pinned = if self.is_all_pinned { held } else { 0 };
        Usage { page_bytes, held, pinned, asked: self.asked.saturating_mul(page_bytes) }
    }

    fn cold_since(&self) -> u32 {
        self.turns_began[0]
    }

    fn evict(&mut self, request: Request, (): &mut ()) -> bool {
        let before = self.pages();
        let goal = before - request.batch_pages(self.usage());
        if goal == before || clock::since(self.cold_since()) < request.min_age {
            return false;
        }
        self.with_size_at_most(goal.min(self.asked.saturating_sub(1)), || ());
        self.is_all_pinned = self.pages() > goal;
        !self.is_all_pinned && (before - goal) * self.page_bytes < request.bytes
    }

    fn clear_up((): &mut (), _: Domain) -> bool {
        false
    }
}

impl Pages for Cache {
    type Page = NonNull<c_void>;

    fn home(&self) -> u16 {
        self.home
    }

    fn limit_pins(&mut self, bytes: usize) {
        self.pin_limit = bytes / self.page_bytes;
    }

    fn has_spare(&self) -> bool {
        false
    }

    fn grow(&mut self, key: u32, need: Need, _: Option<Payer>) -> Option<Self::Page> {
        self.add_within(self.asked, key, need, Priority::Optional)
    }

    fn reuse(&mut self, key: u32, need: Need, _: Option<Payer>) -> Option<Self::Page> {
        // The inner cache counts as full one page early.
        self.add_within(self.pages() + 1, key, need, Priority::Optional)
    }

    fn overflow(&mut self, key: u32, _: Option<Payer>) -> Option<Self::Page> {
        self.add_within(self.pages() + 1, key, Need::Urgent, Priority::Page)
    }

    fn victim_age(&mut self) -> u32 {
        clock::since(self.cold_since())
    }

    fn count_miss(&mut self, _is_reread: bool) {}
}

pub unsafe fn create(
    methods: &'static Inner,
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
    let cache = Cache {
        inner,
        methods,
        page_bytes: (page_size + extra) as usize + PAGE_HEADER,
        is_heeded: purgeable != 0 && page_size + extra > methods.buffer_slot,
        asked: 0,
        pin_limit: usize::MAX,
        is_all_pinned: false,
        first_page: ptr::null_mut(),
        home: ownership::home(),
        turns_began: [clock::now(); 2],
        fetches_left: 0,
    };
    let Ok(created) = member::create(domain, cache) else {
        // SAFETY: just created, and never shared.
        unsafe { (methods.destroy)(inner) };
        return ptr::null_mut();
    };
    methods.live_caches.fetch_add(1, Relaxed);
    created
}

/// Runs a call that may free all its pages.
fn emptying(inside: &mut Inside<'_, Cache>, call: impl FnOnce(&Cache)) {
    let usage = inside.cache.usage();
    if let Some(entry) = inside.entry() {
        entry.note_emptying();
    }
    call(inside.cache);
    if usage.held > LARGE_BYTES {
        control::after_large_free(inside.domain());
    }
}

unsafe extern "C" fn count(cache: *mut c_void) -> c_int {
    // SAFETY: SQLite's call.
    unsafe { User::<Cache>::new(cache) }.with(|inside| inside.cache.count())
}

unsafe extern "C" fn unpin(cache: *mut c_void, page: *mut c_void, discard: c_int) {
    // SAFETY: SQLite's call.
    let user = unsafe { User::<Cache>::new(cache) };
    let ends_transaction = user.with(|inside| {
        // SAFETY: SQLite's call, passed on.
        unsafe { (inside.cache.methods.unpin)(inside.cache.inner, page, discard) };
        let ends_transaction = page == inside.cache.first_page;
        if ends_transaction {
            (inside.cache.first_page, inside.cache.is_all_pinned) = (ptr::null_mut(), false);
            fetch::check_in(inside);
        }
        ends_transaction
    });
    if ends_transaction {
        reclaim::keep_to_bounds(user.domain(), Cache::IS_NATIVE);
    }
}

unsafe extern "C" fn rekey(cache: *mut c_void, page: *mut c_void, old_key: c_uint, new_key: c_uint) {
    // SAFETY: SQLite's call, passed on.
    unsafe {
        User::<Cache>::new(cache)
            .with(|inside| (inside.cache.methods.rekey)(inside.cache.inner, page, old_key, new_key))
    }
}

unsafe extern "C" fn truncate(cache: *mut c_void, first: c_uint) {
    // SAFETY: SQLite's call, passed on.
    let truncate = |cache: &Cache| unsafe { (cache.methods.truncate)(cache.inner, first) };
    // SAFETY: SQLite's call.
    unsafe { User::<Cache>::new(cache) }.with(|inside| {
        if first <= FIRST_PAGE + 1 {
            emptying(inside, truncate)
        } else {
            truncate(inside.cache)
        }
        fetch::note_truncated(inside, first);
    });
}

unsafe extern "C" fn shrink(cache: *mut c_void) {
    // SAFETY: SQLite's call, passed on.
    let shrink = |cache: &Cache| unsafe { (cache.methods.shrink)(cache.inner) };
    // SAFETY: SQLite's call.
    unsafe { User::<Cache>::new(cache) }.with(|inside| {
        emptying(inside, shrink);
        fetch::note_truncated(inside, FIRST_PAGE);
    });
    control::shrink();
}

unsafe extern "C" fn set_size(cache: *mut c_void, size: c_int) {
    // SAFETY: SQLite's call.
    unsafe { User::<Cache>::new(cache) }.with(|inside| {
        inside.cache.asked = size.max(0) as usize;
        // SAFETY: SQLite's call, passed on.
        unsafe { (inside.cache.methods.set_size)(inside.cache.inner, size) };
        inside.publish();
    });
}

unsafe extern "C" fn destroy(cache: *mut c_void) {
    if cache.is_null() {
        return;
    }
    // SAFETY: SQLite's call, passed on.
    let destroy = |cache: &Cache| unsafe { (cache.methods.destroy)(cache.inner) };
    // SAFETY: SQLite's call, in which it gives the cache up.
    unsafe {
        User::<Cache>::new(cache).close(|inside| {
            emptying(inside, destroy);
            inside.cache.methods.live_caches.fetch_sub(1, Relaxed);
        });
    }
}

unsafe extern "C" fn fetch(cache: *mut c_void, key: c_uint, create: c_int) -> *mut c_void {
    if key == FIRST_PAGE {
        control::decay_kept_memory();
    }
    let mut is_overdrawn = false;
    // SAFETY: SQLite's call.
    let user = unsafe { User::<Cache>::new(cache) };
    let page = user.with(|inside| {
        if !inside.cache.is_heeded {
            return inside.cache.fetch(key, create);
        }
        inside.cache.note_fetch();
        let page = inside.cache.fetch(key, 0).or_else(|| {
            let fetched = miss(inside, key, Need::of(create)?)?;
            is_overdrawn = fetched.source == Source::Overdraft;
            Some(fetched.page)
        })?;
        if key == FIRST_PAGE {
            inside.cache.first_page = page.as_ptr();
        }
        Some(page)
    });
    if is_overdrawn {
        reclaim::keep_to_bounds(user.domain(), Cache::IS_NATIVE);
    }
    page.map_or(ptr::null_mut(), NonNull::as_ptr)
}

#[inline(never)]
fn miss(inside: &mut Inside<'_, Cache>, key: c_uint, need: Need) -> Option<Fetched<NonNull<c_void>>> {
    fetch::miss(inside, key, need)
}
