//! A chunk: up to 64 MiB of address space, aligned to that size, divided into units and mapped as needed.
//!
//! Its bookkeeping sits just below it, so a block's span is found by masking the block's address, and
//! every 2 MiB of the chunk can be a huge page. A free unit is *dirty* if it may still be resident.

use super::bitmap::Bitmap;
use crate::os::memory::{self, HUGE_PAGE};
use core::ops::Range;
use core::ptr::NonNull;

/// The granule of spans and runs. It need not be the OS's page size.
pub const UNIT: usize = 4096;
pub const UNITS: usize = SIZE / UNIT;
const SIZE: usize = memory::REGION;
pub const HUGE_UNITS: usize = HUGE_PAGE / UNIT;

/// The free units, as the page lock guards them. All zeros is a chunk with none.
pub struct Chunk {
    pub next: Option<NonNull<Chunk>>,
    /// The units that are mapped. No other is free.
    mapped: usize,
    /// Whether the last try to map more failed.
    is_stunted: bool,
    /// No run of free, or of dirty, units is longer. They spare searches of full chunks.
    longest_free: usize,
    longest_dirty: usize,
    /// For each huge page's worth, the units that were taken without being faulted in.
    pub untouched: [u16; UNITS / HUGE_UNITS],
    free: Bitmap<{ UNITS / 64 }>,
    dirty: Bitmap<{ UNITS / 64 }>,
}

#[repr(C)]
struct Header {
    chunk: Chunk,
    /// For each unit of a span, the distance to the span's first. It is read without the page lock,
    /// which is safe because it is written before any block of the span exists.
    span_offsets: [u8; UNITS],
}

/// The bytes mapped below a chunk.
pub fn overhead() -> usize {
    size_of::<Header>().next_multiple_of(memory::page_size())
}

/// Rounds up to what the OS can map.
fn whole_pages(units: usize) -> usize {
    units.next_multiple_of(memory::page_size().div_ceil(UNIT)).min(UNITS)
}

/// The header of the chunk that holds `address`, and the unit there.
fn locate(address: NonNull<u8>) -> (*mut Header, usize) {
    let offset = address.addr().get() % SIZE;
    (address.as_ptr().wrapping_sub(offset + size_of::<Header>()).cast(), offset / UNIT)
}

/// Makes [`span_start`] work for the `units` at `start`.
///
/// # Safety
/// The caller took those units, at most 256, from a chunk.
pub unsafe fn mark_span(start: NonNull<u8>, units: usize) {
    let (header, first) = locate(start);
    for offset in 0..units {
        // SAFETY: the header lives while any unit is taken, and these entries belong to the taker.
        unsafe { (*header).span_offsets[first + offset] = offset as u8 };
    }
}

/// # Safety
/// `address` lies in a live span.
pub unsafe fn span_start(address: NonNull<u8>) -> NonNull<u8> {
    let (header, unit) = locate(address);
    // SAFETY: `mark_span` wrote the entry, and it leads to an address in the same chunk.
    unsafe { address.sub(address.addr().get() % UNIT + usize::from((*header).span_offsets[unit]) * UNIT) }
}

impl Chunk {
    /// A new chunk with at least `units` free.
    pub fn map(units: usize) -> Option<NonNull<Self>> {
        let units = whole_pages(units);
        let mut chunk = Self::holding(memory::map_region(overhead(), units * UNIT, SIZE)?).0;
        // SAFETY: the header lies in the zeroed bytes just mapped below the region.
        unsafe { chunk.as_mut() }.note_mapped(units);
        Some(chunk)
    }

    /// # Safety
    /// No unit is taken, and the chunk is in no list.
    pub unsafe fn unmap(chunk: NonNull<Self>) {
        // SAFETY: the chunk is live until the call below.
        let (base, mapped) = unsafe { (chunk.as_ref().address(0), chunk.as_ref().mapped) };
        // SAFETY: this is the region that `map` made.
        unsafe { memory::unmap_region(base, overhead(), mapped * UNIT, SIZE) }
    }

