//! A chunk: up to 64 MiB of address space, aligned to that size, divided into units and mapped as needed.
//!
//! Its header sits just below it, so a block's span is found by masking the block's address, and every 2 MiB of the
//! chunk can be a huge page. A free unit is *dirty* if it may still be resident, and *clean* if not. Any of the chunk's
//! 64 *pieces* can be unmapped while it is free, which leaves a *hole*.

use super::asan;
use super::bitmap::Bitmap;
use crate::os::memory::{self, HUGE_PAGE, REGION};
use crate::util::list::{Linked, Links};
use core::ops::{Deref, DerefMut, Range};
use core::ptr::NonNull;

/// What runs are made of. It need not be the OS's page size.
pub const UNIT: usize = 4096;
pub const UNITS: usize = REGION / UNIT;
pub const HUGE_UNITS: usize = HUGE_PAGE / UNIT;
const PIECES: usize = 64;
pub const PIECE: usize = UNITS / PIECES;

/// All zeros is a chunk with no units.
pub struct ChunkState {
    links: Links<Chunk>,
    /// The units that are mapped, but for the holes. No other is free.
    mapped: usize,
    /// The pieces that are holes, and those of them that nothing else is known to have mapped.
    holes: Bitmap<{ PIECES / 64 }>,
    vacant_holes: Bitmap<{ PIECES / 64 }>,
    /// Whether the last try to map more failed.
    cannot_grow: bool,
    /// For each huge page's worth, the units that were taken without being faulted in.
    pub untouched: [u16; UNITS / HUGE_UNITS],
    pub free: Bitmap<{ UNITS / 64 }>,
    pub dirty: Bitmap<{ UNITS / 64 }>,
}

#[repr(C)]
struct ChunkHeader {
    state: ChunkState,
    /// For each unit of a span, the distance to the span's first. It is read without the runs' lock,
    /// which is safe because it is written before any block of the span exists.
    span_offsets: [u8; UNITS],
}

/// A live chunk. It stays so while any of its units is taken. Only the holder of the runs' lock uses its state.
#[derive(Clone, Copy, PartialEq)]
pub struct Chunk(NonNull<ChunkHeader>);

impl Deref for Chunk {
    type Target = ChunkState;

    fn deref(&self) -> &ChunkState {
        // SAFETY: the type's invariant.
        unsafe { &(*self.0.as_ptr()).state }
    }
}

impl DerefMut for Chunk {
    fn deref_mut(&mut self) -> &mut ChunkState {
        // SAFETY: the type's invariant, and no reference is kept while another copy of the handle is used.
        unsafe { &mut (*self.0.as_ptr()).state }
    }
}

