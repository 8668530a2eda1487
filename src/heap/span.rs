//! A span: a few units that blocks of any class are cut from. What no block holds is a *gap*.
//!
//! ```text
//!   | Span | edges | prefix block | prefix block | gap ... | prefix block | gap ... |
//! ```
//!
//! The span is divided into granules of 16 bytes. The edges are a bit for each, set for the first and
//! the last granule of a gap, so a block that comes back finds the gaps beside it and joins them.

use super::chunk::{self, UNIT};
use super::pages;
use super::prefault::Use;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

pub const GRANULE: usize = 16;

/// The bytes before the first block of a span of this many units. A multiple of 16, as strides are, so a
/// block's prefix and its free-list link share a cache line.
pub const fn header(units: usize) -> usize {
    GRANULE + units * UNIT / GRANULE / 8
}

/// The room that a large block leaves spare, for [`next_colour`].
pub const COLOUR_ROOM: usize = 2048 - 64;

/// How far into its memory the next large block should start. Some processors copy at half the speed
/// between addresses that are nearly the same within a page, as those of all large blocks would be.
pub fn next_colour() -> usize {
    static COLOURS: AtomicUsize = AtomicUsize::new(0);
    COLOURS.fetch_add(13 * 64, Relaxed) % (COLOUR_ROOM + 64)
}

/// It does not change while the span lives.
#[derive(Clone, Copy)]
struct Header {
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
/// free of the block that was there is still named.
#[derive(Clone, Copy)]
pub struct Gap {
    pub start: NonNull<u8>,
    pub granules: usize,
}

impl Span {
    /// A span with room for a whole number of strides, and that room, unmarked.
    pub fn create(units: usize, stride: usize, arena: u8, purpose: Use) -> Option<Gap> {
        let (start, spare) = (pages::take(units, purpose)?, (units * UNIT - header(units)) % stride);
        let (first, room) = (
            header(units) + if spare >= COLOUR_ROOM { next_colour() } else { 0 },
            units * UNIT - header(units) - spare,
        );
        let granule = |offset: usize| (offset / GRANULE) as u32;
        // SAFETY: the units were just taken, and the header fits in them.
        unsafe {
            chunk::mark_span(start, units);
            start.write_bytes(0, header(units));
            start.cast().write(Header { arena, units: units as u8, first: granule(first), end: granule(first + room) });
            Some(Gap { start: start.add(first), granules: room / GRANULE })
        }
    }

    /// # Safety
    /// `address` lies in a live span, which stays so while the result is used.
    pub unsafe fn holding(address: NonNull<u8>) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { chunk::span_start(address) })
    }

    fn header(self) -> Header {
        // SAFETY: `create` wrote it.
        unsafe { self.0.cast().read() }
    }

    pub fn arena(self) -> u8 {
        self.header().arena
    }

    /// If `gap` is all of the span's room, frees the span and returns its bytes.
    ///
    /// # Safety
    /// `gap` is this span's, and is in no list. On success neither is used again.
    pub unsafe fn destroy_if_all(self, gap: Gap) -> Option<usize> {
        let Header { units, first, end, .. } = self.header();
        (gap.granules == (end - first) as usize).then(|| {
            // SAFETY: `create` took these units, and no block is left in them.
            unsafe { pages::give(self.0, units.into()) };
            usize::from(units) * UNIT
        })
    }

    fn granule(self, address: NonNull<u8>) -> usize {
        (address.addr().get() - self.0.addr().get()) / GRANULE
    }

    fn edge_word(self, granule: usize) -> *mut u64 {
        self.0.as_ptr().wrapping_add(GRANULE).cast::<u64>().wrapping_add(granule / 64)
    }

    fn is_edge(self, granule: usize) -> bool {
        // SAFETY: there is a bit for each granule, and a `Gap` of this span stands for the arena's lock.
        unsafe { self.edge_word(granule).read() >> (granule % 64) & 1 == 1 }
    }

    fn set_edges(self, gap: Gap, is_edge: bool) {
        let first = self.granule(gap.start);
        for granule in [first, first + gap.granules - 1] {
            let (word, bit) = (self.edge_word(granule), 1 << (granule % 64));
            // SAFETY: as in `is_edge`.
            unsafe { *word = if is_edge { *word | bit } else { *word & !bit } };
        }
    }

    /// Lets the neighbours of one of its gaps find it. No other marked gap may touch it.
    pub fn mark(self, gap: Gap) {
        self.set_edges(gap, true);
        // SAFETY: both words are inside the gap.
        unsafe {
            gap.start.add(8).cast().write(gap.granules as u32);
            // In two granules the links take that word. At the end no block follows, and it may be untouched.
            if gap.granules != 2 && self.granule(gap.start) + gap.granules < self.header().end as usize {
                gap.start.add(gap.granules * GRANULE - 4).cast().write(gap.granules as u32);
            }
        }
    }

    pub fn unmark(self, gap: Gap) {
        self.set_edges(gap, false);
    }

    /// The marked gaps that end where one of its unmarked gaps starts, and start where it ends.
    pub fn neighbours(self, gap: Gap) -> [Option<Gap>; 2] {
        let first = self.granule(gap.start);
        let before = self.is_edge(first - 1).then(|| {
            // SAFETY: `mark` wrote the length there, unless it is 2.
            let length = || unsafe { gap.start.sub(4).cast::<u32>().read() } as usize;
            // Gaps never touch, so two edges in a row are one gap's.
            let granules = if self.is_edge(first - 2) { 2 } else { length() };
            // SAFETY: that gap is in the same span.
            Gap { start: unsafe { gap.start.sub(granules * GRANULE) }, granules }
        });
        let has_next = first + gap.granules < self.header().end as usize && self.is_edge(first + gap.granules);
        // SAFETY: an edge that follows an unmarked granule is the start of a marked gap.
        [before, has_next.then(|| unsafe { Gap::marked_at(gap.start.add(gap.granules * GRANULE)) })]
    }
}

impl Gap {
    /// # Safety
    /// A marked gap starts there, and the caller holds its arena's lock.
    pub unsafe fn marked_at(start: NonNull<u8>) -> Self {
        // SAFETY: `mark` wrote it.
        Self { start, granules: unsafe { start.add(8).cast::<u32>().read() } as usize }
    }

    pub fn span(self) -> Span {
        // SAFETY: a gap lies in a live span.
        unsafe { Span::holding(self.start) }
    }

    /// Cuts off its first granules.
    pub fn cut(&mut self, granules: usize) -> Option<NonNull<u8>> {
        self.granules = self.granules.checked_sub(granules)?;
        let start = self.start;
        // SAFETY: it had that many.
        self.start = unsafe { start.add(granules * GRANULE) };
        Some(start)
    }
}
