//! A slab: a run of the heap's units, cut into up to 64 pages of one cache.
//!
//! ```text
//!   | header | each slot's record | each slot's buffer |
//! ```

use super::page::{Page, PageLayout};
use crate::alloc::control;
use crate::heap::{self, UNIT, Use};
use crate::os::memory;
use crate::util::list::{Linked, Links};
use core::cell::Cell;
use core::ops::Deref;
use core::ptr::NonNull;

pub const MAX_SLOTS: usize = u64::BITS as usize;
const HEADER: usize = 64;

pub struct SlabHeader {
    links: Links<Slab>,
    /// A bit for each slot: all of them, those that are free, and those that are free and may be resident.
    all: u64,
    free: Cell<u64>,
    unpurged: Cell<u64>,
    units: usize,
}

/// A live slab. Only the thread that is inside its cache's lock uses it.
#[derive(Clone, Copy, PartialEq)]
pub struct Slab(NonNull<SlabHeader>);

impl Slab {
    /// One with about this many slots, choosing a number that fills its last unit well.
    pub fn create(slots: usize, stride: usize, purpose: Use) -> Option<Self> {
        const { assert!(size_of::<SlabHeader>() <= HEADER) };
        let units = |slots: usize| (HEADER + slots * stride).div_ceil(UNIT);
        let slots = (slots - slots / 4..=slots).min_by_key(|&slots| units(slots) * UNIT / slots)?;
        let header = control::trimming_if_refused(|| heap::allocate_run(units(slots), purpose))?.cast::<SlabHeader>();
        let all = u64::MAX >> (MAX_SLOTS - slots);
        let content =
            SlabHeader { links: Links::none(), all, free: all.into(), unpurged: 0.into(), units: units(slots) };
        // SAFETY: the units were just taken.
        unsafe { header.write(content) };
        Some(Self(header))
    }

    /// # Safety
    /// No page of these slabs is live, and they are not used again.
    pub unsafe fn destroy_all(slabs: impl Iterator<Item = Self>) {
        // SAFETY: `create` took these units.
        unsafe { heap::free_runs(slabs.map(|slab| (slab.0.cast(), slab.units))) }
    }

    /// # Safety
    /// The page is in a live slab with this layout.
    pub unsafe fn holding(page: Page, layout: PageLayout) -> Self {
        debug_assert!(usize::from(page.slot) < MAX_SLOTS);
        // SAFETY: the caller's promise.
        Self(unsafe { page.raw().byte_sub(HEADER + usize::from(page.slot) * layout.record) }.cast())
    }

    fn record(self, slot: u32, layout: PageLayout) -> NonNull<u8> {
        debug_assert!(slot <= self.all.trailing_ones());
        // SAFETY: this file passes only the slab's own slots, or their number.
        unsafe { self.0.cast::<u8>().add(HEADER + slot as usize * layout.record) }
    }

    fn buffer(self, slot: u32, layout: PageLayout) -> NonNull<u8> {
        debug_assert!(HEADER + self.all.count_ones() as usize * layout.stride() <= self.units * UNIT);
        // SAFETY: the buffers follow the last record, and this file passes only the slab's own slots.
        unsafe { self.record(self.all.trailing_ones(), layout).add(slot as usize * layout.buffer) }
    }

    /// The pages that it has now. The caller may free each as it comes.
    pub fn pages(self, layout: PageLayout) -> impl Iterator<Item = Page> {
        let taken = self.all & !self.free.get();
        let slots = (0..u64::BITS).filter(move |slot| taken >> slot & 1 == 1);
        // SAFETY: `take` made a page in each slot that is taken.
        slots.map(move |slot| unsafe { Page::from_raw(self.record(slot, layout).as_ptr().cast()) })
    }

    pub fn is_full(self) -> bool {
        self.free.get() == 0
    }

    pub fn is_unused(self) -> bool {
        self.free.get() == self.all
    }

    /// The free slots that may be resident.
    pub fn unpurged_slots(self) -> usize {
        self.unpurged.get().count_ones() as usize
    }

