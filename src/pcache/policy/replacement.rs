//! Chooses the page to reuse: the least recently used, unless that would let a scan flush the pages that
//! are used again and again.
//!
//! It is a segmented LRU. New pages are on probation, and are protected once they are used again. The older of the
//! two segments' oldest pages goes, which alone would be plain LRU; but while probation is larger than its target,
//! its oldest page goes early. As in ARC, a ghost table adapts the target. It starts as the whole cache, sinks slowly
//! while pages come back that LRU would have missed too, and rises quickly for one that LRU would have kept. So this
//! is LRU until that has been seen to fail, and wherever that does better.

use super::Arrays;
use super::ghost::{Exit, Ghost, GhostTable};
use super::tuning::{MOVES_AT_ONCE, Tuning};
use crate::util::list::{Linked, List};
use core::cell::Cell;

/// The target is kept in these parts of the cache.
const WHOLE: u32 = 1 << 24;

/// What the policy keeps in each page.
#[derive(Default)]
pub struct LruState {
    /// The count of misses when it was last used.
    used_at: Cell<u32>,
    is_protected: Cell<bool>,
    /// Whether it was used again since it got its place.
    is_referenced: Cell<bool>,
}

/// A handle to a page.
pub trait Frame: Linked {
    fn key(self) -> u32;
    fn is_pinned(self) -> bool;
    fn lru(&self) -> &LruState;
    /// Notes whether it is in a segment's list, and returns whether it was.
    fn set_listed(self, is_listed: bool) -> bool;
}

pub struct SegmentedLru<F, A: Arrays> {
    misses: u32,
    correlated: u32,
    target: u32,
    /// Oldest first. A pinned page stays in its list until it is the oldest.
    probation: List<F>,
    protected: List<F>,
    arrays: A,
    ghosts: Option<GhostTable<A>>,
    /// The pages that the ghost table was last sized for, or failed to be.
    ghost_pages: usize,
}

impl<F: Frame, A: Arrays> SegmentedLru<F, A> {
    pub fn new(arrays: A) -> Self {
        Self {
            arrays,
            misses: 0,
            correlated: 0,
            target: WHOLE,
            probation: List::EMPTY,
            protected: List::EMPTY,
            ghosts: None,
            ghost_pages: 0,
        }
    }

    /// The count goes round.
    pub fn misses(&self) -> u32 {
        self.misses
    }

    /// The cache's misses since a page was last used.
    pub fn age(&self, page: F) -> u32 {
        self.misses.wrapping_sub(page.lru().used_at.get())
    }

    fn segment(&mut self, page: F) -> &mut List<F> {
        if page.lru().is_protected.get() { &mut self.protected } else { &mut self.probation }
    }

    /// For a page that is unpinned, and was taken out of its list while it was pinned.
    #[inline]
    pub fn place(&mut self, page: F) {
        page.lru().used_at.set(self.misses);
        self.list(page);
    }

    #[inline]
    fn list(&mut self, page: F) {
        let was_listed = page.set_listed(true);
        debug_assert!(!was_listed);
        self.segment(page).push_last(page);
    }

    #[inline]
    pub fn remove(&mut self, page: F) {
        if page.set_listed(false) {
            self.segment(page).remove(page);
        }
    }

    /// A hit moves nothing. The page gets its new place once it is the first in its list.
    #[inline(always)]
    pub fn note_hit(&self, page: F) {
        if self.age(page) > self.correlated {
            page.lru().used_at.set(self.misses);
            page.lru().is_referenced.set(true);
        }
    }

    fn protect(&mut self, page: F) {
        self.remove(page);
        page.lru().is_protected.set(true);
        page.lru().is_referenced.set(false);
        self.list(page);
    }

    /// Places a page that was just missed, in a cache that has this many.
    #[inline]
    pub fn admit(&mut self, tuning: &Tuning, page: F, pages: usize) {
        self.misses = self.misses.wrapping_add(1);
        self.correlated = tuning.correlated_uses.min(pages / 8) as u32;
        let ghost = self.ghosts.as_mut().and_then(|ghosts| ghosts.recall(page.key()));
        page.lru().is_protected.set(ghost.is_some_and(|ghost| self.learn(tuning, ghost, pages)));
        page.lru().is_referenced.set(false);
        self.place(page);
    }

    /// Adapts to a miss of a page that left lately, and returns whether to protect the page.
    fn learn(&mut self, tuning: &Tuning, Ghost { exit, exits_since, used_at }: Ghost, pages: usize) -> bool {
        let one_page = (WHOLE as usize / pages).max(1) as u32;
        if exit == Exit::Early && self.would_lru_have_kept(tuning, used_at, exits_since) {
            self.target = (self.target + tuning.regret * one_page).min(WHOLE);
            return false;
        }
        self.target = self.target.saturating_sub(one_page);
        // A page that LRU would have missed too may have room that is spare, but no other page's. Half as much again
        // is left to probation, whose target moves.
        tuning.protects_ghosts && self.protected.len() + self.target_of(pages) * 3 / 2 < pages
    }

    /// It would only if older pages were there to go instead, of this one and of those that have left since.
    fn would_lru_have_kept(&self, tuning: &Tuning, used_at: u32, exits_since: usize) -> bool {
        let (age, pages) = (self.misses.wrapping_sub(used_at), self.protected.len());
        let oldest_age = self.protected.first().map_or(0, |oldest| self.age(oldest));
        if oldest_age <= age || pages <= exits_since {
            return false;
        }
        // Their ages are taken to be spread evenly.
        if pages as u64 * u64::from(oldest_age - age) > exits_since as u64 * u64::from(oldest_age) {
            return true;
        }
        // That does not hold once the program has moved on, when even the newest are older, but for a b-tree's roots.
        let sample = pages.min(tuning.protected_sample);
        let mut younger = self.protected.last_first().take(sample).filter(|&page| self.age(page) <= age);
        sample > 0 && younger.nth(sample / 8).is_none()
    }

