//! One cache's pages. It grows, spills and shrinks at the same sizes as SQLite's own.
//!
//! Everything here runs inside the cache's gate. The pages of a cache that is not purgeable are the only
//! copy of a database, so they are in no queue and are never chosen to go.

use super::budget::{self, Demand, Shed};
use super::order::Order;
use super::page::Page;
use super::store::Store;
use super::table::Table;

pub struct Cache {
    table: Table,
    order: Order,
    pinned: usize,
    /// What `xCachesize` asked for; without bound if the cache is not purgeable.
    capacity: usize,
    is_purgeable: bool,
    store: Store,
}

/// What SQLite would do if it got no page.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// Write a dirty page out, and ask again.
    CanSpill,
    /// Fail.
    Urgent,
}

impl Cache {
    pub fn new(page_size: usize, extra: usize, is_purgeable: bool) -> Option<Self> {
        let (table, capacity) = (Table::new()?, if is_purgeable { 0 } else { usize::MAX });
        Some(Self {
            table,
            order: Order::EMPTY,
            pinned: 0,
            capacity,
            is_purgeable,
            store: Store::new(page_size, extra),
        })
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn is_purgeable(&self) -> bool {
        self.is_purgeable
    }

    /// The bytes that the cache would grow by for one more page, unless it would not or has no choice.
    pub fn growth_by_choice(&self, need: Need) -> Option<usize> {
        let has_choice = self.is_purgeable && !self.should_spill(need) && !(self.is_full() && self.pinned < self.len());
        has_choice.then(|| self.store.stride())
    }

    fn is_full(&self) -> bool {
        self.len() + 1 >= self.capacity
    }

    fn should_spill(&self, need: Need) -> bool {
        need == Need::CanSpill && self.pinned >= self.capacity - self.capacity.div_ceil(10)
    }

    /// For how many epochs the page that would go next has been idle.
    pub fn coldest_age(&mut self) -> Option<u32> {
        self.order.victim(self.table.len()).map(|(page, _)| budget::age(page.idle_since.get()))
    }

    /// Pins a page that is there, unless the order has to move it.
    #[inline(always)]
    pub fn try_hit(&mut self, key: u32) -> Option<Page> {
        let page = self.table.find(key)?;
        page.prefetch(self.store.page_size());
        self.order.try_notice(page).then(|| self.pin(page)).map(|()| page)
    }

    /// Pins a page that is there.
    pub fn hit(&mut self, key: u32) -> Option<Page> {
        let page = self.table.find(key)?;
        if !self.order.try_notice(page) {
            self.order.promote(page);
        }
        self.pin(page);
        Some(page)
    }

    #[inline(always)]
    fn pin(&mut self, page: Page) {
        self.pinned += usize::from(!page.is_pinned.replace(true));
    }

    /// Adds a pinned page under a number that none has. With `may_grow` false, it grows only if it must.
    pub fn add(&mut self, key: u32, need: Need, may_grow: bool) -> Option<Page> {
        let is_mostly_pinned = self.len() - self.pinned < self.pinned;
        if self.should_spill(need) || (need == Need::CanSpill && !may_grow && is_mostly_pinned) {
            return None;
        }
        let reused = (self.is_full() || !may_grow).then(|| self.reuse()).flatten();
        let page = reused.or_else(|| {
            self.table.is_full().then(|| self.table.resize());
            self.store.allocate()
        })?;
        page.mark_as_new();
        self.table.insert(page, key);
        self.pin(page);
        if self.is_purgeable {
            self.order.admit(page, self.table.len());
        }
        Some(page)
    }

    fn reuse(&mut self) -> Option<Page> {
        let (page, exit) = self.order.victim(self.table.len())?;
        self.order.note_exit(page, exit, self.table.len());
        self.order.remove(page);
        self.table.remove(page);
        Some(page)
    }

    /// Unpins a page, unless it has to be placed or dropped.
    #[inline(always)]
    pub fn try_unpin(&mut self, page: Page) -> bool {
        let is_plain = page.is_queued.get() && self.table.len() <= self.capacity;
        if is_plain {
            self.let_go(page);
        }
        is_plain
    }

    #[inline(always)]
    fn let_go(&mut self, page: Page) {
        self.pinned -= usize::from(page.is_pinned.replace(false));
        page.idle_since.set(budget::epoch());
    }

    /// For one of its pages, which is not used again until it is fetched.
    pub fn unpin(&mut self, page: Page, discard: bool) {
        self.let_go(page);
        if discard || self.len() > self.capacity {
            self.drop_page(page);
            self.store.tidy();
        } else if self.is_purgeable && !page.is_queued.get() {
            self.order.place(page);
        }
    }

    fn drop_page(&mut self, page: Page) {
        self.table.remove(page);
        Self::forget(&mut self.order, &mut self.store, &mut self.pinned, page);
    }

    /// For a page that has just left the table.
    fn forget(order: &mut Order, store: &mut Store, pinned: &mut usize, page: Page) {
        *pinned -= usize::from(page.is_pinned.get());
        order.remove(page);
        // SAFETY: it is in neither the table nor a queue, and SQLite has unpinned it or given it up.
        unsafe { store.free(page) };
    }

    /// Renumbers one of its pages. Any other that has the number goes.
    pub fn rekey(&mut self, page: Page, key: u32) {
        self.table.remove(page);
        self.table.find(key).inspect(|&other| self.drop_page(other));
        self.table.insert(page, key);
    }

    /// Drops the pages numbered `first` and above, pinned or not.
    pub fn truncate(&mut self, first: u32) {
        let (before, Self { table, order, store, pinned, .. }) = (self.len(), &mut *self);
        table.remove_from(first, |page| Self::forget(order, store, pinned, page));
        if self.len() < before {
            self.tidy();
        }
    }

    pub fn set_capacity(&mut self, pages: usize) {
        if self.is_purgeable {
            self.capacity = pages;
            self.shrink_to(pages);
        }
    }

    /// Drops unpinned pages until it has no more than this many.
    pub fn shrink_to(&mut self, pages: usize) {
        let bytes = self.len().saturating_sub(pages).saturating_mul(self.store.stride());
        if bytes > 0 && self.is_purgeable {
            self.shed(Demand { bytes, rounds_up: false, min_age: 0 });
        }
    }

    pub fn shed(&mut self, demand: Demand) -> Shed {
        let (stride, before) = (self.store.stride(), self.len());
        let cold_since = loop {
            let Some((page, _)) = self.order.victim(self.table.len()) else { break budget::epoch() };
            let has_enough = before - self.len() >= demand.pages(stride);
            if has_enough || budget::age(page.idle_since.get()) < demand.min_age {
                break page.idle_since.get();
            }
            self.drop_page(page);
        };
        self.tidy();
        let pages = before - self.len();
        Shed { bytes: pages * stride, pages, cold_since: (self.len() > 0).then_some(cold_since) }
    }

    fn tidy(&mut self) {
        self.store.tidy();
        self.order.fit(self.table.len());
        self.table.is_too_large().then(|| self.table.resize());
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        // SAFETY: the table has every page, and goes with them.
        unsafe { self.store.free_all(self.table.pages()) }
    }
}
