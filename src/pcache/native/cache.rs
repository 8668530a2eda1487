//! One cache's pages. With no cache size set, it grows, spills and shrinks at the same sizes as SQLite's own.
//!
//! Everything here runs inside the cache's lock. The pages of a cache that is not purgeable are the only
//! copy of a database, so they are in no list and are never chosen to go.

use super::page::{LINKS_AT, LOOSE, Listed, Page};
use super::pins::PublishedPins;
use super::store::Store;
use super::table::Table;
use crate::account::ledger::Domain;
use crate::account::owners::payer::{Payer, Watermark};
use crate::alloc::{AllocFlags, Priority, pressure};
use crate::os::memory;
use crate::pcache::array::Blocks;
use crate::pcache::counters::Lookups;
use crate::pcache::fetch::FIRST_PAGE;
use crate::pcache::ownership;
use crate::pcache::policy::balance;
use crate::pcache::policy::replacement::Replacement;
use crate::pcache::policy::tuning::TUNING;
use crate::pcache::pool::clock;
use crate::util::list::Linked;

/// So many hits on other pages push one out of a core's own caches.
const COLD_AFTER_HITS: u16 = 2048;

pub struct Cache {
    pub(super) table: Table,
    pub(super) replacement: Replacement<Page, Blocks>,
    pub(super) pinned: usize,
    /// Beyond this many, a hit has to ask before it pins an idle page.
    pin_limit: usize,
    /// Beyond this many, it takes the slow path: for that, or to publish the pins.
    fast_pin_limit: usize,
    published_pins: PublishedPins,
    /// Pages beyond this many go as they are unpinned. It is what SQLite asked for, plus what has been lent.
    pub(super) capacity: usize,
    /// Not yet passed on to the counters.
    pub(super) lookups: Lookups,
    pub(super) asked: usize,
    hits_as_borrower: u16,
    /// Where the search for an owner's pages goes on.
    pub(super) next_bucket: usize,
    pub(super) is_purgeable: bool,
    /// The number of the connection that opened it.
    pub(super) home: u16,
    pub(super) store: Store,
}

