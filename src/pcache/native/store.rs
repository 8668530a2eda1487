//! The memory of one cache's pages.
//!
//! The first few pages are blocks of their own, which is quickest for the temporary b-trees that come
//! and go with each query. The rest are in slabs that no other cache shares, so they all go back when the
//! cache is closed. Either way, each page is counted and limited as one block.

use super::page::{LOOSE, Layout, Page};
use super::slab::{MAX_SLOTS, Slab};
use crate::account::ledger::Domain;
use crate::account::owners::table;
use crate::alloc::{self, AllocFlags, control, threads, wipe};
use crate::backends::fault;
use crate::heap::Use;
use crate::heap::block::Block;
use crate::pcache::counters::Tally;
use crate::pcache::ownership::{Charge, Refunds};
use crate::util::list::List;
use core::ops::RangeInclusive;

/// Up to this size, a cache has no slab.
const LOOSE_BYTES: usize = 32 << 10;
/// The same under a limit, where the unfilled slabs of many small caches would add up.
const TIGHT_LOOSE_BYTES: usize = 192 << 10;
/// A new slab is this share of the cache, within these bounds.
const SLAB_SHARE: usize = 16;
const SLAB_BYTES: RangeInclusive<usize> = 64 << 10..=272 << 10;
/// Free slots may stay resident up to this many bytes, plus a sixteenth of the cache.
const STALE_BYTES: usize = 288 << 10;
/// The slabs that are looked at for one step of purging.
const PURGED_AT_ONCE: usize = 2;

/// So few do not keep much of a slab resident.
const FEW_WARM_PAGES: usize = 4;

/// When a cache above this size is closed, the heap is shrinking.
pub const LARGE_BYTES: usize = 4 << 20;

pub struct Store {
    layout: Layout,
    stride: usize,
    is_permanent: bool,
    /// Slabs with a free slot, and without.
    open: List<Slab>,
    full: List<Slab>,
    loose: usize,
    stale_slots: usize,
    /// The slabs that are still to be looked at in this round of purging.
    to_purge: usize,
    /// Pages that hold nothing, but stay counted.
    first_spare: Option<Page>,
    spares: usize,
    deferred: DeferredFrees,
    tally: Tally,
}

/// What freed pages have left behind. Giving it back takes the heap's locks, so a reclaimer does that once it has
/// left the cache. It may also write the stats file, so it comes after the pages have left every other figure.
#[derive(Default)]
pub struct DeferredFrees {
    first_loose: Option<Page>,
    slabs: List<Slab>,
    /// Those that were in slabs.
    pages: usize,
    charge: Charge,
    refunds: Refunds,
}

impl DeferredFrees {
    #[inline]
    fn free_loose(&mut self, domain: Domain) {
        self.refunds.pay(self.charge);
        while let Some(page) = self.first_loose {
            self.first_loose = page.chain.get();
            // SAFETY: `allocate_loose` made the page at the start of a block, and only this list still has it.
            unsafe { alloc::free(Block::at(page.buffer().cast()), domain) };
        }
    }

    pub fn free(mut self, domain: Domain) {
        self.free_loose(domain);
        if self.slabs.len() > 0 {
            // SAFETY: a slab comes here when it has no live page, and leaves the store's lists.
            unsafe { Slab::destroy_all(self.slabs.iter()) };
        }
        if self.pages > 0 {
            let pages = self.pages as i64;
            alloc::charge(-pages * self.charge.bytes as i64, -pages, AllocFlags::ordinary(domain));
        }
    }
}

impl Store {
    pub fn new(domain: Domain, page_size: usize, extra: usize, is_permanent: bool) -> Self {
        let layout = Layout::new(page_size, extra);
        let stride = layout.stride();
        Self {
            layout,
            stride,
            is_permanent,
            open: List::EMPTY,
            full: List::EMPTY,
            loose: 0,
            stale_slots: 0,
            to_purge: 0,
            first_spare: None,
            spares: 0,
            deferred: DeferredFrees::default(),
            tally: Tally::new(stride, domain),
        }
    }