    fn note_mapped(&mut self, mapped: usize) {
        self.free.set(self.mapped..mapped);
        (self.mapped, self.longest_free) = (mapped, UNITS);
    }

    /// Maps the units below `end`, and as many of those below `ample` as the OS allows.
    pub fn reach(&mut self, end: usize, ample: usize) -> bool {
        if end > self.mapped && end <= UNITS && !self.is_stunted {
            let grow = |&units: &usize| memory::grow_region(self.address(0), self.mapped * UNIT, units * UNIT);
            match [ample.max(end), end].map(whole_pages).into_iter().find(grow) {
                Some(units) => self.note_mapped(units),
                None => self.is_stunted = true,
            }
        }
        end <= self.mapped
    }

    /// Where the free units at the end begin.
    pub fn tail(&self) -> usize {
        self.free.run_before(self.mapped)
    }

    /// Unmaps the free units at the end, which must all be clean.
    pub fn drop_tail(&mut self) {
        let kept = whole_pages(self.tail());
        if kept < self.mapped && self.dirty_in(kept..self.mapped) == 0 {
            // SAFETY: free units hold nothing.
            unsafe { memory::shrink_region(self.address(0), self.mapped * UNIT, kept * UNIT) };
            self.free.clear(kept..self.mapped);
            self.mapped = kept;
        }
        self.is_stunted = false;
    }

    /// The chunk that holds `address`, and the unit there.
    pub fn holding(address: NonNull<u8>) -> (NonNull<Self>, usize) {
        let (header, unit) = locate(address);
        (NonNull::new(header.cast()).unwrap_or(NonNull::dangling()), unit)
    }

    pub fn address(&self, unit: usize) -> NonNull<u8> {
        let address = core::ptr::from_ref(self).addr() + size_of::<Header>() + unit * UNIT;
        NonNull::new(address as *mut u8).unwrap_or(NonNull::dangling())
    }

    pub fn find_dirty(&mut self, units: usize) -> Option<usize> {
        search(&self.dirty, &mut self.longest_dirty, units)
    }

    pub fn find_free(&mut self, units: usize) -> Option<usize> {
        search(&self.free, &mut self.longest_free, units)
    }

    pub fn is_free(&self, units: Range<usize>) -> bool {
        units.end <= UNITS && self.free.all(units)
    }

    pub fn is_unused(&self) -> bool {
        self.is_free(0..self.mapped)
    }

    pub fn dirty_in(&self, units: Range<usize>) -> usize {
        self.dirty.count(units)
    }

    /// Whether each unit is taken or dirty.
    pub fn is_filled(&self, units: Range<usize>) -> bool {
        self.free.count(units.clone()) == self.dirty.count(units)
    }

    /// Where the free, clean units that start at `from` end.
    pub fn clean_until(&self, from: usize) -> usize {
        self.free.next(from, false).min(self.dirty.next(from, true))
    }

    /// The first run of dirty units from `from` on.
    pub fn dirty_run(&self, from: usize) -> Option<Range<usize>> {
        if self.longest_dirty == 0 { None } else { self.dirty.runs(from).next() }
    }

    pub fn take(&mut self, units: Range<usize>) {
        debug_assert!(self.is_free(units.clone()));
        self.free.clear(units.clone());
        self.dirty.clear(units);
    }

    /// Marks units free and dirty.
    pub fn give(&mut self, units: Range<usize>) {
        self.give_clean(units.clone());
        self.dirty.set(units);
        self.longest_dirty = UNITS;
    }

    /// Marks units free that went back to the OS.
    pub fn give_clean(&mut self, units: Range<usize>) {
        self.free.set(units);
        self.longest_free = UNITS;
    }
}

fn search(bits: &Bitmap<{ UNITS / 64 }>, longest: &mut usize, units: usize) -> Option<usize> {
    let found = if units <= *longest { bits.find(units) } else { None };
    if found.is_none() {
        *longest = (*longest).min(units - 1);
    }
    found
}
