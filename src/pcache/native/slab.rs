//! A slab: a run of the heap's units, cut into up to 64 pages of one cache.
//!
//! ```text
//!   | Header | each slot's record | each slot's buffer |
//! ```

use super::page::{Layout, Page};
use crate::alloc::control;
use crate::heap::{self, UNIT, Use};
use crate::os::memory;
use crate::util::list::{Linked, Links};
use core::cell::Cell;
use core::ops::Deref;
use core::ptr::NonNull;

pub const MAX_SLOTS: usize = u64::BITS as usize;
const HEADER: usize = 64;

pub struct Header {
    links: Links<Slab>,
    /// A bit for each slot: all of them, those that are free, and those that are free and may be resident.
    all: u64,
    free: Cell<u64>,
    stale: Cell<u64>,
    units: usize,
}

/// A live slab. Only the thread that is inside its cache's lock uses it.
#[derive(Clone, Copy, PartialEq)]
pub struct Slab(NonNull<Header>);

impl Slab {
    /// One with about this many slots, choosing a number that fills its last unit well.
    pub fn create(slots: usize, stride: usize, purpose: Use) -> Option<Self> {
        const { assert!(size_of::<Header>() <= HEADER) };
        let units = |slots: usize| (HEADER + slots * stride).div_ceil(UNIT);
        let slots = (slots - slots / 4..=slots).min_by_key(|&slots| units(slots) * UNIT / slots)?;
        let header = control::trimming_if_refused(|| heap::take_run(units(slots), purpose))?.cast::<Header>();
        let all = u64::MAX >> (MAX_SLOTS - slots);
        // SAFETY: the units were just taken.
        unsafe {
            header.write(Header {
                links: Links::none(),
                all,
                free: Cell::new(all),
                stale: Cell::new(0),
                units: units(slots),
            })
        };
        Some(Self(header))
    }

    /// # Safety
    /// No page of these slabs is live, and they are not used again.
    pub unsafe fn destroy_all(slabs: impl Iterator<Item = Self>) {
        // SAFETY: `create` took these units.
        unsafe { heap::give_runs(slabs.map(|slab| (slab.0.cast(), slab.units))) }
    }

    /// # Safety
    /// The page is in a live slab with this layout.
    pub unsafe fn holding(page: Page, layout: Layout) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { page.record().sub(HEADER + usize::from(page.slot) * layout.record) }.cast())
    }

    fn record(self, slot: u32, layout: Layout) -> NonNull<u8> {
        // SAFETY: this file passes only the slab's own slots, or their number.
        unsafe { self.0.cast::<u8>().add(HEADER + slot as usize * layout.record) }
    }

    fn buffer(self, slot: u32, layout: Layout) -> NonNull<u8> {
        // SAFETY: the buffers follow the last record, and this file passes only the slab's own slots.
        unsafe { self.record(self.all.trailing_ones(), layout).add(slot as usize * layout.buffer) }
    }

    /// The pages that it has now. The caller may free each as it comes.
    pub fn pages(self, layout: Layout) -> impl Iterator<Item = Page> {
        let taken = self.all & !self.free.get();
        let slots = (0..u64::BITS).filter(move |slot| taken >> slot & 1 == 1);
        // SAFETY: `take` made a page in each slot that is taken.
        slots.map(move |slot| unsafe { Page::at(self.record(slot, layout)) })
    }

    pub fn is_full(self) -> bool {
        self.free.get() == 0
    }

    pub fn is_unused(self) -> bool {
        self.free.get() == self.all
    }

    /// The free slots that may be resident.
    pub fn stale_slots(self) -> usize {
        self.stale.get().count_ones() as usize
    }

    /// Makes a page in a slab that is not full, in a resident slot if there is any.
    pub fn take(self, layout: Layout) -> Page {
        debug_assert!(!self.is_full());
        let slot = if self.stale.get() != 0 { self.stale.get() } else { self.free.get() }.trailing_zeros();
        self.free.update(|free| free & !(1 << slot));
        self.stale.update(|stale| stale & !(1 << slot));
        // SAFETY: the slot was free, and its parts are aligned and of the layout's sizes.
        unsafe { Page::create(self.buffer(slot, layout), self.record(slot, layout), layout, slot as u8) }
    }

    pub fn give(self, slot: u8) {
        self.free.update(|free| free | 1 << slot);
        self.stale.update(|stale| stale | 1 << slot);
    }

    /// Gives the buffers of its free slots back to the OS.
    pub fn purge(self, layout: Layout) {
        let (mut free, stale) = (self.free.get(), self.stale.take());
        while free & stale != 0 {
            let first = free.trailing_zeros();
            let count = (free >> first).trailing_ones();
            let run = u64::MAX >> (u64::BITS - count) << first;
            if run & stale != 0 {
                // SAFETY: free slots hold nothing.
                unsafe { memory::discard(self.buffer(first, layout), count as usize * layout.buffer) };
            }
            free &= !run;
        }
    }
}

impl Deref for Slab {
    type Target = Header;

    fn deref(&self) -> &Header {
        // SAFETY: the type's invariant.
        unsafe { self.0.as_ref() }
    }
}

impl Linked for Slab {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}