impl Cache {
    pub fn new(domain: Domain, page_size: usize, extra: usize, is_purgeable: bool) -> Option<Self> {
        let asked = if is_purgeable { 0 } else { usize::MAX };
        Some(Self {
            table: Table::new(0, AllocFlags::ordinary(domain))?,
            replacement: Replacement::new(Blocks(domain)),
            pinned: 0,
            pin_limit: usize::MAX,
            fast_pin_limit: usize::MAX,
            published_pins: PublishedPins::NEW,
            capacity: asked,
            lookups: Lookups::default(),
            asked,
            hits_as_borrower: 0,
            next_bucket: 0,
            is_purgeable,
            home: ownership::home(),
            store: Store::new(domain, page_size, extra, !is_purgeable),
        })
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// Pins a page that is there, unless that needs a loan.
    #[inline(always)]
    pub fn try_hit(&mut self, key: u32) -> Option<Page> {
        let page = self.table.find(key)?;
        page.prefetch();
        if self.len() > self.asked {
            self.prefetch_if_cold(page);
        }
        if !page.is_pinned.get() && self.pinned >= self.fast_pin_limit { None } else { Some(self.hit(page)) }
    }

    /// A cache that has borrowed outgrows the processor's. Stock would have copied such a page in whole, where SQLite
    /// would now wait for its rows one by one.
    #[inline(always)]
    fn prefetch_if_cold(&mut self, page: Page) {
        self.hits_as_borrower = self.hits_as_borrower.wrapping_add(1);
        if self.hits_as_borrower.wrapping_sub(page.hit_at.replace(self.hits_as_borrower)) > COLD_AFTER_HITS {
            page.prefetch_buffer(self.store.page_size());
        }
    }

    #[inline(always)]
    pub fn would_pass_pin_limit(&self, page: Page) -> bool {
        !page.is_pinned.get() && self.pinned >= self.pin_limit
    }

    #[inline(always)]
    pub fn set_pin_limit(&mut self, pages: usize) {
        (self.pin_limit, self.fast_pin_limit) = (pages, pages.min(self.published_pins.next_step()));
    }

    /// After pages were pinned.
    #[inline(always)]
    pub fn note_pins(&mut self) {
        if self.pinned >= self.published_pins.next_step() {
            self.publish_pins();
        }
    }

    /// After pages were unpinned.
    #[inline(always)]
    pub fn note_unpins(&mut self) {
        if self.published_pins.has_fallen(self.pinned) {
            self.publish_pins();
        }
    }

    #[cold]
    fn publish_pins(&mut self) {
        self.published_pins.publish(self.pinned, self.store.stride(), self.home);
        self.set_pin_limit(self.pin_limit);
    }

    /// Pins one of its pages.
    #[inline(always)]
    pub fn hit(&mut self, page: Page) -> Page {
        self.replacement.note_hit(page);
        if !page.is_pinned.get() {
            self.pin(page);
        }
        self.lookups.hits += 1;
        page
    }

    #[inline(always)]
    fn pin(&mut self, page: Page) {
        debug_assert!(!page.is_pinned.get());
        page.is_pinned.set(true);
        self.pinned += 1;
    }

    /// Adds a pinned page, in a spare or in new memory, under a number that none has.
    pub fn add_new(&mut self, key: u32, payer: Option<Payer>, priority: Priority) -> Option<Page> {
        if self.table.is_full() {
            self.resize_table();
        }
        let is_tight =
            self.is_purgeable && (pressure::has_soft_limit(self.store.domain()) || pressure::cache_size() > 0);
        if payer.is_some() && self.is_purgeable {
            self.published_pins.start();
            self.set_pin_limit(self.pin_limit);
        }
        let (charge, watermark) =
            (self.store.charge(), if self.is_purgeable { Watermark::MostOfReserve } else { Watermark::Normal });
        let page = match self.store.take_a_spare() {
            Some(spare) => {
                ownership::adopt(spare, payer, charge);
                spare
            }
            None => {
                let flags = AllocFlags { domain: self.store.domain(), priority };
                ownership::charging(payer, charge, flags, watermark, || self.store.allocate(is_tight, flags))?
            }
        };
        self.add(page, key);
        Some(page)
    }

    /// The same in the memory of its coldest idle page. It may allocate, but does as well without.
    #[inline]
    pub fn add_in_place_of_victim(&mut self, key: u32, payer: Option<Payer>) -> Option<Page> {
        let page = self.replacement.replace(self.table.len())?;
        self.table.remove(page);
        ownership::adopt(page, payer, self.store.charge());
        self.add(page, key);
        if let Some((next, ghost)) = self.replacement.next_victim() {
            memory::prefetch(Page::handle(next.after()).cast::<u8>().wrapping_add(LINKS_AT));
            ghost.into_iter().for_each(memory::prefetch);
            self.table.prefetch(next.key.get());
        }
        Some(page)
    }

    #[inline]
    fn add(&mut self, page: Page, key: u32) {
        debug_assert!(self.table.find(key).is_none());
        page.mark_as_new();
        self.table.insert(page, key);
        self.pin(page);
        if self.is_purgeable {
            self.replacement.admit(&TUNING, page, self.table.len());
        }
    }

    /// Unpins a page, unless it has to be placed or dropped.
    #[inline(always)]
    pub fn try_unpin(&mut self, page: Page) -> bool {
        let is_plain = page.listed.get() == Listed::Yes && self.table.len() <= self.capacity;
        if is_plain {
            self.let_go(page);
        }
        is_plain
    }

    #[inline(always)]
    fn let_go(&mut self, page: Page) {
        self.pinned -= usize::from(page.is_pinned.replace(false));
        page.idle_since.set(clock::now());
    }

    /// For one of its pages, which is not used again until it is fetched. Returns whether it was dropped.
    #[inline]
    pub fn unpin(&mut self, page: Page, discard: bool) -> bool {
        self.let_go(page);
        let is_dropped = discard || self.len() > self.capacity;
        if is_dropped {
            self.drop_page(page);
        } else if self.is_purgeable && page.listed.get() == Listed::No {
            self.replacement.place(page);
        }
        is_dropped
    }

    fn take_out(&mut self, page: Page) {
        self.table.remove(page);
        self.pinned -= usize::from(page.is_pinned.get());
        self.replacement.remove(page);
    }

    /// For one of its pages, which SQLite has unpinned or given up.
    pub fn drop_page(&mut self, page: Page) {
        self.take_out(page);
        // SAFETY: it is in neither the table nor a list, and SQLite does not use it again.
        unsafe { self.store.free(page) };
    }

    /// The same, but the next page gets its memory.
    pub fn turn_into_spare(&mut self, page: Page) {
        self.take_out(page);
        // SAFETY: as in `drop_page`.
        unsafe { self.store.keep_as_spare(page) };
    }

    /// Renumbers one of its pages. Any other that has the number goes.
    pub fn rekey(&mut self, page: Page, key: u32) {
        self.table.remove(page);
        if let Some(other) = self.table.find(key) {
            self.drop_page(other);
        }
        self.table.insert(page, key);
    }

    /// Drops the pages numbered `first` and above, pinned or not.
    pub fn truncate(&mut self, first: u32) {
        // Under a limit, the room for its next statement may not be there when it asks.
        let keeps_floor = self.is_purgeable && first <= FIRST_PAGE + 1 && pressure::has_soft_limit(self.store.domain());
        let floor = if keeps_floor { balance::floor(&TUNING, self.store.stride()) / self.store.stride() } else { 0 };
        let Self { table, replacement, store, pinned, .. } = self;
        table.remove_from(first, |page| {
            *pinned -= usize::from(page.is_pinned.get());
            replacement.remove(page);
            // One in a slab would keep the rest of that from being used again.
            let is_needed = store.spares() < floor && page.slot == LOOSE;
            // SAFETY: it is in neither the table nor a list, and SQLite has given it up.
            unsafe { if is_needed { store.keep_as_spare(page) } else { store.free(page) } }
        });
        // Pinned pages may have passed the capacity, and a miss takes a spare without asking.
        self.shrink_to(self.capacity);
    }

    /// A program that sets the same size again keeps what it has borrowed.
    pub fn ask_for(&mut self, pages: usize) {
        if self.is_purgeable {
            self.capacity = if pages < self.asked { pages } else { self.capacity.max(pages) };
            self.asked = pages;
            self.shrink_to(self.capacity);
        }
    }

    /// Drops unpinned pages until it has no more than this many.
    pub fn shrink_to(&mut self, pages: usize) {
        while self.store.pages() > pages && self.store.drop_a_spare() {}
        while self.store.pages() > pages
            && let Some((page, _)) = self.replacement.victim(self.table.len())
        {
            self.drop_page(page);
        }
    }

    /// After it may have shrunk: what it has lost is no longer lent to it.
    pub fn fit(&mut self) {
        self.replacement.fit(self.len());
        let lent_up_to = if pressure::cache_size() > 0 { self.capacity.min(self.store.pages()) } else { 0 };
        self.capacity = self.asked.max(lent_up_to);
        debug_assert!(self.len() > 1024 || self.pins_match_table());
    }

    fn pins_match_table(&self) -> bool {
        self.table.pages().filter(|page| page.is_pinned.get()).count() == self.pinned
            && self.table.len() + self.store.spares() == self.store.pages()
    }

    /// For the user, after it has freed what its pages have left.
    pub fn tidy(&mut self) {
        while self.store.purge_some() {}
        self.fit();
        if self.table.is_too_large() {
            self.resize_table();
        }
    }

    /// Without the memory for that, the table's chains just grow longer.
    fn resize_table(&mut self) {
        if let Some(table) = Table::new(self.len(), AllocFlags::optional(self.store.domain())) {
            self.table.move_to(table);
        }
    }

    pub fn publish_lookups(&mut self) {
        let lookups = core::mem::take(&mut self.lookups);
        if self.is_purgeable {
            self.store.tally().note_lookups(lookups);
        }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        debug_assert!(self.pins_match_table());
        self.publish_lookups();
        // SAFETY: the table has every page but the spares, and goes with them.
        unsafe { self.store.free_all(self.table.pages()) }
    }
}
