//! Either kind of cache as a `sqlite3_pcache_methods2`. The functions are unsafe on the terms that SQLite documents:
//! above all, it uses a cache on one thread at a time.

use super::fetch::{self, FIRST_PAGE, Need, RawPage};
use super::policy::payback::Life;
use super::pool::closing;
use super::pool::member::{Evict, Handle, Locked};
use crate::account::owners::payer::Payer;
use crate::alloc::control;
use crate::ffi::PageCacheMethods;
use core::ffi::{c_int, c_uint, c_void};
use core::ptr::{self, NonNull};

/// What the two kinds of cache do differently. All of it runs inside the cache's lock.
pub trait Cache: Evict {
    // Their parts of SQLite's methods.

    fn count(&self) -> c_int;
    /// Pins a page that it has, or else calls [`fetch::miss`].
    fn fetch(locked: &mut Locked<Self>, key: u32, create: c_int) -> Option<RawPage>;
    /// Returns whether that ends a transaction.
    ///
    /// # Safety
    /// SQLite has pinned the page in this cache.
    unsafe fn unpin(&mut self, page: *mut c_void, discard: c_int) -> bool;
    /// # Safety
    /// As for [`unpin`](Self::unpin).
    unsafe fn rekey(&mut self, page: *mut c_void, old_key: u32, new_key: u32);
    fn truncate(&mut self, first: u32);
    fn set_size(&mut self, pages: c_int);
    fn shrink(&mut self);
    /// It is dropped next.
    fn destroy(_: &mut Locked<Self>) {}
    /// Runs one of the above, which may drop pages, and perhaps all. Then it gives their memory back.
    fn dropping_pages<T>(locked: &mut Locked<Self>, may_empty: bool, work: impl FnOnce(&mut Self) -> T) -> T;

    // What a miss needs.

    /// The owner's number of the connection that opened it.
    fn connection(&self) -> u16;
    /// Has it spill before it pins more bytes than this.
    fn limit_pins(&mut self, bytes: usize);
    /// Whether it holds a page's memory that it has not put to use.
    fn has_spare(&self) -> bool {
        false
    }
    /// Adds a pinned page in new memory, or in a spare. It is an optional request.
    fn grow(&mut self, key: u32, need: Need, payer: Option<Payer>) -> Option<RawPage>;
    /// The same in the memory of an idle page. `None` if it has none, or so few that it should spill.
    fn reuse(&mut self, key: u32, need: Need, payer: Option<Payer>) -> Option<RawPage>;
    /// As `grow`, for a cache that can't go on without the page, and so may reclaim and wait. It keeps any new memory
    /// only while that is pinned.
    fn grow_urgently(&mut self, key: u32, payer: Option<Payer>) -> Option<RawPage>;
    /// For how long the page that it would reuse has been idle.
    fn reuse_age(&mut self) -> u32;

    /// What it has missed and borrowed so far, if it is of the kind that borrows.
    fn life(&self) -> Option<Life> {
        None
    }

    // The figures, which only our own kind keeps.

    /// Counts a miss, and whether more memory would have saved it.
    fn count_miss(&mut self, _is_reread: bool) {}
    fn publish_lookups(&mut self) {}
    /// After many pages may have been unpinned.
    fn note_unpins(&mut self) {}
}

/// Puts the methods for that kind in a table, which keeps its `xInit`, `xShutdown` and `xCreate`.
pub fn over<C: Cache>(table: PageCacheMethods) -> PageCacheMethods {
    PageCacheMethods {
        xCachesize: Some(set_size::<C>),
        xPagecount: Some(count::<C>),
        xFetch: Some(fetch::<C>),
        xUnpin: Some(unpin::<C>),
        xRekey: Some(rekey::<C>),
        xTruncate: Some(truncate::<C>),
        xDestroy: Some(destroy::<C>),
        xShrink: Some(shrink::<C>),
        ..table
    }
}

#[inline(never)]
pub unsafe extern "C" fn fetch<C: Cache>(cache: *mut c_void, key: c_uint, create: c_int) -> *mut c_void {
    if key == FIRST_PAGE {
        control::decay_kept_memory();
    }
    // SAFETY: SQLite's call.
    let page = unsafe { Handle::new(cache) }.enter(|locked| C::fetch(locked, key, create));
    page.map_or(ptr::null_mut(), NonNull::as_ptr)
}

#[inline(never)]
pub unsafe extern "C" fn unpin<C: Cache>(cache: *mut c_void, page: *mut c_void, discard: c_int) {
    // SAFETY: SQLite's call.
    unsafe { Handle::new(cache) }.enter(|locked| {
        // SAFETY: SQLite passes a page that it has pinned in this cache.
        let ends_transaction = C::dropping_pages(locked, false, |cache| unsafe { cache.unpin(page, discard) });
        if ends_transaction {
            fetch::end_transaction(locked);
        }
    });
}

unsafe extern "C" fn rekey<C: Cache>(cache: *mut c_void, page: *mut c_void, old_key: c_uint, new_key: c_uint) {
    // SAFETY: SQLite passes a page that it has pinned in this cache.
    let rekey = |cache: &mut C| unsafe { cache.rekey(page, old_key, new_key) };
    // SAFETY: SQLite's call.
    unsafe { Handle::new(cache) }.enter(|locked| C::dropping_pages(locked, false, rekey));
}

unsafe extern "C" fn truncate<C: Cache>(cache: *mut c_void, first: c_uint) {
    // SAFETY: SQLite's call.
    unsafe { Handle::new(cache) }.enter(|locked| {
        let empties = first <= FIRST_PAGE + 1;
        C::dropping_pages(locked, empties, |cache| cache.truncate(first));
        // A commit comes here, even if an open cursor keeps the transaction from ending.
        locked.cache.note_unpins();
        if empties {
            locked.working_set.forget();
        } else {
            locked.working_set.refaults.note_end(first);
        }
        locked.publish();
    });
}

unsafe extern "C" fn shrink<C: Cache>(cache: *mut c_void) {
    // SAFETY: SQLite's call.
    unsafe { Handle::new(cache) }.enter(|locked| {
        C::dropping_pages(locked, true, C::shrink);
        locked.working_set.forget();
        locked.publish();
    });
    control::shrink();
}

unsafe extern "C" fn set_size<C: Cache>(cache: *mut c_void, pages: c_int) {
    // SAFETY: SQLite's call.
    unsafe { Handle::new(cache) }.enter(|locked| {
        C::dropping_pages(locked, false, |cache| cache.set_size(pages));
        locked.publish();
    });
}

unsafe extern "C" fn count<C: Cache>(cache: *mut c_void) -> c_int {
    // SAFETY: SQLite's call.
    unsafe { Handle::new(cache) }.enter(|locked| C::count(locked.cache))
}

unsafe extern "C" fn destroy<C: Cache>(cache: *mut c_void) {
    if !cache.is_null() {
        let mut life = None;
        let destroy = |locked: &mut Locked<C>| {
            life = locked.cache.life();
            C::destroy(locked);
        };
        // SAFETY: SQLite's call, in which it gives the cache up.
        unsafe { Handle::new(cache).close(destroy) };
        closing::after_close(life);
    }
}
