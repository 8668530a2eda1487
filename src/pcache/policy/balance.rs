//! Who may grow, and at whose cost. All sizes are in bytes.
//!
//! A cache's *share* is what stock SQLite would give it, and it gets that at once: from free room, from caches that
//! have borrowed, and from larger ones until they are level. Anything more is *borrowed*. That takes evidence of
//! refaults, unless it is free room within its `PRAGMA cache_size`. It comes only from free room, from stale pages, and
//! from larger borrowers.

use super::tuning::*;

pub const UNBOUNDED: usize = usize::MAX;

/// The bounds on one cache.
#[derive(Clone, Copy, PartialEq)]
pub struct Bounds {
    /// The size that all caches share. Nothing is lent without one.
    pub size: usize,
    /// The soft limit, which is never above the hard one.
    pub soft: usize,
    /// The limit of the connection or budget that pays for its next page.
    pub owner: usize,
}

/// What a cache has.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub page_bytes: usize,
    pub held: usize,
    /// Changed or in use, as far as is known.
    pub pinned: usize,
    /// Its `PRAGMA cache_size`.
    pub asked: usize,
}

/// What a cache that has missed may do to get one more page.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Entitlement {
    Nothing,
    /// Take room that is free.
    FreeRoom,
    /// That, or take room from others, to borrow it.
    Borrow,
    /// That, towards its share.
    Share,
    /// Pass the bounds, for others to give way.
    Floor,
}

/// Another cache, as far as its hints tell.
#[derive(Clone, Copy)]
pub struct Neighbour {
    pub usage: Usage,
    /// For how long its coldest page has been idle, at most.
    pub coldest_age: u32,
    /// For how long it has neither missed nor ended a transaction.
    pub idle_for: u32,
    pub patience: u32,
}

/// Why a neighbour has to give room up. The later kinds go first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum VictimKind {
    Larger,
    Stale,
    Borrowed,
    BorrowedAndStale,
}

/// Room to move from a neighbour, provided that its coldest page is that old.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub kind: VictimKind,
    pub bytes: usize,
    /// What the neighbour keeps, however far the bound is passed by the time that it gives way.
    pub kept: usize,
    pub min_age: u32,
}

/// A cache that wants room within one bound, which is full.
#[derive(Clone, Copy)]
pub struct Recipient {
    pub usage: Usage,
    pub entitlement: Entitlement,
    pub has_evidence: bool,
    pub bound: usize,
    /// For how long the page that it would reuse has been idle, and its patience.
    pub reuse_age: u32,
    pub patience: u32,
    /// Whether memory that can't be dropped has passed the bound. Shares in use then stay as they are, as on stock.
    pub is_overrun: bool,
    /// The most that can move at once.
    pub largest_step: usize,
}

/// The share of a cache under a bound. One that asks for more than all gets an equal part beside one neighbour.
pub fn share(asked: usize, bound: usize) -> usize {
    if asked <= bound { asked } else { bound / 2 }
}

/// The part of its share that a cache in use has however slowly it is used. Beyond that, hotter pages win.
fn assured(tuning: &Tuning, asked: usize, bound: usize) -> usize {
    if asked <= bound { asked } else { bound / tuning.assured_part }
}

/// Whether so many of a cache's pages are pinned that it should write one out: nine tenths, as in SQLite.
pub fn is_crowded(pinned: usize, pages: usize) -> bool {
    pinned >= spill_point(pages)
}

fn spill_point(pages: usize) -> usize {
    pages - pages.div_ceil(10)
}

pub fn floor(page_bytes: usize) -> usize {
    (FLOOR_BYTES / page_bytes).max(FLOOR_PAGES) * page_bytes
}

/// What stays in pages when other memory fills a hard limit.
pub fn hard_reserve(hard: usize) -> usize {
    (hard / HARD_RESERVE_PART).max(HARD_RESERVE_BYTES)
}

impl Bounds {
    pub const NONE: Self = Self { size: UNBOUNDED, soft: UNBOUNDED, owner: UNBOUNDED };

    pub fn tightest(self) -> usize {
        self.size.min(self.soft).min(self.owner)
    }

