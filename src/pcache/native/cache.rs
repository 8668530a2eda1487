//! One cache's pages. With no cache size set, it grows, spills and shrinks at the same sizes as SQLite's own.
//!
//! Everything here runs inside the cache's lock. The pages of a cache that is not purgeable are the only
//! copy of a database, so they are in no list and are never chosen to go.

use super::ownership::PublishedPins;
use super::page::{Listed, NO_SLAB, Page, PageLayout};
use super::store::Store;
use super::table::PageTable;
use crate::account::ledger::Domain;
use crate::account::owners::payer::Payer;
use crate::alloc::hooks::{self, Event};
use crate::alloc::{AllocFlags, Priority, pressure};
use crate::ffi::PageCacheMethods;
use crate::os::memory;
use crate::pcache::counters::Lookups;
use crate::pcache::fetch::{self, FIRST_PAGE, Need, RawPage};
use crate::pcache::methods::{self, Cache};
use crate::pcache::policy::balance;
use crate::pcache::policy::payback::Life;
use crate::pcache::policy::replacement::{Frame, SegmentedLru};
use crate::pcache::policy::tuning::TUNING;
use crate::pcache::pool::clock;
use crate::pcache::pool::member::{self, Handle, Locked};
use core::ffi::{c_int, c_uint, c_void};
use core::{mem, ptr};

/// So many hits on other pages push one out of a core's own caches.
const COLD_AFTER_HITS: u16 = 2048;
/// A long statement passes its lookups on to the figures once in this many misses.
const MISSES_UNPUBLISHED: u64 = 64;

pub struct NativeCache {
    pub table: PageTable,
    pub lru: SegmentedLru<Page, Domain>,
    pub pinned: usize,
    /// Beyond this many, a hit has to ask before it pins an idle page.
    pin_limit: usize,
    /// Beyond this many, it takes the slow path: for that, or to publish the pins.
    fast_pin_limit: usize,
    published_pins: PublishedPins,
    /// Pages beyond this many go as they are unpinned. It is what SQLite asked for, plus what has been lent.
    capacity: usize,
    /// Not yet passed on to the counters.
    lookups: Lookups,
    pub asked: usize,
    hits_as_borrower: u16,
    /// Its parts of a [`Life`].
    borrowed: u32,
    saved: u32,
    /// Where the search for an owner's pages goes on.
    pub next_bucket: usize,
    pub is_purgeable: bool,
    connection: u16,
    pub store: Store,
}

/// Puts our methods in a table, which keeps its `xInit`, `xShutdown` and `xCreate`. That must lead to [`create`].
pub fn over(table: PageCacheMethods) -> PageCacheMethods {
    PageCacheMethods { xFetch: Some(fast_fetch), xUnpin: Some(fast_unpin), ..methods::over::<NativeCache>(table) }
}

pub fn create(domain: Domain, page_size: c_int, extra: c_int, purgeable: c_int) -> *mut c_void {
    let Some(table) = PageTable::new(0, AllocFlags::ordinary(domain)) else { return ptr::null_mut() };
    let is_purgeable = purgeable != 0;
    let asked = if is_purgeable { 0 } else { usize::MAX };
    let cache = NativeCache {
        table,
        lru: SegmentedLru::new(domain),
        pinned: 0,
        pin_limit: usize::MAX,
        fast_pin_limit: usize::MAX,
        published_pins: PublishedPins::NEW,
        capacity: asked,
        lookups: Lookups::default(),
        asked,
        hits_as_borrower: 0,
        borrowed: 0,
        saved: 0,
        next_bucket: 0,
        is_purgeable,
        connection: fetch::opening_connection(),
        store: Store::new(domain, PageLayout::new(page_size as usize, extra as usize), !is_purgeable),
    };
    member::create(domain, cache)
}

unsafe extern "C" fn fast_fetch(cache: *mut c_void, key: c_uint, create: c_int) -> *mut c_void {
    // SAFETY: SQLite's call.
    match unsafe { Handle::<NativeCache>::new(cache) }.try_enter(|cache| cache.try_hit(key)) {
        Some(page) => page.as_ptr(),
        // SAFETY: SQLite's call, passed on.
        None => unsafe { methods::fetch::<NativeCache>(cache, key, create) },
    }
}

