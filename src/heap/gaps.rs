//! An arena's marked gaps, listed by length so that the one that fits best is found in constant time.

use super::span::{GRANULE, Gap};
use core::iter;
use core::ptr::NonNull;

const LISTS: usize = 128;
/// Below this many granules each length has a list; above, each doubling has eight.
const EXACT: usize = 64;
/// How far a list of mixed lengths is searched.
const TRIES: usize = 4;

type Link = Option<NonNull<u8>>;

/// They sit in a gap's second granule. A gap of one is not listed, and waits for a neighbour.
#[derive(Clone, Copy)]
struct Links {
    previous: Link,
    next: Link,
}

pub struct Gaps {
    /// A bit for each list that is not empty.
    filled: u128,
    granules: usize,
    lists: [Link; LISTS],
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

    fn links(&mut self, start: NonNull<u8>) -> &mut Links {
        // SAFETY: this file passes only gaps of two granules or more, and `&mut self` stands for their lock.
        unsafe { start.add(GRANULE).cast().as_mut() }
    }

    pub fn bytes(&self) -> usize {
        self.granules * GRANULE
    }

    pub fn insert(&mut self, gap: Gap) {
        if gap.granules < 2 {
            return;
        }
        let list = list_of(gap.granules);
        let next = self.lists[list].replace(gap.start);
        *self.links(gap.start) = Links { previous: None, next };
        if let Some(next) = next {
            self.links(next).previous = Some(gap.start);
        }
        self.filled |= 1 << list;
        self.granules += gap.granules;
    }

    pub fn remove(&mut self, gap: Gap) {
        if gap.granules < 2 {
            return;
        }
        let (list, Links { previous, next }) = (list_of(gap.granules), *self.links(gap.start));
        match previous {
            Some(previous) => self.links(previous).next = next,
            None => self.lists[list] = next,
        }
        match next {
            Some(next) => self.links(next).previous = previous,
            None if previous.is_none() => self.filled &= !(1 << list),
            None => {}
        }
        self.granules -= gap.granules;
    }

    /// About the shortest gap that has this many granules.
    pub fn find(&mut self, granules: usize) -> Option<Gap> {
        // SAFETY: listed gaps are marked, and `&mut self` stands for their lock.
        let gap_at = |start: NonNull<u8>| unsafe { Gap::marked_at(start) };
        let list = list_of(granules);
        let longer = self.lists.get((self.filled >> list >> 1).trailing_zeros() as usize + list + 1).copied().flatten();
        let alike = iter::successors(self.lists[list], |&start| self.links(start).next).take(TRIES);
        alike.map(gap_at).find(|gap| gap.granules >= granules).or_else(|| longer.map(gap_at))
    }
}
