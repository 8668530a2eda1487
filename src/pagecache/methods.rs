//! Our cache as a `sqlite3_pcache_methods2`. The functions are unsafe on the terms that SQLite documents:
//! above all, it uses a cache on one thread at a time.

use super::budget::{self, Demand, Member, Shed};
use super::cache::{Cache, Need};
use super::page::Page;
use crate::allocator::{calls, pressure};
use crate::backends::block::Block;
use crate::ffi::PageCacheMethods;
use core::cell::UnsafeCell;
use core::ffi::{c_int, c_uint, c_void};
use core::ptr::{self, NonNull};

/// Puts our methods in a table, which keeps its `xInit` and `xShutdown`.
pub fn over(table: PageCacheMethods) -> PageCacheMethods {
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

/// What SQLite holds.
#[repr(C)]
struct Gated {
    member: Member,
    cache: UnsafeCell<Cache>,
}

/// The pointer that `create` returned, in the hands of the cache's owner.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Owned(NonNull<Gated>);

impl Owned {
    /// # Safety
    /// SQLite passed `cache` to the method that is running, and the result does not outlive that call.
    #[inline(always)]
    unsafe fn new(cache: *mut c_void) -> Self {
        // SAFETY: SQLite passes what `create` returned, which was not null.
        Self(unsafe { NonNull::new_unchecked(cache.cast()) })
    }

    #[inline(always)]
    fn gated(&self) -> &Gated {
        // SAFETY: `new`'s terms.
        unsafe { self.0.as_ref() }
    }

    /// `work` must not allocate.
    #[inline(always)]
    fn with<T>(self, work: impl FnOnce(&mut Cache) -> T) -> T {
        let _inside = self.gated().member.enter();
        // SAFETY: the gate keeps takers out, and no `work` in this file enters again.
        work(unsafe { &mut *self.gated().cache.get() })
    }

    /// The same, unless a taker has been here. It makes no call, so the fast paths need no stack frame.
    #[inline(always)]
    fn try_with<T>(self, work: impl FnOnce(&mut Cache) -> Option<T>) -> Option<T> {
        let _inside = self.gated().member.try_enter()?;
        // SAFETY: as in `with`.
        work(unsafe { &mut *self.gated().cache.get() })
    }

    /// For work that may allocate, but does as well without.
    fn change(self, mut work: impl FnMut(&mut Cache)) {
        pressure::persist_between(|| {
            self.with(&mut work);
            Some(())
        });
    }
}

unsafe extern "C" fn create(page_size: c_int, extra: c_int, purgeable: c_int) -> *mut c_void {
    let Some(cache) = Cache::new((page_size as usize).next_multiple_of(8), extra as usize, purgeable != 0) else {
        return ptr::null_mut();
    };
    let block = calls::allocate(size_of::<Gated>());
    // SAFETY: the block is new, aligned and large enough.
    block.inspect(|block| unsafe {
        block.start().cast().write(Gated { member: Member::new(shed), cache: UnsafeCell::new(cache) })
    });
    Block::raw(block)
}

unsafe fn shed(member: NonNull<Member>, demand: Demand) -> Shed {
    // SAFETY: the member starts a `Gated`, whose gate the caller has seized.
    unsafe { &mut *member.cast::<Gated>().as_ref().cache.get() }.shed(demand)
}

unsafe extern "C" fn destroy(cache: *mut c_void) {
    // SAFETY: SQLite gives the cache up, and once it has left the budget nobody else can reach it.
    unsafe {
        let gated = Owned::new(cache).0;
        budget::leave(gated.cast());
        gated.drop_in_place();
        calls::free(Block::at(gated.cast()));
    }
}

unsafe extern "C" fn fetch(cache: *mut c_void, key: c_uint, create: c_int) -> *mut c_void {
    // SAFETY: SQLite's call.
    let owned = unsafe { Owned::new(cache) };
    match owned.try_with(|cache| cache.try_hit(key)) {
        None => fetch_slowly(owned, key, create),
        page => Page::handle(page),
    }
}

#[inline(never)]
extern "C" fn fetch_slowly(owned: Owned, key: c_uint, create: c_int) -> *mut c_void {
    let found = owned.with(|cache| cache.hit(key));
    Page::handle(if found.is_some() || create == 0 { found } else { miss(owned, key, create) })
}

#[inline(never)]
fn miss(owned: Owned, key: c_uint, create: c_int) -> Option<Page> {
    let need = if create == 1 { Need::CanSpill } else { Need::Urgent };
    let (is_purgeable, shortage) = owned.with(|cache| {
        let over = |bytes: usize| pressure::excess_over_soft_limit(bytes).map(|excess| (bytes, excess));
        (cache.is_purgeable(), cache.growth_by_choice(need).and_then(over).map(|over| (over, cache.coldest_age())))
    });
    let may_grow =
        shortage.is_none_or(|((bytes, excess), age)| owned.gated().member.take_from_colder(excess, age) >= bytes);
    let page = pressure::persist_between(|| owned.with(|cache| cache.add(key, need, may_grow)))?;
    if is_purgeable {
        // SAFETY: the member starts the cache, and `destroy` takes it out again.
        unsafe { budget::join(owned.0.cast()) };
    }
    Some(page)
}

unsafe extern "C" fn unpin(cache: *mut c_void, page: *mut c_void, discard: c_int) {
    // SAFETY: SQLite's call, with a page that it has pinned in this cache.
    let (owned, page) = unsafe { (Owned::new(cache), Page::from_handle(page)) };
    if discard != 0 || owned.try_with(|cache| cache.try_unpin(page).then_some(())).is_none() {
        unpin_slowly(owned, page, discard);
    }
}

#[inline(never)]
extern "C" fn unpin_slowly(owned: Owned, page: Page, discard: c_int) {
    owned.with(|cache| cache.unpin(page, discard != 0));
}

unsafe extern "C" fn rekey(cache: *mut c_void, page: *mut c_void, _old_key: c_uint, new_key: c_uint) {
    // SAFETY: as in `unpin`.
    let (owned, page) = unsafe { (Owned::new(cache), Page::from_handle(page)) };
    owned.with(|cache| cache.rekey(page, new_key));
}

unsafe extern "C" fn truncate(cache: *mut c_void, first: c_uint) {
    // SAFETY: SQLite's call.
    unsafe { Owned::new(cache) }.change(|cache| cache.truncate(first));
}

unsafe extern "C" fn set_size(cache: *mut c_void, pages: c_int) {
    // SAFETY: SQLite's call.
    unsafe { Owned::new(cache) }.change(|cache| cache.set_capacity(pages as c_uint as usize));
}

unsafe extern "C" fn shrink(cache: *mut c_void) {
    // SAFETY: SQLite's call.
    unsafe { Owned::new(cache) }.change(|cache| cache.shrink_to(0));
}

unsafe extern "C" fn count(cache: *mut c_void) -> c_int {
    // SAFETY: SQLite's call.
    unsafe { Owned::new(cache) }.with(|cache| cache.len()) as c_int
}