unsafe extern "C" fn fast_unpin(cache: *mut c_void, page: *mut c_void, discard: c_int) {
    // SAFETY: SQLite's call, with a page that it has pinned in this cache.
    let (handle, pinned) = unsafe { (Handle::<NativeCache>::new(cache), Page::from_raw(page)) };
    if discard != 0 || handle.try_enter(|cache| cache.try_unpin(pinned)).is_none() {
        // SAFETY: SQLite's call, passed on.
        unsafe { methods::unpin::<NativeCache>(cache, page, discard) }
    }
}

impl Cache for NativeCache {
    fn count(&self) -> c_int {
        self.table.len as c_int
    }

    #[inline(always)]
    fn fetch(locked: &mut Locked<Self>, key: u32, create: c_int) -> Option<RawPage> {
        let cache = &mut *locked.cache;
        let page = match cache.table.find(key) {
            Some(page) if page.is_pinned() || cache.pinned < cache.pin_limit => Some(cache.hit(page)),
            Some(page) => hit_at_pin_limit(locked, page, create),
            None if create == 0 => return None,
            None if cache.is_purgeable => fetch::miss(locked, key, create),
            None => cache.add_new(key, fetch::payer(cache.connection), Priority::Ordinary),
        };
        if locked.cache.pinned >= locked.cache.published_pins.next_step {
            locked.cache.publish_pins();
        }
        page
    }

    #[inline]
    unsafe fn unpin(&mut self, page: *mut c_void, discard: c_int) -> bool {
        // SAFETY: the caller's promise.
        let page = unsafe { Page::from_raw(page) };
        let ends_transaction = page.key() == FIRST_PAGE;
        self.mark_idle(page);
        if discard != 0 || self.table.len > self.capacity {
            self.drop_page(page);
        } else if self.is_purgeable && page.listed.get() == Listed::No {
            self.lru.place(page);
        }
        ends_transaction
    }

    /// Any other page that has the new number goes.
    unsafe fn rekey(&mut self, page: *mut c_void, _old_key: u32, new_key: u32) {
        // SAFETY: the caller's promise.
        let page = unsafe { Page::from_raw(page) };
        self.table.remove(page);
        if let Some(other) = self.table.find(new_key) {
            self.drop_page(other);
        }
        self.table.insert(page, new_key);
    }

    /// Drops the pages numbered `first` and above, pinned or not.
    fn truncate(&mut self, first: u32) {
        let Self { table, lru, store, pinned, .. } = self;
        // Under a limit, the room for its next statement may not be there when it asks.
        let keeps_floor = self.is_purgeable && first <= FIRST_PAGE + 1 && pressure::has_soft_limit(store.domain());
        let floor = if keeps_floor { balance::floor(store.cost.bytes) / store.cost.bytes } else { 0 };
        table.remove_from(first, |page| {
            *pinned -= usize::from(page.is_pinned());
            lru.remove(page);
            // One in a slab would keep the rest of that from being used again.
            let is_needed = store.spares < floor && page.slot == NO_SLAB;
            // SAFETY: it is in neither the table nor a list, and SQLite has given it up.
            unsafe { if is_needed { store.keep_as_spare(page) } else { store.free(page) } }
        });
        // Pinned pages may have passed the capacity, and a miss takes a spare without asking.
        self.shrink_to(self.capacity);
    }

    /// A program that sets the same size again keeps what it has borrowed.
    fn set_size(&mut self, pages: c_int) {
        let pages = pages as c_uint as usize;
        if self.is_purgeable {
            self.capacity = if pages < self.asked { pages } else { self.capacity.max(pages) };
            self.asked = pages;
            self.shrink_to(self.capacity);
        }
    }

    fn shrink(&mut self) {
        self.shrink_to(0);
    }

    #[inline(always)]
    fn dropping_pages<T>(locked: &mut Locked<Self>, _: bool, work: impl FnOnce(&mut Self) -> T) -> T {
        let before = locked.cache.store.pages;
        let result = work(locked.cache);
        if locked.cache.store.pages < before {
            release_dropped(locked);
        }
        result
    }

    fn connection(&self) -> u16 {
        self.connection
    }

    fn limit_pins(&mut self, bytes: usize) {
        self.pin_limit = bytes / self.store.cost.bytes;
        self.update_fast_pin_limit();
    }

