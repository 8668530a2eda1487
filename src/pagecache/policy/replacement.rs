//! Chooses the page to reuse: the least recently used, unless that would let a scan flush the pages that
//! are used again and again.
//!
//! It is a segmented LRU. New pages are on probation, and are protected once they are used again. The older of the
//! two segments' oldest pages goes, which alone would be plain LRU; but while probation is larger than its target,
//! its oldest page goes early. As in ARC, a ghost table adapts the target: it rises quickly when a page that went
//! early is missed soon, and sinks slowly when other pages are, so wherever LRU does better this turns into it.

use super::ghost::{Exit, Ghost, GhostTable};
use super::list::{Linked, List};
use super::memory::Memory;
use super::tuning::Tuning;
use core::cell::Cell;

/// The target is kept in these parts of the cache.
const WHOLE: u32 = 1 << 24;
/// Bounds the time of one step.
const MOVES_AT_ONCE: usize = 256;

/// What the policy keeps in each page.
#[derive(Default)]
pub struct Standing {
    /// The count of placements at its last.
    placed_at: Cell<u32>,
    is_protected: Cell<bool>,
    /// Whether it was used again since it was placed.
    is_referenced: Cell<bool>,
}

/// A handle to a page.
pub trait Frame: Linked {
    fn key(self) -> u32;
    fn is_pinned(self) -> bool;
    fn standing(&self) -> &Standing;
    /// Notes whether it is in a segment's list, and returns whether it was.
    fn set_listed(self, is_listed: bool) -> bool;
}

pub struct Replacement<F, M: Memory> {
    placements: u32,
    correlated: u32,
    is_contested: bool,
    target: u32,
    /// Oldest first. A pinned page stays in its list until it is the oldest.
    probation: List<F>,
    protected: List<F>,
    ghosts: Option<GhostTable<M>>,
    /// The pages that the ghost table was last sized for, or failed to be.
    ghost_pages: usize,
}

impl<F: Frame, M: Memory> Replacement<F, M> {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            placements: 0,
            correlated: 0,
            is_contested: false,
            target: WHOLE / tuning.first_probation_part,
            probation: List::EMPTY,
            protected: List::EMPTY,
            ghosts: None,
            ghost_pages: 0,
        }
    }

    #[inline(always)]
    fn age(&self, page: F) -> u32 {
        self.placements.wrapping_sub(page.standing().placed_at.get())
    }

    fn segment(&mut self, page: F) -> &mut List<F> {
        if page.standing().is_protected.get() { &mut self.protected } else { &mut self.probation }
    }

    /// Makes a page that is in no list the newest of its segment.
    #[inline]
    pub fn place(&mut self, page: F) {
        self.placements = self.placements.wrapping_add(1);
        page.standing().placed_at.set(self.placements);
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

    /// Notes a hit, unless that takes more than a mark. If so, [`protect`](Self::protect) must follow.
    #[inline(always)]
    pub fn try_note_hit(&self, page: F) -> bool {
        if self.age(page) > self.correlated {
            if self.is_contested {
                return false;
            }
            page.standing().is_referenced.set(true);
        }
        true
    }

    pub fn protect(&mut self, page: F) {
        self.remove(page);
        page.standing().is_protected.set(true);
        page.standing().is_referenced.set(false);
        self.place(page);
    }

    /// Places a page that was just missed, in a cache that has this many.
    #[inline]
    pub fn admit(&mut self, tuning: &Tuning, page: F, pages: usize) {
        self.correlated = tuning.correlated_uses.min(pages / 8) as u32;
        let ghost = self.ghosts.as_mut().and_then(|ghosts| ghosts.recall(page.key()));
        page.standing().is_protected.set(ghost.is_some_and(|ghost| self.learn(tuning, ghost, pages)));
        page.standing().is_referenced.set(false);
        self.place(page);
    }

    /// Adapts to a miss of a page that left lately, and returns whether to protect the page.
    fn learn(&mut self, tuning: &Tuning, Ghost { exit, exits_since, placed_at }: Ghost, pages: usize) -> bool {
        let one_page = (WHOLE as usize / pages).max(1) as u32;
        // LRU would still have it only if older pages were there to go instead, of it and of those since.
        if exit == Exit::Early && exits_since < self.protected_before(placed_at) {
            self.target = (self.target + tuning.regret * one_page).min(WHOLE);
            return true;
        }
        self.target = self.target.saturating_sub(one_page).max(WHOLE / tuning.least_probation_part);
        // A page that LRU would have missed too may have room that is spare, but no other page's.
        tuning.protects_ghosts && self.protected.len() + self.target_of(pages) * 3 / 2 < pages
    }

    /// About how many protected pages were last placed before this time. Hits keep taking pages from among the old,
    /// so their number is taken to thin out steadily towards the oldest.
    fn protected_before(&self, placed_at: u32) -> usize {
        let Some(oldest) = self.protected.first() else { return 0 };
        let oldest_age = u64::from(self.age(oldest).max(1));
        let span_before = oldest_age.saturating_sub(u64::from(self.placements.wrapping_sub(placed_at)));
        let if_spread_evenly = (self.protected.len() as u64 * span_before).div_ceil(oldest_age);
        (if_spread_evenly * span_before).div_ceil(oldest_age) as usize
    }

    fn target_of(&self, pages: usize) -> usize {
        ((pages as u64 * u64::from(self.target) / u64::from(WHOLE)) as usize).max(2 * self.correlated as usize)
    }

    /// Does a little of the sorting that [`victim`](Self::victim) starts with. Returns whether that is all done.
    #[inline]
    pub fn prepare(&mut self, tuning: &Tuning) -> bool {
        self.is_contested = tuning.moves_on_hit;
        for _ in 0..MOVES_AT_ONCE {
            match (self.probation.first(), self.protected.first()) {
                (Some(page), _) | (_, Some(page)) if page.standing().is_referenced.get() => self.protect(page),
                (Some(page), _) | (_, Some(page)) if page.is_pinned() => self.remove(page),
                _ => return true,
            }
        }
        false
    }

    /// The unpinned page that should go next from a cache that has this many, and why.
    #[inline]
    pub fn victim(&mut self, tuning: &Tuning, pages: usize) -> Option<(F, Exit)> {
        while !self.prepare(tuning) {}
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
    pub fn replace(&mut self, tuning: &Tuning, pages: usize) -> Option<F> {
        let (page, exit) = self.victim(tuning, pages)?;
        if pages > 2 * self.ghost_pages.max(8) {
            (self.ghosts, self.ghost_pages) = (None, pages);
            self.ghosts = GhostTable::new(pages);
        }
        if let Some(ghosts) = &mut self.ghosts {
            ghosts.record(page.key(), exit, page.standing().placed_at.get());
        }
        self.remove(page);
        Some(page)
    }

    /// The page that has had its place the longest. It is the coldest once [`prepare`](Self::prepare) is done.
    pub fn oldest(&self) -> Option<F> {
        [self.probation.first(), self.protected.first()].into_iter().flatten().max_by_key(|&page| self.age(page))
    }

    /// The likeliest next victim, and where it would be remembered, for prefetching.
    #[inline]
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