impl Linked for Chunk {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// The bytes mapped below a chunk.
pub fn overhead() -> usize {
    size_of::<ChunkHeader>().next_multiple_of(memory::page_size())
}

/// Rounds up to what the OS can map.
fn whole_os_pages(units: usize) -> usize {
    units.next_multiple_of(memory::page_size().div_ceil(UNIT)).min(UNITS)
}

/// The huge pages that lie wholly within these units.
fn huge_pages_in(units: &Range<usize>) -> Range<usize> {
    units.start.div_ceil(HUGE_UNITS).min(units.end / HUGE_UNITS)..units.end / HUGE_UNITS
}

/// The pieces that have any of these units.
fn pieces_of(units: Range<usize>) -> Range<usize> {
    units.start / PIECE..units.end.div_ceil(PIECE)
}

fn units_of(pieces: &Range<usize>) -> Range<usize> {
    pieces.start * PIECE..pieces.end * PIECE
}

/// The chunk that holds `address`, and the `units` that start with the one there.
///
/// # Safety
/// `address` lies in a live chunk.
pub unsafe fn locate(address: NonNull<u8>, units: usize) -> (Chunk, Range<usize>) {
    let offset = address.addr().get() % REGION;
    // SAFETY: the header ends where the chunk starts.
    let header = unsafe { address.sub(offset + size_of::<ChunkHeader>()) };
    (Chunk(header.cast()), offset / UNIT..offset / UNIT + units)
}

/// Makes [`span_start`] work for the `units` at `start`.
///
/// # Safety
/// The caller took those units, at most 256, from a chunk.
pub unsafe fn mark_span(start: NonNull<u8>, units: usize) {
    debug_assert!(units <= 256 && start.addr().get().is_multiple_of(UNIT));
    // SAFETY: the chunk lives while any unit is taken, and these entries belong to whoever took them.
    unsafe {
        let (chunk, units) = locate(start, units);
        for (offset, unit) in units.enumerate() {
            (*chunk.0.as_ptr()).span_offsets[unit] = offset as u8;
        }
    }
}

/// # Safety
/// `address` lies in a live span.
pub unsafe fn span_start(address: NonNull<u8>) -> NonNull<u8> {
    // SAFETY: `mark_span` wrote the entry, and it leads to an address in the same chunk.
    unsafe {
        let (chunk, units) = locate(address, 1);
        address.sub(address.addr().get() % UNIT + usize::from((*chunk.0.as_ptr()).span_offsets[units.start]) * UNIT)
    }
}

impl Chunk {
    /// A new chunk with at least `units` free.
    pub fn map(units: usize) -> Option<Self> {
        let units = whole_os_pages(units);
        let base = memory::map_region(overhead(), units * UNIT, REGION)?;
        // SAFETY: the header lies in the zeroed bytes just mapped below the region.
        let (mut chunk, units) = unsafe { locate(base, units) };
        chunk.mapped = units.end;
        chunk.free_clean(units);
        Some(chunk)
    }

    /// # Safety
    /// No unit is taken, and the chunk is in no list and is not used again.
    pub unsafe fn unmap(mut self) {
        debug_assert!(self.is_empty());
        // Something else may be mapped in a hole.
        if self.holes.count(0..PIECES) > 0 {
            while let Some(run) = self.free.first_run(0..UNITS) {
                self.unmap_units(run);
            }
            self.mapped = 0;
        }
        asan::unpoison(self.address(0), self.mapped * UNIT);
        // SAFETY: this is what is left of the region that `map` made.
        unsafe { memory::unmap_region(self.address(0), overhead(), self.mapped * UNIT, REGION) }
    }

    /// It needs no lock.
    pub fn address(self, unit: usize) -> NonNull<u8> {
        debug_assert!(unit <= UNITS);
        // SAFETY: the units follow the header.
        unsafe { self.0.add(1).cast::<u8>().add(unit * UNIT) }
    }

    /// Whether no unit is taken or dirty.
    pub fn is_empty(&self) -> bool {
        self.free.count(0..self.mapped) + self.holes.count(0..PIECES) * PIECE == self.mapped
            && self.dirty.first_run(0..UNITS).is_none()
    }

    /// Where the clean units that start at `from` end.
    pub fn clean_until(&self, from: usize) -> usize {
        self.free.next(from, false).min(self.dirty.next(from, true))
    }

    /// Where the free units at the end begin.
    pub fn tail(&self) -> usize {
        self.free.run_before(self.mapped)
    }

    pub fn take(&mut self, units: Range<usize>) {
        debug_assert!(self.free.all(units.clone()));
        asan::unpoison(self.address(units.start), units.len() * UNIT);
        self.free.clear(units.clone());
        self.dirty.clear(units);
    }

    pub fn free_clean(&mut self, units: Range<usize>) {
        debug_assert!(units.end <= self.mapped && self.free.count(units.clone()) == 0);
        asan::poison(self.address(units.start), units.len() * UNIT);
        self.free.set(units);
    }

    pub fn free_dirty(&mut self, units: Range<usize>) {
        self.free_clean(units.clone());
        self.dirty.set(units);
    }