    pub fn lends(self) -> bool {
        self.size != UNBOUNDED
    }

    /// The most that a cache could ever get.
    pub fn horizon(self, usage: Usage) -> usize {
        if self.lends() { self.tightest() } else { self.tightest().min(usage.asked) }
    }

    /// What may be pinned with no loan. It is what stock allows, if that fits.
    pub fn pinnable(self, asked: usize) -> usize {
        let of_owner = if asked <= self.owner - self.owner / 4 { asked } else { self.owner / 2 };
        of_owner.min(self.size).min(self.soft.max(SOFT_RESERVE_BYTES))
    }

    /// What all caches together may have pinned beyond that.
    pub fn most_pin_loans(self) -> usize {
        if self.lends() { (self.size / PINNED_SIZE_PART).min(self.soft / PINNED_LIMIT_PART) } else { 0 }
    }

    /// The same for one owner's caches, if it keeps that much of its limit in reserve.
    pub fn most_pin_loans_of_owner(self, reserve: usize) -> usize {
        (self.owner / PINNED_LIMIT_PART).saturating_sub(reserve)
    }
}

impl Usage {
    fn pages(self) -> u32 {
        (self.held / self.page_bytes).try_into().unwrap_or(u32::MAX)
    }

    /// The idle bytes that it could give up, and still have `kept`.
    pub fn idle_above(self, kept: usize) -> usize {
        self.held.saturating_sub(kept.max(self.pinned))
    }

    /// As in SQLite, a cache counts as full one page early.
    pub fn is_full(self) -> bool {
        self.held + self.page_bytes >= self.asked
    }

    #[inline]
    pub fn entitlement(self, bounds: Bounds, has_evidence: bool) -> Entitlement {
        let floor = FLOOR_BYTES.max(FLOOR_PAGES * self.page_bytes).min(bounds.size / 2);
        if self.is_full() {
            if has_evidence && bounds.lends() { Entitlement::Borrow } else { Entitlement::Nothing }
        } else if self.held + self.page_bytes <= floor {
            Entitlement::Floor
        } else if self.held < share(self.asked, bounds.tightest()) {
            Entitlement::Share
        } else if has_evidence {
            Entitlement::Borrow
        } else {
            Entitlement::FreeRoom
        }
    }

    /// The loan that it needs to pin one more page, where stock would spill.
    pub fn pins_to_borrow(self, pinnable: usize) -> usize {
        (self.pinned + self.page_bytes).saturating_sub(spill_point(pinnable / self.page_bytes) * self.page_bytes)
    }

    /// What hits may pin without asking. A cache that is no larger than stock's has no page that stock would miss.
    pub fn pins_by_hits(self, pinnable: usize, loan: usize) -> usize {
        if self.held <= pinnable { pinnable } else { spill_point(pinnable) }.saturating_add(loan)
    }

    /// Whether a hit may pin a page that was last used `age` misses ago. With no loan it is as on stock, whose last
    /// tenth holds the pages that it used last. Without those, each change to a hot page would spill another.
    pub fn may_pin_hit(self, pinnable: usize, loan: usize, age: u32) -> bool {
        let would_stock_have_it = age as usize <= (pinnable - spill_point(pinnable)) / self.page_bytes;
        self.pins_to_borrow(pinnable) <= loan
            || would_stock_have_it && self.pinned + self.page_bytes <= pinnable.saturating_add(loan)
    }

    /// Whether it would have to write a page out where stock's cache would not. That is evidence too, since a spill
    /// locks readers out.
    pub fn would_spill_early(self) -> bool {
        !self.is_full() && is_crowded(self.pinned, self.held)
    }

    /// Whether a small transaction would fit in what stock's cache would still have, of which a spill takes half. If so
    /// it must not spill, since that locks readers out.
    pub fn is_owed_room(self, most_pages: usize) -> bool {
        !self.is_full() && 2 * self.held < (most_pages * self.page_bytes).min(SOFT_RESERVE_BYTES)
    }
}

