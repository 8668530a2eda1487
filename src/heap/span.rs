//! A span: a run that blocks of any class are cut from. What no block holds is a *gap*.
//!
//! ```text
//!   | SpanHeader | edges | prefix block | prefix block | gap ... | prefix block | gap ... |
//! ```
//!
//! The span is divided into granules of 16 bytes. The edges are a bit for each, set for the first and the last granule
//! of a gap. They serve as boundary tags: a freed block finds the gaps beside it, and is coalesced with them.

use super::chunk::{self, UNIT};
use super::large::{COLOUR_ROOM, next_colour};
use super::{Class, asan, runs};
use core::ptr::NonNull;

pub const GRANULE: usize = 16;
/// Where a marked gap has its length: this far after its start, and this far before its end.
const LENGTH_AT_START: usize = 8;
const LENGTH_AT_END: usize = 4;

/// The bytes before the first block of a span of this many units. A multiple of 16, as strides are, so a
/// block's prefix and its free-list link share a cache line.
pub const fn header_size(units: usize) -> usize {
    GRANULE + units * UNIT / GRANULE / 8
}

/// It does not change while the span lives.
#[derive(Clone, Copy)]
struct SpanHeader {
    /// The arena whose lock guards the edges and gaps.
    arena: u8,
    units: u8,
    /// The first granule that blocks may use, and the one after the last.
    first: u32,
    end: u32,
}

/// A live span.
#[derive(Clone, Copy)]
pub struct Span(NonNull<u8>);

/// Some granules of a span that no block holds, and that the holder of the arena's lock may write to.
///
/// While it is marked, its length is in its first and last granule, clear of any prefix, so that a second
/// free of the block that was there is still detected.
#[derive(Clone, Copy)]
pub struct Gap {
    pub start: NonNull<u8>,
    pub granules: usize,
}

impl Span {
    /// Makes a span for a class that has `out` blocks out. Returns its room, unmarked: a whole number of strides.
    pub fn create(class: Class, out: usize, arena: u8) -> Option<Gap> {
        const { assert!(size_of::<SpanHeader>() <= GRANULE) };
        let units = class.span_units(out);
        let start = runs::allocate_run(units, class.expected_use())?;
        let (header, len) = (header_size(units), units * UNIT);
        let spare = (len - header) % class.stride();
        let first = (header + if spare >= COLOUR_ROOM { next_colour() } else { 0 }) / GRANULE;
        let granules = (len - header - spare) / GRANULE;
        // SAFETY: the run was just allocated, and the header fits in it.
        unsafe {
            chunk::mark_span(start, units);
            start.write_bytes(0, header);
            let end = (first + granules) as u32;
            start.cast().write(SpanHeader { arena, units: units as u8, first: first as u32, end });
            asan::poison(start.add(header), len - header);
            Some(Gap { start: start.add(first * GRANULE), granules })
        }
    }

    /// Returns its bytes.
    ///
    /// # Safety
    /// No block is left in it, none of its gaps is listed, and it is not used again.
    pub unsafe fn destroy(self) -> usize {
        let units = self.header().units.into();
        // SAFETY: `create` allocated this run.
        unsafe { runs::free_run(self.0, units) };
        units * UNIT
    }

    /// # Safety
    /// `address` lies in a live span, which stays so while the result is used.
    pub unsafe fn holding(address: NonNull<u8>) -> Self {
        // SAFETY: the caller's promise.
        let span = Self(unsafe { chunk::span_start(address) });
        debug_assert!((span.header().first..span.header().end).contains(&(span.granule(address) as u32)));
        span
    }

    fn header(self) -> SpanHeader {
        // SAFETY: `create` wrote it.
        unsafe { self.0.cast().read() }
    }

    pub fn arena(self) -> u8 {
        self.header().arena
    }

    /// Whether one of its gaps is all of its room.
    pub fn is_all(self, gap: Gap) -> bool {
        gap.granules == (self.header().end - self.header().first) as usize
    }

    fn is_last(self, gap: Gap) -> bool {
        self.granule(gap.start) + gap.granules >= self.header().end as usize
    }

    fn granule(self, address: NonNull<u8>) -> usize {
        (address.addr().get() - self.0.addr().get()) / GRANULE
    }

    fn edge_word(self, granule: usize) -> *mut u64 {
        debug_assert!(granule < usize::from(self.header().units) * UNIT / GRANULE);
        self.0.as_ptr().wrapping_add(GRANULE).cast::<u64>().wrapping_add(granule / 64)
    }

