//! A chunk: 16 MiB of address space, aligned to its size and divided into units.
//!
//! Its bookkeeping sits just below it, so a block's span is found by masking the block's address, and
//! every 2 MiB of the chunk can be a huge page. A free unit is *dirty* if it may still be resident.

use super::bitmap::Bitmap;
use crate::os::memory::{self, HUGE_PAGE};
use core::ops::Range;
use core::ptr::NonNull;

/// The granule of spans and runs. It need not be the OS's page size.
pub const UNIT: usize = 4096;
pub const UNITS: usize = 4096;
const SIZE: usize = UNITS * UNIT;
pub const HUGE_UNITS: usize = HUGE_PAGE / UNIT;

/// The free units, as the page lock guards them.
pub struct Chunk {
    pub next: Option<NonNull<Chunk>>,
    base: NonNull<u8>,
    free: Bitmap<{ UNITS / 64 }>,
    dirty: Bitmap<{ UNITS / 64 }>,
    /// No run of free, or of dirty, units is longer. They spare searches of full chunks.
    longest_free: usize,
    longest_dirty: usize,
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
    pub fn map() -> Option<NonNull<Self>> {
        let base = memory::map_aligned(overhead(), SIZE)?;
        let chunk = Self::holding(base).0;
        let (free, dirty) = (Bitmap::FULL, Bitmap::EMPTY);
        // SAFETY: the header lies in the bytes just mapped below `base`.
        unsafe { chunk.write(Self { next: None, base, free, dirty, longest_free: UNITS, longest_dirty: 0 }) };
        Some(chunk)
    }

    /// # Safety
    /// No unit is taken, and the chunk is in no list.
    pub unsafe fn unmap(chunk: NonNull<Self>) {
        // SAFETY: this is the range that `map` kept.
        unsafe { memory::unmap(chunk.as_ref().base.sub(overhead()), overhead() + SIZE) }
    }

    /// The chunk that holds `address`, and the unit there.
    pub fn holding(address: NonNull<u8>) -> (NonNull<Self>, usize) {
        let (header, unit) = locate(address);
        (NonNull::new(header.cast()).unwrap_or(NonNull::dangling()), unit)
    }

    pub fn address(&self, unit: usize) -> NonNull<u8> {
        assert!(unit <= UNITS);
        // SAFETY: inside the chunk, or its end.
        unsafe { self.base.add(unit * UNIT) }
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

    pub fn dirty_in(&self, units: Range<usize>) -> usize {
        self.dirty.count(units)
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
        self.free.set(units.clone());
        self.dirty.set(units);
        (self.longest_free, self.longest_dirty) = (UNITS, UNITS);
    }

    /// Gives free units back to the OS.
    pub fn purge(&mut self, units: Range<usize>) {
        assert!(self.is_free(units.clone()));
        // SAFETY: free units hold nothing.
        unsafe { memory::discard(self.address(units.start), units.len() * UNIT) };
        self.dirty.clear(units);
    }
}

fn search(bits: &Bitmap<{ UNITS / 64 }>, longest: &mut usize, units: usize) -> Option<usize> {
    let found = if units <= *longest { bits.find(units) } else { None };
    if found.is_none() {
        *longest = (*longest).min(units - 1);
    }
    found
}