impl Recipient {
    pub fn step(self, tuning: &Tuning) -> usize {
        let Usage { page_bytes, held, .. } = self.usage;
        ((held / tuning.step_part).min(self.largest_step) / page_bytes).max(2) * page_bytes
    }

    /// Whether it has less than it is sure of, whatever the others do.
    pub fn lacks_assured(self, tuning: &Tuning) -> bool {
        self.entitlement == Entitlement::Share && self.usage.held < assured(tuning, self.usage.asked, self.bound)
    }

    /// If so it reuses those. Half the age of a stale page will do, so that it does not win back what is about to go.
    fn has_colder_pages_than(self, tuning: &Tuning, neighbour: Neighbour) -> bool {
        let stale = self.patience.max(self.usage.pages());
        tuning.reuses_stale_first
            && !self.lacks_assured(tuning)
            && self.reuse_age > neighbour.coldest_age.max(stale / 2)
    }

    /// The age from which a neighbour's pages are stale. Even a cache that missed alone would keep a page for as many
    /// misses as it has pages.
    fn stale_age(self, tuning: &Tuning, neighbour: Neighbour) -> u32 {
        let colder = self.reuse_age.max(self.usage.pages()).saturating_mul(tuning.stale_after);
        colder.max(neighbour.usage.pages()).max(neighbour.patience)
    }

    /// What a neighbour has to give up, if anything.
    fn judge(self, tuning: &Tuning, neighbour: Neighbour) -> Option<Transfer> {
        let Usage { page_bytes, held, asked, .. } = neighbour.usage;
        let own = self.usage.held;
        let is_for_share = self.entitlement == Entitlement::Share;
        let can_spare = |kept: usize| neighbour.usage.idle_above(kept) >= page_bytes;
        let (share, level) = (share(asked, self.bound), own.midpoint(held));
        let is_larger = held > own + own / tuning.level_margin_part + 2 * self.usage.page_bytes;

        // Stale pages may yet be used, so a cache that stock could not satisfy either needs evidence.
        let stale_age = self.stale_age(tuning, neighbour);
        let is_stale = (self.has_evidence || self.usage.asked <= self.bound) && neighbour.coldest_age > stale_age;
        let idle_age = neighbour.usage.pages().saturating_mul(tuning.idle_after).max(neighbour.patience);
        let assured = if neighbour.idle_for > idle_age { 0 } else { assured(tuning, asked, self.bound) };

        let (kind, kept, min_age) = if is_stale && can_spare(share) {
            (VictimKind::BorrowedAndStale, share, if is_for_share { 0 } else { stale_age })
        } else if is_for_share && can_spare(share) {
            (VictimKind::Borrowed, share, 0)
        } else if is_larger && can_spare(share.max(level)) {
            (VictimKind::Borrowed, share.max(level), 0)
        } else if is_stale && can_spare(assured) {
            (VictimKind::Stale, assured, stale_age)
        } else if is_for_share && is_larger && !self.is_overrun && can_spare(level) {
            (VictimKind::Larger, level, 0)
        } else {
            return None;
        };
        let bytes = neighbour.usage.idle_above(kept).min(self.step(tuning).max(page_bytes));
        (!self.has_colder_pages_than(tuning, neighbour)).then_some(Transfer { kind, bytes, kept, min_age })
    }