    fn target_of(&self, pages: usize) -> usize {
        ((pages as u64 * u64::from(self.target) / u64::from(WHOLE)) as usize).max(2 * self.correlated as usize)
    }

    /// Does a little of the sorting that [`victim`](Self::victim) starts with. Returns whether that is all done.
    #[inline]
    pub fn prepare(&mut self) -> bool {
        for _ in 0..MOVES_AT_ONCE {
            match (self.probation.first(), self.protected.first()) {
                (Some(page), _) | (_, Some(page)) if page.lru().is_referenced.get() => self.protect(page),
                (Some(page), _) | (_, Some(page)) if page.is_pinned() => self.remove(page),
                _ => return true,
            }
        }
        false
    }

    /// The unpinned page that should go next from a cache that has this many, and why.
    #[inline]
    pub fn victim(&mut self, pages: usize) -> Option<(F, Exit)> {
        while !self.prepare() {}
        match (self.probation.first(), self.protected.first()) {
            (Some(new), protected) if protected.is_none_or(|protected| self.age(new) > self.age(protected)) => {
                Some((new, Exit::Oldest))
            }
            (Some(new), _) if self.probation.len() > self.target_of(pages) => Some((new, Exit::Early)),
            (_, protected) => Some((protected?, Exit::Protected)),
        }
    }

    /// Takes the victim out to make room for another page, and remembers it.
    #[inline]
    pub fn replace(&mut self, pages: usize) -> Option<F> {
        let (page, exit) = self.victim(pages)?;
        debug_assert!(!page.is_pinned());
        if pages > 2 * self.ghost_pages.max(8) {
            // The old table goes first, to make room for the new.
            (self.ghosts, self.ghost_pages) = (None, pages);
            self.ghosts = GhostTable::new(self.arrays, pages);
        }
        if let Some(ghosts) = &mut self.ghosts {
            ghosts.record(page.key(), exit, page.lru().used_at.get());
        }
        self.remove(page);
        Some(page)
    }

    /// The page that has had its place the longest. It is the coldest once [`prepare`](Self::prepare) is done.
    pub fn oldest(&self) -> Option<F> {
        [self.probation.first(), self.protected.first()].into_iter().flatten().max_by_key(|&page| self.age(page))
    }

    /// The likeliest next victim, and where it would be remembered, for prefetching.
    pub fn next_victim(&mut self) -> Option<(F, Option<*const u8>)> {
        let next = self.probation.first()?;
        Some((next, self.ghosts.as_mut().map(|ghosts| ghosts.address_of(next.key()))))
    }

    /// For a cache that has shrunk to this many pages: drops what it knew as a larger one.
    pub fn fit(&mut self, pages: usize) {
        if pages < self.ghost_pages / 8 {
            (self.ghosts, self.ghost_pages) = (None, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Vectors;
    use super::super::tuning::TUNING;
    use super::*;
    use crate::util::list::Links;

    struct TestPage {
        key: u32,
        is_pinned: Cell<bool>,
        is_listed: Cell<bool>,
        lru: LruState,
        links: Links<&'static TestPage>,
    }

    impl PartialEq for TestPage {
        fn eq(&self, other: &Self) -> bool {
            self.key == other.key
        }
    }

    impl Linked for &'static TestPage {
        fn links(&self) -> &Links<Self> {
            &self.links
        }
    }

    impl Frame for &'static TestPage {
        fn key(self) -> u32 {
            self.key
        }

        fn is_pinned(self) -> bool {
            self.is_pinned.get()
        }

        fn lru(&self) -> &LruState {
            &self.lru
        }

        fn set_listed(self, is_listed: bool) -> bool {
            self.is_listed.replace(is_listed)
        }
    }

    fn pages(count: u32) -> &'static [TestPage] {
        let page = |key| {
            let (is_pinned, is_listed, lru) = Default::default();
            TestPage { key, is_pinned, is_listed, lru, links: Links::none() }
        };
        (0..count).map(page).collect::<Vec<_>>().leak()
    }

    #[test]
    fn it_starts_as_lru_and_skips_pinned_pages() {
        let (mut lru, pages) = (SegmentedLru::new(Vectors), pages(5));
        pages[..4].iter().for_each(|page| lru.admit(&TUNING, page, 5));
        lru.note_hit(&pages[0]);
        lru.admit(&TUNING, &pages[4], 5);
        pages[2].is_pinned.set(true);
        assert!(core::iter::from_fn(|| lru.replace(5)).map(Frame::key).eq([1, 0, 3, 4]));
        pages[2].is_pinned.set(false);
        lru.place(&pages[2]);
        assert_eq!(lru.replace(5).map(Frame::key), Some(2));
    }

    #[test]
    fn it_learns_to_keep_part_of_a_cycle_that_lru_would_always_miss() {
        let (mut lru, pages, mut held) = (SegmentedLru::new(Vectors), pages(120), 0);
        let misses = [(); 30].map(|()| {
            let before = lru.misses;
            for page in pages {
                if page.is_listed.get() {
                    lru.note_hit(page);
                    continue;
                }
                held += usize::from(held < 100 || lru.replace(held).is_none());
                lru.admit(&TUNING, page, held);
            }
            lru.misses - before
        });
        assert!(misses[0] == 120 && misses[29] < 60, "{misses:?}");
    }
}