    /// Makes a page in a slab that is not full, in a resident slot if there is any.
    pub fn take(self, layout: PageLayout) -> Page {
        debug_assert!(!self.is_full());
        let slot = if self.unpurged.get() != 0 { self.unpurged.get() } else { self.free.get() }.trailing_zeros();
        self.free.update(|free| free & !(1 << slot));
        self.unpurged.update(|unpurged| unpurged & !(1 << slot));
        // SAFETY: the slot was free, and its parts are aligned and of the layout's sizes.
        unsafe { Page::create(self.buffer(slot, layout), self.record(slot, layout), layout, slot as u8) }
    }

    pub fn give(self, slot: u8) {
        debug_assert!((self.all & !self.free.get()) >> slot & 1 == 1, "a slot that was not taken");
        self.free.update(|free| free | 1 << slot);
        self.unpurged.update(|unpurged| unpurged | 1 << slot);
    }

    /// Gives the buffers of its free slots back to the OS.
    pub fn purge(self, layout: PageLayout) {
        let (mut free, unpurged) = (self.free.get(), self.unpurged.take());
        while free & unpurged != 0 {
            let first = free.trailing_zeros();
            let count = (free >> first).trailing_ones();
            let run = u64::MAX >> (u64::BITS - count) << first;
            if run & unpurged != 0 {
                // SAFETY: free slots hold nothing.
                unsafe { memory::discard(self.buffer(first, layout), count as usize * layout.buffer) };
            }
            free &= !run;
        }
    }
}

impl Deref for Slab {
    type Target = SlabHeader;

    fn deref(&self) -> &SlabHeader {
        // SAFETY: the type's invariant.
        unsafe { self.0.as_ref() }
    }
}

impl Linked for Slab {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs `test` on a full slab and its pages.
    fn with_full_slab(wanted: usize, layout: PageLayout, test: impl FnOnce(Slab, &[Page])) {
        let slab = Slab::create(wanted, layout.stride(), Use::Sparse).unwrap();
        assert!(slab.is_unused());
        let pages: Vec<Page> = core::iter::from_fn(|| (!slab.is_full()).then(|| slab.take(layout))).collect();
        test(slab, &pages);
        // SAFETY: neither it nor its pages are used again.
        unsafe { Slab::destroy_all([slab].into_iter()) };
    }

    #[test]
    fn each_slot_has_a_page_of_its_own_that_leads_back_to_the_slab() {
        let layout = PageLayout::new(4096, 136);
        for wanted in [1, 15, MAX_SLOTS] {
            with_full_slab(wanted, layout, |slab, pages| {
                assert!((wanted - wanted / 4..=wanted).contains(&pages.len()));
                assert!(slab.pages(layout).eq(pages.iter().copied()));
                let first_buffer = slab.0.addr().get() + HEADER + pages.len() * layout.record;
                for (slot, &page) in pages.iter().enumerate() {
                    assert_eq!(page.buffer.addr().get(), first_buffer + slot * layout.buffer);
                    // SAFETY: it is in this slab.
                    assert!(unsafe { Slab::holding(page, layout) } == slab);
                }
            });
        }
    }

    #[test]
    fn a_purge_spares_the_pages_in_use_and_resident_slots_are_taken_first() {
        let layout = PageLayout::new(65_536, 0);
        with_full_slab(12, layout, |slab, pages| {
            // SAFETY: the buffers are this test's, and of that size.
            let content = |page: Page| unsafe { core::slice::from_raw_parts_mut(page.buffer.as_ptr(), 65_536) };
            pages.iter().for_each(|&page| content(page).fill(7));
            [0, 2, 3, 5].into_iter().for_each(|slot| slab.give(slot));
            assert_eq!(slab.unpurged_slots(), 4);
            slab.purge(layout);
            assert_eq!((slab.unpurged_slots(), slab.pages(layout).count()), (0, pages.len() - 4));
            assert!(slab.pages(layout).all(|page| content(page) == [7; 65_536]));
            slab.give(6);
            assert_eq!([(); 5].map(|()| slab.take(layout).slot), [6, 0, 2, 3, 5]);
        });
    }
}