    /// The neighbour to take room from: the largest of those whose kind goes first.
    pub fn choose_victim<T>(
        self,
        tuning: &Tuning,
        neighbours: impl Iterator<Item = (T, Neighbour)>,
    ) -> Option<(T, Transfer)> {
        let judged = neighbours.filter_map(|(id, other)| Some((id, self.judge(tuning, other)?, other.usage.held)));
        judged.max_by_key(|&(_, transfer, held)| (transfer.kind, held)).map(|(id, transfer, _)| (id, transfer))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: usize = 4096;
    const MIB: usize = 1 << 20;
    const NONE: Bounds = Bounds::NONE;
    const SIZED: Bounds = Bounds { size: 2000 * PAGE, ..NONE };

    fn usage(held: usize, pinned: usize, asked: usize) -> Usage {
        Usage { page_bytes: PAGE, held: held * PAGE, pinned: pinned * PAGE, asked: asked * PAGE }
    }

    #[test]
    fn a_cache_gets_its_floor_then_its_share_and_borrows_only_on_evidence() {
        let cases = [
            (23, 500, SIZED, false, Entitlement::Floor),
            (24, 500, SIZED, false, Entitlement::Share),
            (498, 500, NONE, false, Entitlement::Share),
            (499, 500, NONE, true, Entitlement::Nothing),
            (499, 500, SIZED, false, Entitlement::Nothing),
            (499, 500, SIZED, true, Entitlement::Borrow),
            (999, 9000, SIZED, false, Entitlement::Share),
            (1000, 9000, SIZED, false, Entitlement::FreeRoom),
            (1000, 9000, SIZED, true, Entitlement::Borrow),
        ];
        for (held, asked, bounds, has_evidence, expected) in cases {
            assert_eq!(usage(held, 0, asked).entitlement(bounds, has_evidence), expected, "{held} of {asked}");
        }
    }

    #[test]
    fn pins_stay_within_stocks_unless_a_bound_is_tighter() {
        let cases = [
            (NONE, 4 * MIB, 0),
            (Bounds { size: 3 * MIB, ..NONE }, 3 * MIB, 3 * MIB / 2),
            (Bounds { size: 64 * MIB, soft: MIB, ..NONE }, 2 * MIB, MIB / 8),
            (Bounds { owner: 6 * MIB, ..NONE }, 4 * MIB, 0),
            (Bounds { owner: 5 * MIB, ..NONE }, 5 * MIB / 2, 0),
        ];
        for (bounds, pinnable, loans) in cases {
            assert_eq!((bounds.pinnable(4 * MIB), bounds.most_pin_loans()), (pinnable, loans));
        }
        let to_borrow = [89, 90, 95].map(|pinned| usage(100, pinned, 100).pins_to_borrow(100 * PAGE) / PAGE);
        assert_eq!(to_borrow, [0, 1, 6]);
        assert_eq!([floor(PAGE), floor(65_536)], [24 * PAGE, 8 * 65_536]);
    }

    #[test]
    fn borrowed_pages_go_first_and_shares_only_when_stale_or_larger() {
        use {Entitlement::*, VictimKind::*};
        // The recipient's entitlement and pages, and each neighbour's pages, pins and age. All asked for 500.
        type Case<'a> = (Entitlement, usize, &'a [(usize, usize, u32)], Option<(usize, VictimKind, usize)>);
        let cases: [Case; 9] = [
            (Share, 100, &[(499, 0, 0), (510, 0, 0)], Some((1, Borrowed, 10))),
            (Share, 100, &[(600, 0, 0), (900, 0, 0)], Some((1, Borrowed, 25))),
            (Share, 100, &[(600, 0, 5000), (900, 0, 0)], Some((0, BorrowedAndStale, 25))),
            (Share, 100, &[(900, 900, 0), (400, 0, 0)], Some((1, Larger, 25))),
            (Share, 100, &[(108, 0, 0)], None),
            (Borrow, 600, &[(499, 0, 5000), (630, 0, 0)], None),
            (Borrow, 600, &[(700, 0, 0)], Some((0, Borrowed, 50))),
            (Borrow, 600, &[(499, 0, 20_000)], Some((0, Stale, 64))),
            (Borrow, 600, &[], None),
        ];
        for (entitlement, held, others, expected) in cases {
            let recipient = Recipient {
                usage: usage(held, 0, 500),
                entitlement,
                has_evidence: true,
                bound: SIZED.size,
                reuse_age: 0,
                patience: 0,
                is_overrun: false,
                largest_step: 64 * PAGE,
            };
            let neighbours = others.iter().map(|&(held, pinned, age)| Neighbour {
                usage: usage(held, pinned, 500),
                coldest_age: age,
                idle_for: age,
                patience: 0,
            });
            let chosen = recipient.choose_victim(&TUNING, neighbours.enumerate());
            let chosen = chosen.map(|(victim, transfer)| (victim, transfer.kind, transfer.bytes / PAGE));
            assert_eq!(chosen, expected, "{held} beside {others:?}");
        }
    }
}
