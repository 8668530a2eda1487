//! A chunk: up to 64 MiB of address space, aligned to that size, divided into units and mapped as needed.
//!
//! Its bookkeeping sits just below it, so a block's span is found by masking the block's address, and
//! every 2 MiB of the chunk can be a huge page. A free unit is *dirty* if it may still be resident.
//! Any of its 64 *pieces* can be unmapped while it is free, which leaves a *hole*.

use super::bitmap::Bitmap;
use crate::os::memory::{self, HUGE_PAGE};
use core::ops::Range;
use core::ptr::NonNull;

/// The granule of spans and runs. It need not be the OS's page size.
pub const UNIT: usize = 4096;
pub const UNITS: usize = SIZE / UNIT;
const SIZE: usize = memory::REGION;
pub const HUGE_UNITS: usize = HUGE_PAGE / UNIT;
const PIECES: usize = u64::BITS as usize;
pub const PIECE: usize = UNITS / PIECES;

/// The free units, as the page lock guards them. All zeros is a chunk with none.
pub struct Chunk {
    pub next: Option<NonNull<Chunk>>,
    /// The units that are mapped, but for the holes. No other is free.
    mapped: usize,
    /// A bit for each piece that is a hole, and for each hole that something else may have taken.
    holes: u64,
    lost: u64,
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
        // SAFETY: the chunk is live until the last call.
        let unused = unsafe { chunk.as_ref() };
        let (base, mut mapped) = (unused.address(0), unused.mapped);
        if unused.holes != 0 {
            for run in unused.free.runs(0) {
                // SAFETY: free units hold nothing.
                unsafe { memory::shrink_region(base, run.end * UNIT, run.start * UNIT) };
            }
            mapped = 0;
        }
        // SAFETY: this is what is left of the region that `map` made.
        unsafe { memory::unmap_region(base, overhead(), mapped * UNIT, SIZE) }
    }

    /// Makes a hole of each piece that is free and clean, but for the one that holds `spared`.
    pub fn unmap_free_pieces(&mut self, spared: Option<usize>) {
        let mut pieces = 0;
        for piece in 0..self.mapped / PIECE {
            let units = piece * PIECE..(piece + 1) * PIECE;
            if spared.is_none_or(|unit| !units.contains(&unit)) && self.clean_until(units.start) >= units.end {
                pieces |= 1 << piece;
            }
        }
        for run in runs_of(pieces) {
            // SAFETY: free units hold nothing.
            unsafe { memory::shrink_region(self.address(0), run.end * PIECE * UNIT, run.start * PIECE * UNIT) };
            self.free.clear(run.start * PIECE..run.end * PIECE);
        }
        self.holes |= pieces;
    }

    /// Maps holes again to make a free run of `units`, with up to `ahead` more, and returns where it starts.
    pub fn refill(&mut self, units: usize, ahead: usize) -> Option<usize> {
        let usable = self.holes & !self.lost;
        let mut end = 0;
        for run in runs_of(usable) {
            if run.start * PIECE < end {
                continue;
            }
            let start = self.free.run_before(run.start * PIECE);
            end = run.end * PIECE;
            loop {
                end = self.free.next(end, false);
                if end == UNITS || usable >> (end / PIECE) & 1 == 0 {
                    break;
                }
                end += PIECE;
            }
            // A run that ends at the chunk's mapped end can go on from there.
            let wanted = start + units;
            if wanted > if end == self.mapped && !self.is_stunted { UNITS } else { end } {
                continue;
            }
            let ample = (wanted + ahead).next_multiple_of(HUGE_UNITS).min(end);
            let is_filled = self.fill_holes(start..ample) || self.fill_holes(start..wanted.min(end));
            if is_filled && self.reach(wanted, wanted) {
                return Some(start);
            }
            self.lost |= self.holes & pieces_of(start..wanted.min(end));
        }
        None
    }

    /// Maps the holes among these units again, as far as that makes one free run from their start.
    pub fn refill_in_place(&mut self, units: Range<usize>) {
        loop {
            let end = self.free.next(units.start, false);
            let hole = runs_of(self.holes & !self.lost).find(|run| run.start * PIECE == end);
            let Some(hole) = hole.filter(|_| end < units.end) else { return };
            if !self.fill_holes(end..units.end.min(hole.end * PIECE)) {
                return;
            }
        }
    }

    fn fill_holes(&mut self, units: Range<usize>) -> bool {
        for run in runs_of(self.holes & pieces_of(units)) {
            let units = run.start * PIECE..run.end * PIECE;
            if !memory::grow_region(self.address(0), units.start * UNIT, units.end * UNIT) {
                return false;
            }
            self.holes &= !pieces_of(units.clone());
            self.give_clean(units);
        }
        true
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
        (self.is_stunted, self.lost) = (false, 0);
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
        self.free.count(0..self.mapped) + self.holes.count_ones() as usize * PIECE == self.mapped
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

    /// Marks the free ones among these units dirty, and returns how many were not.
    pub fn mark_resident(&mut self, units: Range<usize>) -> usize {
        let before = self.dirty_in(units.clone());
        for run in self.free.runs(units.start).take_while(|run| run.start < units.end) {
            self.dirty.set(run.start..run.end.min(units.end));
        }
        self.longest_dirty = UNITS;
        self.dirty_in(units) - before
    }

    /// Marks units free that went back to the OS.
    pub fn give_clean(&mut self, units: Range<usize>) {
        self.free.set(units);
        self.longest_free = UNITS;
    }
}

/// A bit for each piece that has any of these units.
fn pieces_of(units: Range<usize>) -> u64 {
    let below = |piece: usize| u64::MAX.unbounded_shr((PIECES - piece) as u32);
    below(units.end.div_ceil(PIECE)) & !below(units.start / PIECE)
}

/// The runs of set bits.
fn runs_of(mut bits: u64) -> impl Iterator<Item = Range<usize>> {
    core::iter::from_fn(move || {
        if bits == 0 {
            return None;
        }
        let start = bits.trailing_zeros();
        let end = start + (bits >> start).trailing_ones();
        bits &= u64::MAX.unbounded_shl(end);
        Some(start as usize..end as usize)
    })
}

fn search(bits: &Bitmap<{ UNITS / 64 }>, longest: &mut usize, units: usize) -> Option<usize> {
    let found = if units <= *longest { bits.find(units) } else { None };
    if found.is_none() {
        *longest = (*longest).min(units - 1);
    }
    found
}