    fn has_spare(&self) -> bool {
        self.store.spares > 0
    }

    fn grow(&mut self, key: u32, _: Need, payer: Option<Payer>) -> Option<RawPage> {
        let page = self.add_new(key, payer, Priority::Optional)?;
        self.capacity = self.capacity.max(self.table.len);
        self.borrowed = self.borrowed.max(self.table.len.saturating_sub(self.asked) as u32);
        Some(page)
    }

    #[inline]
    fn reuse(&mut self, key: u32, need: Need, payer: Option<Payer>) -> Option<RawPage> {
        // At its full size the pin limit alone decides, exactly as in SQLite.
        let is_at_stocks_size = self.table.len + 1 == self.asked;
        if need == Need::CanSpill && balance::is_crowded(self.pinned, self.table.len) && !is_at_stocks_size {
            return None;
        }
        let page = self.lru.replace(self.table.len)?;
        self.table.remove(page);
        self.store.cost.adopt(page, payer);
        self.add(page, key);
        if let Some((next, ghost)) = self.lru.next_victim() {
            next.prefetch_next_links();
            if let Some(ghost) = ghost {
                memory::prefetch(ghost);
            }
            self.table.prefetch(next.key());
        }
        Some(page.raw())
    }

    fn grow_urgently(&mut self, key: u32, payer: Option<Payer>) -> Option<RawPage> {
        self.add_new(key, payer, Priority::Page)
    }

    fn reuse_age(&mut self) -> u32 {
        self.lru.victim(self.table.len).map_or(0, |(page, _)| clock::since(page.idle_since.get()))
    }

    fn life(&self) -> Option<Life> {
        Some(Life { asked: self.asked, misses: self.lru.misses(), borrowed: self.borrowed, saved: self.saved })
    }

    fn count_miss(&mut self, is_reread: bool) {
        self.lookups.misses += 1;
        self.lookups.rereads += u64::from(is_reread);
        if self.lookups.misses >= MISSES_UNPUBLISHED {
            self.publish_lookups();
        }
    }

    fn publish_lookups(&mut self) {
        self.flush_lookups();
        hooks::notify(Event::Charged);
    }

    fn note_unpins(&mut self) {
        if self.pinned < self.published_pins.lowest {
            self.publish_pins();
        }
    }
}

/// Only a miss can make SQLite spill, so a page that may not be pinned is dropped, as stock's would have been.
#[inline(never)]
fn hit_at_pin_limit(locked: &mut Locked<NativeCache>, page: Page, create: c_int) -> Option<RawPage> {
    if fetch::may_pin_idle(locked, create == Need::CanSpill as c_int, locked.cache.lru.age(page)) {
        return Some(locked.cache.hit(page));
    }
    locked.cache.unlink(page);
    // SAFETY: it is in neither the table nor a list, and SQLite has not pinned it.
    unsafe { locked.cache.store.keep_as_spare(page) };
    None
}

/// For the user, after it has dropped pages: gives back their memory, and what a smaller cache no longer needs.
fn release_dropped(locked: &mut Locked<NativeCache>) {
    locked.cache.store.take_freed().release(locked.member.domain);
    locked.publish();
    let cache = &mut *locked.cache;
    while cache.store.purge_some() {}
    cache.fit();
    if cache.table.is_too_large() {
        cache.resize_table();
    }
}

impl NativeCache {
    /// Pins a page that is there, unless that starts a transaction or needs a loan.
    #[inline(always)]
    fn try_hit(&mut self, key: u32) -> Option<RawPage> {
        if key == FIRST_PAGE {
            return None;
        }
        let page = self.table.find(key)?;
        page.prefetch();
        // A cache that has borrowed outgrows the processor's. Stock would have copied a cold page in whole, where
        // SQLite would now wait for its rows one by one.
        if self.table.len > self.asked {
            self.hits_as_borrower = self.hits_as_borrower.wrapping_add(1);
            let hits_since = self.hits_as_borrower.wrapping_sub(page.hit_at.replace(self.hits_as_borrower));
            self.saved = self.saved.saturating_add((usize::from(hits_since) > self.asked).into());
            if hits_since > COLD_AFTER_HITS {
                page.prefetch_buffer(self.store.layout);
            }
        }
        if !page.is_pinned() && self.pinned >= self.fast_pin_limit { None } else { Some(self.hit(page)) }
    }