    fn is_edge(self, granule: usize) -> bool {
        // SAFETY: there is a bit for each granule, and a `Gap` of this span stands for the arena's lock.
        unsafe { self.edge_word(granule).read() >> (granule % 64) & 1 == 1 }
    }

    pub fn set_edges(self, gap: Gap, is_edge: bool) {
        let first = self.granule(gap.start);
        debug_assert!(self.is_edge(first) != is_edge && self.is_edge(first + gap.granules - 1) != is_edge);
        for granule in [first, first + gap.granules - 1] {
            let (word, bit) = (self.edge_word(granule), 1 << (granule % 64));
            // SAFETY: as in `is_edge`.
            unsafe { *word = if is_edge { *word | bit } else { *word & !bit } };
        }
    }

    /// Lets the neighbours of one of its gaps find it.
    pub fn mark(self, gap: Gap) {
        debug_assert!(self.neighbours(gap).iter().all(Option::is_none), "marked gaps never touch");
        self.set_edges(gap, true);
        // SAFETY: both offsets below are inside the gap.
        let write_length = |at| unsafe { asan::exempt(gap.start.add(at).cast(), |to| to.write(gap.granules as u32)) };
        write_length(LENGTH_AT_START);
        // In two granules the links take that word. At the end no block follows, and it may be untouched.
        if gap.granules != 2 && !self.is_last(gap) {
            write_length(gap.granules * GRANULE - LENGTH_AT_END);
        }
    }

    /// The marked gaps that end where one of its unmarked gaps starts, and start where it ends.
    pub fn neighbours(self, gap: Gap) -> [Option<Gap>; 2] {
        let first = self.granule(gap.start);
        let before = self.is_edge(first - 1).then(|| {
            // Gaps never touch, so two edges in a row are one gap's.
            // SAFETY: `mark` wrote the length there, unless it is 2.
            let granules = if self.is_edge(first - 2) { 2 } else { unsafe { length_at(gap.start.sub(LENGTH_AT_END)) } };
            // SAFETY: that gap is in the same span.
            Gap { start: unsafe { gap.start.sub(granules * GRANULE) }, granules }
        });
        let has_next = !self.is_last(gap) && self.is_edge(first + gap.granules);
        // SAFETY: an edge that follows an unmarked granule is the start of a marked gap.
        [before, has_next.then(|| unsafe { Gap::marked_at(gap.start.add(gap.granules * GRANULE)) })]
    }
}

/// # Safety
/// [`Span::mark`] wrote a length there, and the caller holds the arena's lock.
unsafe fn length_at(address: NonNull<u8>) -> usize {
    // SAFETY: the caller's promise.
    asan::exempt(address.cast::<u32>(), |length| unsafe { length.read() }) as usize
}

impl Gap {
    /// # Safety
    /// A marked gap starts there, and the caller holds its arena's lock.
    pub unsafe fn marked_at(start: NonNull<u8>) -> Self {
        // SAFETY: the caller's promise.
        Self { start, granules: unsafe { length_at(start.add(LENGTH_AT_START)) } }
    }

    pub fn span(self) -> Span {
        // SAFETY: a gap lies in a live span.
        unsafe { Span::holding(self.start) }
    }

    /// What is left after its first granules, if anything.
    pub fn after(self, granules: usize) -> Option<Self> {
        // SAFETY: it has more than that many.
        let rest = || Self { start: unsafe { self.start.add(granules * GRANULE) }, granules: self.granules - granules };
        (granules < self.granules).then(rest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_finds_the_gaps_on_both_sides() {
        let room = Span::create(Class::for_request(8).unwrap(), 0, 0).unwrap();
        let span = room.span();
        assert!(span.is_all(room) && room.granules == 2031 && room.after(2031).is_none());
        // Lengths of 1 and 2 are stored apart from the rest, and so is that of a span's last gap.
        for (before, after) in [(1, 2), (2, 1), (3, 100), (100, 2031 - 101)] {
            let block = Gap { granules: 1, ..room.after(before).unwrap() };
            let gaps = [Gap { granules: before, ..room }, Gap { granules: after, ..room.after(before + 1).unwrap() }];
            assert!(span.neighbours(block).iter().all(Option::is_none));
            gaps.iter().for_each(|&gap| span.mark(gap));
            let place = |gap: Gap| (gap.start, gap.granules);
            assert_eq!(span.neighbours(block).map(|gap| place(gap.unwrap())), gaps.map(place));
            gaps.iter().for_each(|&gap| span.set_edges(gap, false));
        }
    }
}
