//! Our cache as a `sqlite3_pcache_methods2`. The functions are unsafe on the terms that SQLite documents:
//! above all, it uses a cache on one thread at a time.

use super::cache::Cache;
use super::page::Page;
use crate::account::ledger::Domain;
use crate::account::owners::payer::Payer;
use crate::alloc::hooks::{self, Event};
use crate::alloc::{Priority, control};
use crate::ffi::PageCacheMethods;
use crate::pcache::fetch::{self, FIRST_PAGE, Need, Pages, Source};
use crate::pcache::ownership;
use crate::pcache::policy::balance;
use crate::pcache::pool::member::{self, Evict, Inside, User};
use crate::pcache::pool::{clock, reclaim};
use core::ffi::{c_int, c_uint, c_void};
use core::ptr;

/// A long statement passes its lookups on to the figures once in this many misses.
const MISSES_UNPUBLISHED: u64 = 64;

/// Puts our methods in a table, which keeps its `xInit`, `xShutdown` and `xCreate`. That must lead to [`create`].
pub fn over(table: PageCacheMethods) -> PageCacheMethods {
    PageCacheMethods {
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

impl Pages for Cache {
    type Page = Page;

    fn home(&self) -> u16 {
        self.home
    }

    #[inline]
    fn limit_pins(&mut self, bytes: usize) {
        self.set_pin_limit(bytes / self.store.stride());
    }

    #[inline]
    fn has_spare(&self) -> bool {
        self.store.spares() > 0
    }

    #[inline]
    fn grow(&mut self, key: u32, _: Need, payer: Option<Payer>) -> Option<Page> {
        let page = self.add_new(key, payer, Priority::Optional)?;
        self.capacity = self.capacity.max(self.len());
        Some(page)
    }

    #[inline]
    fn reuse(&mut self, key: u32, need: Need, payer: Option<Payer>) -> Option<Page> {
        // At its full size the pin limit alone decides, exactly as in SQLite.
        let is_at_stocks_size = self.len() + 1 == self.asked;
        if need == Need::CanSpill && balance::is_crowded(self.pinned, self.len()) && !is_at_stocks_size {
            return None;
        }
        self.add_in_place_of_victim(key, payer)
    }

    fn overflow(&mut self, key: u32, payer: Option<Payer>) -> Option<Page> {
        self.add_new(key, payer, Priority::Page)
    }

    fn victim_age(&mut self) -> u32 {
        self.replacement.victim(self.table.len()).map_or(0, |(page, _)| clock::since(page.idle_since.get()))
    }

    #[inline]
    fn count_miss(&mut self, is_reread: bool) {
        self.lookups.misses += 1;
        self.lookups.rereads += u64::from(is_reread);
        if self.lookups.misses >= MISSES_UNPUBLISHED {
            publish_lookups(self);
        }
    }
}

fn publish_lookups(cache: &mut Cache) {
    cache.publish_lookups();
    hooks::notify(Event::Charged);
}

/// For work that may drop pages.
fn change(inside: &mut Inside<'_, Cache>, work: impl FnOnce(&mut Cache)) {
    let before = inside.cache.store.pages();
    work(inside.cache);
    if inside.cache.store.pages() < before {
        tidy(inside);
    }
}

fn tidy(inside: &mut Inside<'_, Cache>) {
    inside.cache.store.take_deferred().free(inside.domain());
    inside.publish();
    inside.cache.tidy();
}

pub fn create(domain: Domain, page_size: c_int, extra: c_int, purgeable: c_int) -> *mut c_void {
    let cache = Cache::new(domain, page_size as usize, extra as usize, purgeable != 0);
    cache.and_then(|cache| member::create(domain, cache).ok()).unwrap_or(ptr::null_mut())
}

unsafe extern "C" fn destroy(cache: *mut c_void) {
    // SAFETY: SQLite's call, in which it gives the cache up.
    unsafe { User::<Cache>::new(cache).close(|_| ()) }
}

unsafe extern "C" fn fetch(cache: *mut c_void, key: c_uint, create: c_int) -> *mut c_void {
    // SAFETY: SQLite's call.
    let user = unsafe { User::<Cache>::new(cache) };
    match user.try_with(|cache| if key == FIRST_PAGE { None } else { cache.try_hit(key) }) {
        None => fetch_slowly(user, key, create),
        page => Page::handle(page),
    }
}

#[inline(never)]
extern "C" fn fetch_slowly(user: User<Cache>, key: c_uint, create: c_int) -> *mut c_void {
    if key == FIRST_PAGE {
        control::decay_kept_memory();
    }
    let mut is_overdrawn = false;
    let page = user.with(|inside| {
        let page = match inside.cache.table.find(key) {
            Some(page) if inside.cache.would_pass_pin_limit(page) => hit_at_pin_limit(inside, page, Need::of(create)),
            Some(page) => Some(inside.cache.hit(page)),
            None => miss(inside, key, Need::of(create)?, &mut is_overdrawn),
        };
        inside.cache.note_pins();
        page
    });
    if is_overdrawn {
        reclaim::keep_to_bounds(user.domain(), Cache::IS_NATIVE);
    }
    Page::handle(page)
}

/// Only a miss can make SQLite spill, so a page that may not be pinned is dropped, as stock's would have been.
#[inline(never)]
fn hit_at_pin_limit(inside: &mut Inside<'_, Cache>, page: Page, need: Option<Need>) -> Option<Page> {
    let age = inside.cache.replacement.age(page);
    if fetch::may_pin_idle(inside, need, age) {
        return Some(inside.cache.hit(page));
    }
    inside.cache.turn_into_spare(page);
    None
}

#[inline(never)]
fn miss(inside: &mut Inside<'_, Cache>, key: c_uint, need: Need, is_overdrawn: &mut bool) -> Option<Page> {
    if !inside.cache.is_purgeable {
        return inside.cache.add_new(key, ownership::payer(inside.cache.home), Priority::Ordinary);
    }
    let fetched = fetch::miss(inside, key, need)?;
    *is_overdrawn = fetched.source == Source::Overdraft;
    Some(fetched.page)
}

unsafe extern "C" fn unpin(cache: *mut c_void, page: *mut c_void, discard: c_int) {
    // SAFETY: SQLite's call, with a page that it has pinned in this cache.
    let (user, page) = unsafe { (User::<Cache>::new(cache), Page::from_handle(page)) };
    if discard != 0 || user.try_with(|cache| cache.try_unpin(page).then_some(())).is_none() {
        unpin_slowly(user, page, discard);
    }
}

#[inline(never)]
extern "C" fn unpin_slowly(user: User<Cache>, page: Page, discard: c_int) {
    let ends_transaction = user.with(|inside| {
        let ends_transaction = page.key.get() == FIRST_PAGE;
        if inside.cache.unpin(page, discard != 0) {
            tidy(inside);
        }
        if ends_transaction {
            inside.cache.note_unpins();
            fetch::check_in(inside);
            publish_lookups(inside.cache);
        }
        ends_transaction
    });
    if ends_transaction {
        reclaim::keep_to_bounds(user.domain(), Cache::IS_NATIVE);
    }
}

unsafe extern "C" fn rekey(cache: *mut c_void, page: *mut c_void, _old_key: c_uint, new_key: c_uint) {
    // SAFETY: as in `unpin`.
    let (user, page) = unsafe { (User::<Cache>::new(cache), Page::from_handle(page)) };
    user.with(|inside| change(inside, |cache| cache.rekey(page, new_key)));
}

unsafe extern "C" fn truncate(cache: *mut c_void, first: c_uint) {
    // SAFETY: SQLite's call.
    unsafe { User::<Cache>::new(cache) }.with(|inside| {
        change(inside, |cache| cache.truncate(first));
        // A commit comes here, even if an open cursor keeps the transaction from ending.
        inside.cache.note_unpins();
        fetch::note_truncated(inside, first);
    });
}

unsafe extern "C" fn set_size(cache: *mut c_void, pages: c_int) {
    // SAFETY: SQLite's call.
    unsafe { User::<Cache>::new(cache) }.with(|inside| {
        change(inside, |cache| cache.ask_for(pages as c_uint as usize));
        inside.publish();
    });
}

unsafe extern "C" fn shrink(cache: *mut c_void) {
    // SAFETY: SQLite's call.
    unsafe { User::<Cache>::new(cache) }.with(|inside| {
        change(inside, |cache| cache.shrink_to(0));
        fetch::note_truncated(inside, FIRST_PAGE);
    });
    control::shrink();
}

unsafe extern "C" fn count(cache: *mut c_void) -> c_int {
    // SAFETY: SQLite's call.
    unsafe { User::<Cache>::new(cache) }.with(|inside| inside.cache.len()) as c_int
}