    /// Pins one of its pages.
    #[inline(always)]
    fn hit(&mut self, page: Page) -> RawPage {
        self.lru.note_hit(page);
        if !page.is_pinned() {
            self.pin(page);
        }
        self.lookups.hits += 1;
        page.raw()
    }

    fn pin(&mut self, page: Page) {
        debug_assert!(!page.is_pinned());
        page.is_pinned.set(true);
        self.pinned += 1;
    }

    /// Unpins a page, unless it has to be placed or dropped, or ends a transaction.
    #[inline(always)]
    fn try_unpin(&mut self, page: Page) -> Option<()> {
        (page.listed.get() == Listed::Yes && self.table.len <= self.capacity).then(|| self.mark_idle(page))
    }

    fn mark_idle(&mut self, page: Page) {
        debug_assert!(self.table.find(page.key()) == Some(page), "a page of another cache");
        self.pinned -= usize::from(page.is_pinned.replace(false));
        page.idle_since.set(clock::now());
    }

    fn update_fast_pin_limit(&mut self) {
        self.fast_pin_limit = self.pin_limit.min(self.published_pins.next_step);
    }

    #[cold]
    fn publish_pins(&mut self) {
        self.published_pins.publish(self.pinned, self.store.cost.bytes, self.connection);
        self.update_fast_pin_limit();
    }

    /// Adds a pinned page, in a spare or in new memory, under a number that none has.
    fn add_new(&mut self, key: u32, payer: Option<Payer>, priority: Priority) -> Option<RawPage> {
        if self.table.is_full() {
            self.resize_table();
        }
        if payer.is_some() && self.is_purgeable {
            self.published_pins.start();
            self.update_fast_pin_limit();
        }
        let page = self.store.take(payer, priority)?;
        self.add(page, key);
        Some(page.raw())
    }

    #[inline]
    fn add(&mut self, page: Page, key: u32) {
        page.mark_as_new();
        self.table.insert(page, key);
        self.pin(page);
        if self.is_purgeable {
            self.lru.admit(&TUNING, page, self.table.len);
        }
    }

    fn unlink(&mut self, page: Page) {
        self.table.remove(page);
        self.pinned -= usize::from(page.is_pinned());
        self.lru.remove(page);
    }

    /// For one of its pages, which SQLite has unpinned or given up.
    pub fn drop_page(&mut self, page: Page) {
        self.unlink(page);
        // SAFETY: it is in neither the table nor a list, and SQLite does not use it again.
        unsafe { self.store.free(page) };
    }

    /// Drops unpinned pages until it has no more than this many.
    fn shrink_to(&mut self, pages: usize) {
        self.store.free_spares_down_to(pages);
        while self.store.pages > pages
            && let Some((page, _)) = self.lru.victim(self.table.len)
        {
            self.drop_page(page);
        }
    }

    /// After it may have shrunk: what it has lost is no longer lent to it.
    pub fn fit(&mut self) {
        self.lru.fit(self.table.len);
        let lent_up_to = if pressure::cache_size() > 0 { self.capacity.min(self.store.pages) } else { 0 };
        self.capacity = self.asked.max(lent_up_to);
        debug_assert!(self.table.len + self.store.spares == self.store.pages);
        debug_assert!(self.table.len > 1024 || self.table.pinned() == self.pinned);
    }

    /// Without the memory for that, the table's chains just grow longer.
    fn resize_table(&mut self) {
        if let Some(table) = PageTable::new(self.table.len, AllocFlags::optional(self.store.domain())) {
            self.table.move_to(table);
        }
    }

    fn flush_lookups(&mut self) {
        let lookups = mem::take(&mut self.lookups);
        if self.is_purgeable {
            self.store.counters.add_lookups(lookups);
        }
    }
}

impl Drop for NativeCache {
    fn drop(&mut self) {
        debug_assert!(self.table.len + self.store.spares == self.store.pages && self.table.pinned() == self.pinned);
        self.flush_lookups();
        // SAFETY: the table has every page but the spares, and goes with them.
        unsafe { self.store.free_all(self.table.pages()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_block_that_sqlite_holds_keeps_its_size_class() {
        assert!(size_of::<member::CacheBlock<NativeCache>>() <= 672);
    }
}