    /// Frees units that went back to the OS.
    pub fn free_purged(&mut self, units: Range<usize>) {
        self.untouched[huge_pages_in(&units)].fill(0);
        self.free_clean(units);
    }

    /// Notes that these units, `clean` of which are not resident, may never be touched.
    pub fn note_untouched(&mut self, units: &Range<usize>, clean: usize) {
        for huge in [units.start / HUGE_UNITS, (units.end - 1) / HUGE_UNITS] {
            self.untouched[huge] = self.untouched[huge].saturating_add(clean.min(HUGE_UNITS) as u16);
        }
        self.untouched[huge_pages_in(units)].fill(u16::MAX);
    }

    /// Marks the free ones among these units dirty, and returns how many were not.
    pub fn mark_resident(&mut self, mut units: Range<usize>) -> usize {
        let mut clean = 0;
        while let Some(run) = self.free.first_run(units.clone()) {
            units.start = run.end;
            clean += run.len() - self.dirty.count(run.clone());
            self.dirty.set(run);
        }
        clean
    }

    /// Maps the units below `end`, and those below `ample` too if the OS allows.
    pub fn grow(&mut self, end: usize, ample: usize) -> bool {
        let mapped = self.mapped;
        if end > mapped && end <= UNITS && !self.cannot_grow {
            let grow = |&units: &usize| memory::grow_region(self.address(0), mapped * UNIT, units * UNIT);
            match [ample.max(end), end].map(whole_os_pages).into_iter().find(grow) {
                Some(units) => {
                    self.mapped = units;
                    self.free_clean(mapped..units);
                }
                None => self.cannot_grow = true,
            }
        }
        end <= self.mapped
    }

    /// Maps what it takes for these units to be free, if it can. They follow a unit that is taken.
    pub fn make_free(&mut self, units: Range<usize>) -> bool {
        self.fill_holes(units.start..units.end.min(self.free_or_vacant_until(units.start)));
        let is_free = units.end <= UNITS && self.free.all(units.clone());
        is_free || (self.tail() == units.start && self.grow(units.end, units.end))
    }

    /// Maps holes again to make a free run of `units`, with up to `ahead` more, and returns where it starts.
    pub fn find_in_holes(&mut self, units: usize, ahead: usize) -> Option<usize> {
        let mut end = 0_usize;
        while let Some(hole) = self.vacant_holes.first_run(end.div_ceil(PIECE)..PIECES) {
            let start = self.free.run_before(hole.start * PIECE);
            end = self.free_or_vacant_until(hole.end * PIECE);
            // A run that ends at the chunk's mapped end can go on from there.
            let limit = if end == self.mapped && !self.cannot_grow { UNITS } else { end };
            let wanted = start + units;
            if wanted > limit {
                continue;
            }
            let ample = (wanted + ahead).next_multiple_of(HUGE_UNITS).min(end);
            let is_filled = self.fill_holes(start..ample) || self.fill_holes(start..wanted.min(end));
            if is_filled && self.grow(wanted, wanted) {
                return Some(start);
            }
            self.vacant_holes.clear(pieces_of(start..wanted.min(end)));
        }
        None
    }

    fn free_or_vacant_until(&self, from: usize) -> usize {
        let mut end = self.free.next(from, false);
        while end < UNITS && self.vacant_holes.all(pieces_of(end..end + 1)) {
            end = self.free.next(end + PIECE, false);
        }
        end
    }

    /// Maps the holes among these units, in order, until one fails.
    fn fill_holes(&mut self, units: Range<usize>) -> bool {
        while let Some(hole) = self.holes.first_run(pieces_of(units.clone())) {
            let run = units_of(&hole);
            if !memory::grow_region(self.address(0), run.start * UNIT, run.end * UNIT) {
                return false;
            }
            self.holes.clear(hole.clone());
            self.vacant_holes.clear(hole);
            self.free_clean(run);
        }
        true
    }

