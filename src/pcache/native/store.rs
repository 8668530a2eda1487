//! The memory of one cache's pages.
//!
//! The first few pages are blocks of their own, which is quickest for the temporary b-trees that come
//! and go with each query. The rest are in slabs that no other cache shares, so they all go back when the
//! cache is closed. Either way, each page is counted and limited as one block.

use super::ownership::PageCost;
use super::page::{NO_SLAB, Page, PageLayout};
use super::slab::{MAX_SLOTS, Slab};
use crate::account::ledger::Domain;
use crate::account::owners::payer::Payer;
use crate::account::owners::table::{self, NOBODY};
use crate::alloc::{self, AllocFlags, Priority, control, pressure, threads, wipe};
use crate::backends::fault;
use crate::heap::Use;
use crate::heap::block::Block;
use crate::pcache::counters::CacheCounters;
use crate::util::list::List;
use core::mem;

/// Up to this size, a cache has no slab.
const BYTES_IN_BLOCKS: usize = 32 << 10;
/// The same under a limit, where the unfilled slabs of many small caches would add up.
const BYTES_IN_BLOCKS_IF_LIMITED: usize = 192 << 10;
/// A new slab is this part of the cache, within these bounds.
const SLAB_PART: usize = 16;
const SMALLEST_SLAB: usize = 64 << 10;
const LARGEST_SLAB: usize = 272 << 10;
/// Free slots may stay resident up to this many bytes, plus a sixteenth of the cache.
const UNPURGED_BYTES: usize = 288 << 10;
/// The slabs that are looked at for one step of purging.
const PURGED_AT_ONCE: usize = 2;

/// So few do not keep much of a slab resident.
const FEW_WARM_PAGES: usize = 4;

/// When a cache above this size is closed, the heap is shrinking.
pub const LARGE_BYTES: usize = 4 << 20;

pub struct Store {
    pub layout: PageLayout,
    pub cost: PageCost,
    /// All its pages, and those of them that are *spares*, which hold nothing but stay counted.
    pub pages: usize,
    pub spares: usize,
    first_spare: Option<Page>,
    /// Slabs with a free slot, and without.
    partial: List<Slab>,
    full: List<Slab>,
    /// The pages that are blocks of their own.
    blocks: usize,
    unpurged_slots: usize,
    /// The slabs that are still to be looked at in this round of purging.
    to_purge: usize,
    freed: FreedPages,
    pub counters: CacheCounters,
}

/// What freed pages have left behind. Giving it back takes the heap's locks, so a reclaimer does that once it has
/// left the cache. It may also write the stats file, so it comes after the pages have left every other figure.
#[derive(Default)]
pub struct FreedPages {
    first_block: Option<Page>,
    slabs: List<Slab>,
    /// Those that were in slabs.
    slots: usize,
    cost: PageCost,
    /// The owner of the latest run of them, and how many it has still to be refunded for.
    owner: u16,
    unrefunded: usize,
}

impl FreedPages {
    #[inline]
    fn refund(&mut self, cost: PageCost) {
        let pages = mem::take(&mut self.unrefunded);
        if self.owner != NOBODY && pages > 0 {
            cost.refund(self.owner, pages);
        }
    }

    #[inline]
    fn release_blocks(&mut self, domain: Domain) {
        self.refund(self.cost);
        while let Some(page) = self.first_block {
            self.first_block = page.chain.get();
            // SAFETY: `allocate_block` made the page at the start of a block, and only this list still has it.
            unsafe { alloc::free(Block::at(page.buffer.cast()), domain) };
        }
    }

    pub fn release(mut self, domain: Domain) {
        self.release_blocks(domain);
        if self.slabs.len() > 0 {
            // SAFETY: a slab comes here when it has no live page, and leaves the store's lists.
            unsafe { Slab::destroy_all(self.slabs.iter()) };
        }
        if self.slots > 0 {
            let pages = self.slots as i64;
            alloc::charge(-pages * self.cost.bytes as i64, -pages, AllocFlags::ordinary(domain));
        }
    }
}

impl Store {
    pub fn new(domain: Domain, layout: PageLayout, is_permanent: bool) -> Self {
        Self {
            layout,
            cost: PageCost { bytes: layout.stride(), is_permanent },
            pages: 0,
            spares: 0,
            first_spare: None,
            partial: List::EMPTY,
            full: List::EMPTY,
            blocks: 0,
            unpurged_slots: 0,
            to_purge: 0,
            freed: FreedPages::default(),
            counters: CacheCounters::new(domain),
        }
    }

    pub fn bytes(&self) -> usize {
        self.pages * self.cost.bytes
    }

