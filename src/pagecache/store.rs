//! The memory of one cache's pages.
//!
//! The first few pages are blocks of their own, which is quickest for the temporary b-trees that come
//! and go with each query. The rest are in slabs that no other cache shares, so they all go back when the
//! cache is closed. Either way, each page is counted and limited as one block.

use super::budget;
use super::counters::Share;
use super::list::List;
use super::page::{LOOSE, Page};
use super::slab::{MAX_SLOTS, Slab};
use crate::allocator::{calls, control};
use crate::backends::block::Block;
use crate::backends::fault;
use crate::backends::heap::Use;
use crate::ledger::Change;
use core::ops::RangeInclusive;

/// Up to this size, a cache has no slab.
const LOOSE_BYTES: usize = 32 << 10;
/// A new slab is this share of the cache, within these bounds.
const SLAB_SHARE: usize = 16;
const SLAB_BYTES: RangeInclusive<usize> = 64 << 10..=272 << 10;
/// Free slots may stay resident up to this many bytes, plus an eighth of the cache.
const STALE_BYTES: usize = 128 << 10;

/// When a cache above this size is closed, the heap is shrinking.
const LARGE_BYTES: usize = 4 << 20;

pub struct Store {
    page_size: usize,
    stride: usize,
    /// Slabs with a free slot, and without.
    open: List<Slab>,
    full: List<Slab>,
    loose: usize,
    stale_slots: usize,
    share: Share,
}

impl Store {
    pub fn new(page_size: usize, extra: usize) -> Self {
        let stride = Page::footprint(page_size, extra);
        Self {
            page_size,
            stride,
            open: List::EMPTY,
            full: List::EMPTY,
            loose: 0,
            stale_slots: 0,
            share: Share::new(stride),
        }
    }

    #[inline(always)]
    pub fn page_size(&self) -> usize {
        self.page_size
    }

    /// The bytes that one page takes.
    pub fn stride(&self) -> usize {
        self.stride
    }

    fn book(&self, pages: i64) -> bool {
        let stride = self.stride as i64;
        calls::book(Change { bytes: pages * stride, blocks: pages, request: if pages > 0 { stride } else { 0 } })
    }

    pub fn allocate(&mut self) -> Option<Page> {
        let bytes = self.share.pages() * self.stride;
        // The backends for testing have to see each page.
        let is_watched = !control::heap_is_chosen() || fault::is_armed();
        let page = match self.open.first() {
            Some(slab) if !is_watched => self.cut(slab),
            None if !is_watched && bytes >= LOOSE_BYTES && !calls::has_ample_gaps(self.stride) => {
                self.add_slab(bytes).and_then(|slab| self.cut(slab)).or_else(|| self.allocate_loose())
            }
            _ => self.allocate_loose(),
        }?;
        self.share.grow();
        Some(page)
    }

    fn allocate_loose(&mut self) -> Option<Page> {
        let block = calls::allocate(self.stride)?;
        self.loose += 1;
        // SAFETY: the block is new, aligned and large enough.
        Some(unsafe { Page::create(block.start(), self.page_size, LOOSE) })
    }

    fn add_slab(&mut self, bytes: usize) -> Option<Slab> {
        let slots =
            ((bytes / SLAB_SHARE).clamp(*SLAB_BYTES.start(), *SLAB_BYTES.end()) / self.stride).clamp(1, MAX_SLOTS);
        // Faulting in a slab that may stay empty is only worth it for a cache that is much larger.
        let purpose = if bytes >= SLAB_SHARE * SLAB_BYTES.start() { Use::Dense } else { Use::Sparse };
        let slab = Slab::create(slots, self.stride, purpose)?;
        self.open.push_first(slab);
        budget::next_epoch();
        Some(slab)
    }

    fn cut(&mut self, slab: Slab) -> Option<Page> {
        if !self.book(1) {
            self.destroy_if_unused(slab);
            return None;
        }
        self.stale_slots -= slab.stale_slots().min(1);
        let (buffer, slot) = slab.take(self.stride);
        if slab.is_full() {
            self.open.remove(slab);
            self.full.push_last(slab);
        }
        // SAFETY: the slot is ours, aligned and a stride long.
        Some(unsafe { Page::create(buffer, self.page_size, slot) })
    }

    /// # Safety
    /// The page is this store's, and is not used again.
    pub unsafe fn free(&mut self, page: Page) {
        self.share.shrink();
        if page.slot == LOOSE {
            self.loose -= 1;
            // SAFETY: `allocate_loose` made the page at the start of a block.
            return unsafe { calls::free(Block::at(page.buffer().cast())) };
        }
        // SAFETY: `cut` made the page in that slot.
        let slab = unsafe { Slab::holding(page.buffer(), page.slot, self.stride) };
        if slab.is_full() {
            self.full.remove(slab);
            self.open.push_first(slab);
        }
        slab.give(page.slot);
        self.stale_slots += 1;
        self.destroy_if_unused(slab);
        self.book(-1);
    }

    fn destroy_if_unused(&mut self, slab: Slab) {
        if slab.is_unused() {
            self.open.remove(slab);
            self.stale_slots -= slab.stale_slots();
            // SAFETY: unused, and just unlisted.
            unsafe { Slab::destroy_all([slab].into_iter()) };
        }
    }

    /// After the cache has shrunk: gives the free slots' memory back to the OS, if there is much of it.
    pub fn tidy(&mut self) {
        let bytes = self.share.pages() * self.stride;
        if self.stale_slots * self.stride > bytes.min(STALE_BYTES) + bytes / 8 + LOOSE_BYTES / 2 {
            self.open.iter().for_each(|slab| slab.hollow(self.stride));
            self.stale_slots = 0;
        }
    }

    /// Frees all its pages at once.
    ///
    /// # Safety
    /// `pages` are all that are live, each left before it is passed on. None is used again.
    pub unsafe fn free_all(&mut self, pages: impl Iterator<Item = Page>) {
        let loose = self.loose;
        // SAFETY: the caller's promise.
        pages.filter(|page| page.slot == LOOSE).take(loose).for_each(|page| unsafe { self.free(page) });
        if self.share.pages() * self.stride > LARGE_BYTES {
            calls::empty_own_cache();
        }
        if self.share.pages() > 0 {
            // SAFETY: the caller's promise.
            unsafe { Slab::destroy_all(self.open.iter().chain(self.full.iter())) };
            let pages = self.share.pages() as i64;
            (self.open, self.full, self.stale_slots) = (List::EMPTY, List::EMPTY, 0);
            self.share.clear();
            // Last, since the stats file may take a snapshot here.
            self.book(-pages);
        }
    }
}