    /// Makes a hole of each piece that is clean, but for the one that holds `spared`.
    pub fn unmap_clean_pieces(&mut self, spared: Option<NonNull<u8>>) {
        let mut pieces = Bitmap::<{ PIECES / 64 }>::EMPTY;
        for piece in 0..self.mapped / PIECE {
            let (start, end) = (piece * PIECE, (piece + 1) * PIECE);
            let is_spared = spared.is_some_and(|spared| (self.address(start)..self.address(end)).contains(&spared));
            if !is_spared && self.clean_until(start) >= end {
                pieces.set(piece..piece + 1);
            }
        }
        while let Some(hole) = pieces.first_run(0..PIECES) {
            self.unmap_units(units_of(&hole));
            self.holes.set(hole.clone());
            self.vacant_holes.set(hole.clone());
            pieces.clear(hole);
        }
    }

    /// Unmaps the free units at the end if all are clean, and forgets what could not be mapped.
    pub fn unmap_tail(&mut self) {
        let tail = whole_os_pages(self.tail())..self.mapped;
        if !tail.is_empty() && self.dirty.count(tail.clone()) == 0 {
            self.mapped = tail.start;
            self.unmap_units(tail);
        }
        self.cannot_grow = false;
        self.vacant_holes = self.holes;
    }

    fn unmap_units(&mut self, units: Range<usize>) {
        debug_assert!(self.clean_until(units.start) >= units.end);
        self.take(units.clone());
        // SAFETY: the units were free, so they hold nothing.
        unsafe { memory::shrink_region(self.address(0), units.end * UNIT, units.start * UNIT) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn huge_pages_are_rounded_inward_and_pieces_outward() {
        assert_eq!([0..512, 1..1024, 1..511, 500..600].map(|units| huge_pages_in(&units).len()), [1, 1, 0, 0]);
        assert_eq!([0..PIECE, 1..PIECE + 1, PIECE..PIECE].map(pieces_of), [0..1, 0..2, 1..1]);
    }

    #[test]
    fn only_free_units_become_dirty() {
        let mut chunk = Chunk::map(64).unwrap();
        chunk.take(0..30);
        chunk.free_dirty(10..20);
        assert_eq!((chunk.tail(), chunk.clean_until(10), chunk.clean_until(30)), (30, 10, 64));
        assert_eq!((chunk.mark_resident(5..40), chunk.dirty.count(0..UNITS)), (10, 20));
    }

    #[test]
    fn holes_are_made_of_clean_pieces_and_mapped_again() {
        let mut chunk = Chunk::map(8 * PIECE).unwrap();
        let holes = |chunk: Chunk| (0..8).filter(|&piece| chunk.holes.all(piece..piece + 1)).collect::<Vec<_>>();
        chunk.take(0..10);
        chunk.take(3 * PIECE..3 * PIECE + 1);
        chunk.unmap_clean_pieces(Some(chunk.address(5 * PIECE + 1)));
        assert_eq!(holes(chunk), [1, 2, 4, 6, 7]);
        assert_eq!([10, 3 * PIECE + 1].map(|from| chunk.free_or_vacant_until(from)), [3 * PIECE, 8 * PIECE]);
        assert!(chunk.make_free(10..PIECE + 1));
        assert_eq!(holes(chunk), [2, 4, 6, 7]);
        // Too long for what lies before the taken unit.
        assert_eq!(chunk.find_in_holes(3 * PIECE, 0), Some(3 * PIECE + 1));
        assert_eq!(holes(chunk), [2]);
        assert!(!chunk.make_free(10..3 * PIECE + 1) && !chunk.is_empty());
        chunk.free_clean(0..10);
        chunk.free_clean(3 * PIECE..3 * PIECE + 1);
        assert!(chunk.is_empty());
        // SAFETY: no unit is taken.
        unsafe { chunk.unmap() };
    }
}