    pub fn domain(&self) -> Domain {
        self.counters.domain
    }

    /// A spare, or else a new page if the limits allow one more.
    pub fn take(&mut self, payer: Option<Payer>, priority: Priority) -> Option<Page> {
        if let Some(spare) = self.take_spare() {
            self.cost.adopt(spare, payer);
            return Some(spare);
        }
        let flags = AllocFlags { domain: self.domain(), priority };
        let Some(payer) = payer else { return self.allocate(flags) };
        if !self.cost.try_charge(payer, flags) {
            return None;
        }
        let page = self.allocate(flags);
        match page {
            Some(page) => self.cost.hand_over(page, payer),
            None => payer.refund(self.cost.bytes),
        }
        page
    }

    fn allocate(&mut self, flags: AllocFlags) -> Option<Page> {
        let page = match self.slab_for_new_page() {
            Some(slab) => self.allocate_slot(slab, flags)?,
            None => self.allocate_block(flags)?,
        };
        self.pages += 1;
        self.counters.publish(self.pages, self.cost.bytes);
        Some(page)
    }

    /// `None` if the page should be a block of its own.
    fn slab_for_new_page(&mut self) -> Option<Slab> {
        // The backends for testing have to see each page.
        if !control::heap_is_chosen() || fault::is_armed() {
            return None;
        }
        if let Some(slab) = self.partial.first() {
            return Some(slab);
        }
        let (bytes, domain) = (self.bytes(), self.domain());
        let is_limited = !self.cost.is_permanent && (pressure::has_soft_limit(domain) || pressure::cache_size() > 0);
        let in_blocks = if is_limited { BYTES_IN_BLOCKS_IF_LIMITED } else { BYTES_IN_BLOCKS };
        if bytes < in_blocks || threads::has_ample_gaps(domain, self.cost.bytes) {
            return None;
        }
        let slots = ((bytes / SLAB_PART).clamp(SMALLEST_SLAB, LARGEST_SLAB) / self.cost.bytes).clamp(1, MAX_SLOTS);
        // Faulting in a slab that may stay empty is only worth it for a cache that is much larger.
        let purpose = if bytes >= SLAB_PART * SMALLEST_SLAB { Use::Dense } else { Use::Sparse };
        let slab = Slab::create(slots, self.cost.bytes, purpose)?;
        self.partial.push_first(slab);
        Some(slab)
    }

    fn allocate_block(&mut self, flags: AllocFlags) -> Option<Page> {
        let start = alloc::allocate_for_nobody(self.cost.bytes, flags)?.start();
        self.blocks += 1;
        // SAFETY: the block is new, aligned and large enough.
        Some(unsafe { Page::create(start, start.add(self.layout.buffer), self.layout, NO_SLAB) })
    }

    fn allocate_slot(&mut self, slab: Slab, flags: AllocFlags) -> Option<Page> {
        if !alloc::charge(self.cost.bytes as i64, 1, flags) {
            self.retire_if_unused(slab);
            self.take_freed().release(flags.domain);
            return None;
        }
        self.unpurged_slots -= slab.unpurged_slots().min(1);
        let page = slab.take(self.layout);
        if slab.is_full() {
            self.partial.remove(slab);
            self.full.push_last(slab);
        }
        Some(page)
    }

    /// # Safety
    /// As for [`free`](Self::free).
    unsafe fn wipe(&self, page: Page) {
        if wipe::is_on() {
            // SAFETY: the caller gives the page's content up.
            unsafe { wipe::clear(page.buffer, self.layout.page_size()) };
        }
    }

    /// # Safety
    /// As for [`free`](Self::free).
    pub unsafe fn keep_as_spare(&mut self, page: Page) {
        debug_assert!(page.listed.get() == super::page::Listed::No && self.spares < self.pages);
        // SAFETY: the caller's promise.
        unsafe { self.wipe(page) };
        page.is_pinned.set(false);
        page.chain.set(self.first_spare.replace(page));
        self.spares += 1;
    }

    fn take_spare(&mut self) -> Option<Page> {
        let page = self.first_spare?;
        self.first_spare = page.chain.get();
        self.spares -= 1;
        Some(page)
    }

    /// Frees spares for as long as it has more than this many pages.
    pub fn free_spares_down_to(&mut self, pages: usize) {
        while self.pages > pages
            && let Some(page) = self.take_spare()
        {
            // SAFETY: nothing else knows of a spare.
            unsafe { self.free(page) };
        }
    }

