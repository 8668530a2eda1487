//! An arena's gaps, in segregated free lists, so that the one that fits best is found in constant time.
//!
//! These are not `util::list`s. Those also keep a last item and a length, which every refill and drain would have to
//! update, and which would triple the table of lists. They also refer to their links, and these lie in poisoned memory.

use super::asan;
use super::span::{GRANULE, Gap, Span};
use core::iter;
use core::ptr::NonNull;

const LISTS: usize = 128;
/// Below this many granules each length has a list; above, each doubling has eight.
const EXACT: usize = 64;
/// How far a list of mixed lengths is searched.
const TRIES: usize = 4;

/// The start of a listed gap.
type GapLink = Option<NonNull<u8>>;

/// Where a gap's links are: in its second granule. A gap of one is not listed, and waits for a neighbour.
const PREVIOUS: usize = GRANULE;
const NEXT: usize = GRANULE + size_of::<GapLink>();

pub struct Gaps {
    /// A bit for each list that is not empty.
    filled: u128,
    /// The sum of the listed gaps' lengths.
    pub granules: usize,
    lists: [GapLink; LISTS],
}

// SAFETY: gaps belong to the arena, not to a thread.
unsafe impl Send for Gaps {}

fn list_of(granules: usize) -> usize {
    if granules < EXACT {
        return granules;
    }
    let doublings = (granules / EXACT).ilog2() as usize;
    (EXACT + doublings * 8 + (granules >> (doublings + 3)) % 8).min(LISTS - 1)
}

impl Gaps {
    pub const EMPTY: Self = Self { filled: 0, granules: 0, lists: [None; _] };

    fn link(&self, gap: NonNull<u8>, offset: usize) -> GapLink {
        // SAFETY: this file passes only gaps of two granules or more, and `self` stands for their lock.
        unsafe { asan::exempt(gap.add(offset).cast(), |link| link.read()) }
    }

    fn set_link(&mut self, gap: NonNull<u8>, offset: usize, to: GapLink) {
        // SAFETY: as in `link`.
        unsafe { asan::exempt(gap.add(offset).cast(), |link| link.write(to)) }
    }

    /// Marks one of the span's gaps, and lists it.
    #[inline(always)]
    pub fn insert(&mut self, span: Span, gap: Gap) {
        span.mark(gap);
        if gap.granules < 2 {
            return;
        }
        let list = list_of(gap.granules);
        let next = self.lists[list].replace(gap.start);
        self.set_link(gap.start, PREVIOUS, None);
        self.set_link(gap.start, NEXT, next);
        if let Some(next) = next {
            self.set_link(next, PREVIOUS, Some(gap.start));
        }
        self.filled |= 1 << list;
        self.granules += gap.granules;
    }

    /// Undoes [`insert`](Self::insert).
    #[inline(always)]
    pub fn remove(&mut self, span: Span, gap: Gap) {
        span.set_edges(gap, false);
        if gap.granules < 2 {
            return;
        }
        let list = list_of(gap.granules);
        let (previous, next) = (self.link(gap.start, PREVIOUS), self.link(gap.start, NEXT));
        debug_assert!(previous.map_or(self.lists[list], |previous| self.link(previous, NEXT)) == Some(gap.start));
        match previous {
            Some(previous) => self.set_link(previous, NEXT, next),
            None => self.lists[list] = next,
        }
        if let Some(next) = next {
            self.set_link(next, PREVIOUS, previous);
        } else if previous.is_none() {
            self.filled &= !(1 << list);
        }
        self.granules -= gap.granules;
    }

    /// About the shortest gap that has this many granules.
    pub fn find(&self, granules: usize) -> Option<Gap> {
        // SAFETY: listed gaps are marked, and `self` stands for their lock.
        let gap_at = |start: NonNull<u8>| unsafe { Gap::marked_at(start) };
        let list = list_of(granules);
        let longer = self.lists.get((self.filled >> list >> 1).trailing_zeros() as usize + list + 1).copied().flatten();
        let alike = iter::successors(self.lists[list], |&start| self.link(start, NEXT)).take(TRIES);
        alike.map(gap_at).find(|gap| gap.granules >= granules).or_else(|| longer.map(gap_at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::heap::Class;

    #[test]
    fn a_longer_gap_is_never_in_an_earlier_list() {
        let lists = [2, 63, 64, 71, 72, 127, 128, 143, 144, 15_359, 15_360, 1 << 20].map(list_of);
        assert_eq!(lists, [2, 63, 64, 64, 65, 71, 72, 72, 73, 126, 127, 127]);
        assert!((1..1 << 16).map(list_of).is_sorted());
    }

    #[test]
    fn the_shortest_gap_that_fits_is_found() {
        let mut rest = Span::create(Class::for_request(8).unwrap(), 0, 0).unwrap();
        let (span, mut gaps) = (rest.span(), Gaps::EMPTY);
        let listed = [1, 5, 70, 65, 200].map(|granules| {
            let gap = Gap { granules, ..rest };
            gaps.insert(span, gap);
            rest = rest.after(granules + 1).unwrap();
            gap
        });
        let found = |gaps: &Gaps| [1, 5, 6, 66, 71, 201].map(|wanted| gaps.find(wanted).map_or(0, |gap| gap.granules));
        assert_eq!((found(&gaps), gaps.granules), ([5, 5, 65, 70, 200, 0], 340));
        gaps.remove(span, listed[1]);
        gaps.remove(span, listed[2]);
        assert_eq!((found(&gaps), gaps.granules), ([65, 65, 65, 200, 200, 0], 265));
    }
}