    /// The bytes that one page takes.
    pub fn stride(&self) -> usize {
        self.stride
    }

    #[inline]
    pub fn charge(&self) -> Charge {
        Charge { bytes: self.stride, is_permanent: self.is_permanent }
    }

    #[inline(always)]
    pub fn page_size(&self) -> usize {
        self.layout.page_size()
    }

    /// Its pages, spares included.
    pub fn pages(&self) -> usize {
        self.tally.pages()
    }

    pub fn bytes(&self) -> usize {
        self.pages() * self.stride
    }

    pub fn spares(&self) -> usize {
        self.spares
    }

    pub fn domain(&self) -> Domain {
        self.tally.domain
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    pub fn allocate(&mut self, is_tight: bool, flags: AllocFlags) -> Option<Page> {
        let (bytes, loose_bytes) = (self.bytes(), if is_tight { TIGHT_LOOSE_BYTES } else { LOOSE_BYTES });
        // The backends for testing have to see each page.
        let is_watched = !control::heap_is_chosen() || fault::is_armed();
        let page = match self.open.first() {
            Some(slab) if !is_watched => self.cut(slab, flags),
            None if !is_watched && bytes >= loose_bytes && !threads::has_ample_gaps(flags.domain, self.stride) => {
                match self.add_slab(bytes) {
                    Some(slab) => self.cut(slab, flags),
                    None => self.allocate_loose(flags),
                }
            }
            _ => self.allocate_loose(flags),
        }?;
        self.tally.grow();
        Some(page)
    }

    fn allocate_loose(&mut self, flags: AllocFlags) -> Option<Page> {
        let block = alloc::allocate_for_nobody(self.stride, flags)?;
        self.loose += 1;
        // SAFETY: the block is new, aligned and large enough.
        Some(unsafe { Page::create(block.start(), block.start().add(self.layout.buffer), self.layout, LOOSE) })
    }

    fn add_slab(&mut self, bytes: usize) -> Option<Slab> {
        let slots =
            ((bytes / SLAB_SHARE).clamp(*SLAB_BYTES.start(), *SLAB_BYTES.end()) / self.stride).clamp(1, MAX_SLOTS);
        // Faulting in a slab that may stay empty is only worth it for a cache that is much larger.
        let purpose = if bytes >= SLAB_SHARE * SLAB_BYTES.start() { Use::Dense } else { Use::Sparse };
        let slab = Slab::create(slots, self.stride, purpose)?;
        self.open.push_first(slab);
        Some(slab)
    }

    fn cut(&mut self, slab: Slab, flags: AllocFlags) -> Option<Page> {
        if !alloc::charge(self.stride as i64, 1, flags) {
            self.retire_if_unused(slab);
            self.take_deferred().free(flags.domain);
            return None;
        }
        self.stale_slots -= slab.stale_slots().min(1);
        let page = slab.take(self.layout);
        if slab.is_full() {
            self.open.remove(slab);
            self.full.push_last(slab);
        }
        Some(page)
    }

    /// # Safety
    /// As for [`free`](Self::free).
    unsafe fn wipe(&self, page: Page) {
        // SAFETY: the caller gives the page's content up.
        unsafe {
            if wipe::is_on() {
                wipe::clear(page.buffer(), self.layout.page_size());
            }
        }
    }

    /// # Safety
    /// As for [`free`](Self::free).
    pub unsafe fn keep_as_spare(&mut self, page: Page) {
        // SAFETY: the caller's promise.
        unsafe { self.wipe(page) };
        page.is_pinned.set(false);
        page.chain.set(self.first_spare.replace(page));
        self.spares += 1;
    }

    pub fn take_a_spare(&mut self) -> Option<Page> {
        let page = self.first_spare?;
        self.first_spare = page.chain.get();
        self.spares -= 1;
        Some(page)
    }

    /// Returns false if there is none.
    pub fn drop_a_spare(&mut self) -> bool {
        let Some(page) = self.take_a_spare() else { return false };
        // SAFETY: nothing else knows of a spare.
        unsafe { self.free(page) };
        true
    }

    /// [`take_deferred`](Self::take_deferred) has to follow.
    ///
    /// # Safety
    /// The page is this store's, and is not used again.
    pub unsafe fn free(&mut self, page: Page) {
        self.tally.shrink();
        let charge = self.charge();
        self.deferred.refunds.add(page, charge);
        if page.slot == LOOSE {
            self.loose -= 1;
            return page.chain.set(self.deferred.first_loose.replace(page));
        }
        // SAFETY: the caller's promise, and `cut` made the page in that slot.
        let slab = unsafe {
            self.wipe(page);
            Slab::holding(page, self.layout)
        };
        if slab.is_full() {
            self.full.remove(slab);
            self.open.push_first(slab);
        }
        slab.give(page.slot);
        self.stale_slots += 1;
        self.deferred.pages += 1;
        self.retire_if_unused(slab);
    }

    fn retire_if_unused(&mut self, slab: Slab) {
        if slab.is_unused() {
            self.open.remove(slab);
            self.stale_slots -= slab.stale_slots();
            self.deferred.slabs.push_last(slab);
        }
    }

    pub fn take_deferred(&mut self) -> DeferredFrees {
        self.tally.publish();
        DeferredFrees { charge: self.charge(), ..core::mem::take(&mut self.deferred) }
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
        let slab = match self.open.first() {
            Some(slab) if slab.pages(layout).all(&is_cold) => slab,
            warm => {
                warm.into_iter().for_each(|slab| self.pass_over(slab));
                // SAFETY: the page is this store's, and not a block of its own.
                (page.slot != LOOSE).then(|| unsafe { Slab::holding(page, layout) })?
            }
        };
        let keeps_warm = slab.pages(layout).filter(|&page| !is_cold(page)).count() <= FEW_WARM_PAGES;
        Some(slab.pages(layout).filter(move |&page| if keeps_warm { is_cold(page) } else { !page.is_pinned.get() }))
    }

    /// Lets the other open slabs come first.
    fn pass_over(&mut self, slab: Slab) {
        self.open.remove(slab);
        self.open.push_last(slab);
    }

    /// After the cache has shrunk: gives some of the free slots' memory back to the OS, if there is much of it.
    /// Returns whether there is more to give.
    pub fn purge_some(&mut self) -> bool {
        let most = self.bytes().min(STALE_BYTES) + self.bytes() / 16 + LOOSE_BYTES / 2;
        if self.to_purge == 0 && self.stale_slots * self.stride > most {
            self.to_purge = self.open.len();
        }
        for _ in 0..self.to_purge.min(PURGED_AT_ONCE) {
            self.to_purge -= 1;
            if let Some(slab) = self.open.first() {
                self.stale_slots -= slab.stale_slots();
                slab.purge(self.layout);
                self.pass_over(slab);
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
        while self.drop_a_spare() {}
        // Pages in slabs go with those, unless each needs something done.
        let is_each_needed = table::is_tracking() || wipe::is_on();
        for page in pages {
            if is_each_needed || page.slot == LOOSE {
                // SAFETY: the caller's promise.
                unsafe { self.free(page) };
            } else if self.loose == 0 {
                break;
            }
        }
        for slab in core::mem::take(&mut self.open).iter().chain(core::mem::take(&mut self.full).iter()) {
            self.deferred.slabs.push_last(slab);
        }
        self.deferred.pages += self.pages();
        self.tally.clear();
        let mut deferred = self.take_deferred();
        if is_large {
            deferred.free_loose(self.domain());
            threads::empty_own_cache(self.domain());
        }
        deferred.free(self.domain());
    }
}