    /// [`take_freed`](Self::take_freed) has to follow.
    ///
    /// # Safety
    /// The page is this store's, and is not used again.
    pub unsafe fn free(&mut self, page: Page) {
        debug_assert!(self.pages > self.spares && (page.slot != NO_SLAB || self.blocks > 0));
        self.pages -= 1;
        if page.owner.get() != self.freed.owner {
            self.freed.refund(self.cost);
            self.freed.owner = page.owner.get();
        }
        self.freed.unrefunded += 1;
        if page.slot == NO_SLAB {
            self.blocks -= 1;
            page.chain.set(self.freed.first_block.replace(page));
            return;
        }
        // SAFETY: the caller's promise, and `allocate_slot` made the page in that slot.
        let slab = unsafe {
            self.wipe(page);
            Slab::holding(page, self.layout)
        };
        if slab.is_full() {
            self.full.remove(slab);
            self.partial.push_first(slab);
        }
        slab.give(page.slot);
        self.unpurged_slots += 1;
        self.freed.slots += 1;
        self.retire_if_unused(slab);
    }

    fn retire_if_unused(&mut self, slab: Slab) {
        if slab.is_unused() {
            self.partial.remove(slab);
            self.unpurged_slots -= slab.unpurged_slots();
            self.freed.slabs.push_last(slab);
        }
    }

    pub fn take_freed(&mut self) -> FreedPages {
        self.counters.publish(self.pages, self.cost.bytes);
        FreedPages { cost: self.cost, ..mem::take(&mut self.freed) }
    }

    /// The pages to evict along with one of its own, so that a slab comes free: those of a cold slab that already has
    /// free slots, or else the idle ones of the page's. A few warm ones stay, since the slots round them can be purged.
    /// It has no spares. The caller may free each page as it comes.
    pub fn slab_victims<F>(&mut self, page: Page, is_cold: F) -> Option<impl Iterator<Item = Page> + use<F>>
    where
        F: Fn(Page) -> bool,
    {
        debug_assert!(self.spares == 0 && is_cold(page));
        let layout = self.layout;
        let slab = match self.partial.first() {
            Some(slab) if slab.pages(layout).all(&is_cold) => slab,
            _ => {
                self.rotate_partial();
                // SAFETY: the page is this store's, and not a block of its own.
                (page.slot != NO_SLAB).then(|| unsafe { Slab::holding(page, layout) })?
            }
        };
        let keeps_warm = slab.pages(layout).filter(|&page| !is_cold(page)).count() <= FEW_WARM_PAGES;
        Some(slab.pages(layout).filter(move |&page| if keeps_warm { is_cold(page) } else { !page.is_pinned.get() }))
    }

    /// Moves the first partial slab to the end, and returns it.
    fn rotate_partial(&mut self) -> Option<Slab> {
        let slab = self.partial.first()?;
        self.partial.remove(slab);
        self.partial.push_last(slab);
        Some(slab)
    }

    /// After the cache has shrunk: gives some of the free slots' memory back to the OS, if there is much of it.
    /// Returns whether there is more to give.
    pub fn purge_some(&mut self) -> bool {
        let most = self.bytes().min(UNPURGED_BYTES) + self.bytes() / 16 + BYTES_IN_BLOCKS / 2;
        if self.to_purge == 0 && self.unpurged_slots * self.cost.bytes > most {
            self.to_purge = self.partial.len();
        }
        for _ in 0..self.to_purge.min(PURGED_AT_ONCE) {
            self.to_purge -= 1;
            if let Some(slab) = self.rotate_partial() {
                self.unpurged_slots -= slab.unpurged_slots();
                slab.purge(self.layout);
            }
        }
        self.to_purge > 0
    }

    /// Frees all its pages at once.
    ///
    /// # Safety
    /// `pages` are all that are live but the spares, each left before it is passed on. None is used again.
    pub unsafe fn free_all(&mut self, pages: impl Iterator<Item = Page>) {
        let is_large = self.bytes() > LARGE_BYTES;
        self.free_spares_down_to(0);
        // Pages in slabs go with those, unless each needs something done.
        let is_each_needed = table::is_tracking() || wipe::is_on();
        for page in pages {
            if is_each_needed || page.slot == NO_SLAB {
                // SAFETY: the caller's promise.
                unsafe { self.free(page) };
            } else if self.blocks == 0 {
                break;
            }
        }
        debug_assert!(self.blocks == 0);
        for slab in mem::take(&mut self.partial).iter().chain(mem::take(&mut self.full).iter()) {
            self.freed.slabs.push_last(slab);
        }
        self.freed.slots += mem::take(&mut self.pages);
        let mut freed = self.take_freed();
        if is_large {
            freed.release_blocks(self.domain());
            threads::empty_own_cache(self.domain());
        }
        freed.release(self.domain());
    }
}
