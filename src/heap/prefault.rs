//! Faults memory in ahead of a heap that is growing, where that wastes little. Sizes here are in units.

use super::HUGE_PAGES;
use super::chunk::{Chunk, HUGE_UNITS, PIECE, UNIT, UNITS};
use super::retention::MIB;
use crate::os::memory;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// From this many units in use, a barely used huge page is a small part of the heap.
const HUGE_FROM: usize = 24 * MIB;
/// From this many, each 2 MiB that growth has filled becomes a huge page, which wastes nothing.
const COLLAPSE_FROM: usize = 16 * MIB;
/// A huge page that takes longer to get costs more than it saves: the kernel is compacting memory, or a
/// hypervisor has to fault it in. The heap then grows by `HUGE_BACKOFF` units without them.
const SLOW_HUGE_PAGE: Duration = Duration::from_micros(1500);
const HUGE_BACKOFF: usize = 32 * MIB;
/// Without huge pages, growth prefaults one part in this many of the heap.
const AHEAD_PART: usize = 32;
/// Nothing is prefaulted while more than one part in this many of growth may never be touched.
const SPARSE_RATIO: usize = 16;

/// What the caller will do with a run's units.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    /// Fill them soon, so prefaulting pays.
    Dense,
    /// Perhaps never touch them.
    Sparse,
    /// Probably fill them, as it did a long run like this that it has just freed.
    Repeated,
}

pub struct Prefaulter {
    /// The dense growth that has to come before sparse growth is rare again.
    sparse_backoff: usize,
    /// Units still to be faulted in before huge pages are tried again.
    huge_backoff: usize,
}

/// How the last 2 MiB of a prefault become a huge page.
#[derive(Clone, Copy, PartialEq, Debug)]
enum HugePage {
    /// They are all clean, and are faulted in as one.
    Fresh,
    /// The prefault completes them, and they are then collapsed into one.
    Collapsed,
}

/// System calls to make once the runs' lock is released.
pub struct Prefault {
    pub units: Range<usize>,
    huge_page: Option<HugePage>,
}

/// The same for all of a long run. Each 2 MiB has a call of its own, so that other threads' `mmap` waits for no more.
pub struct Refill {
    units: Range<usize>,
    /// A bit for each 2 MiB of the chunk: whether any of the run's units there are clean, and whether it may be huge.
    has_clean: u64,
    may_be_huge: u64,
}

impl Prefaulter {
    pub const NEW: Self = Self { sparse_backoff: 0, huge_backoff: 0 };

    pub fn note_growth(&mut self, units: usize, expected: Use) {
        self.sparse_backoff = match expected {
            Use::Dense | Use::Repeated => self.sparse_backoff.saturating_sub(units),
            Use::Sparse => (self.sparse_backoff + units * SPARSE_RATIO).min(4 * MIB),
        };
    }

    pub fn note_slow_huge_page(&mut self) {
        self.huge_backoff = HUGE_BACKOFF;
    }

    /// Plans to fault in `wanted`, which is free but not all resident, and at most `room` clean units after it.
    pub fn plan(&mut self, chunk: Chunk, wanted: &Range<usize>, in_use: usize, room: usize) -> Option<Prefault> {
        if self.sparse_backoff > MIB {
            return None;
        }
        let huge = (wanted.end - 1) / HUGE_UNITS * HUGE_UNITS..wanted.end.next_multiple_of(HUGE_UNITS);
        let may_be_huge = self.huge_backoff == 0 && HUGE_PAGES.load(Relaxed);
        if may_be_huge && in_use >= HUGE_FROM && room >= HUGE_UNITS && chunk.clean_until(huge.start) >= huge.end {
            return Some(Prefault { units: wanted.start.min(huge.start)..huge.end, huge_page: Some(HugePage::Fresh) });
        }
        // Stop at the boundary, so that the next 2 MiB can still be a huge page.
        let ahead = room.min(in_use / AHEAD_PART);
        let units = wanted.start..chunk.clean_until(wanted.end).min(wanted.end + ahead).min(huge.end);
        self.huge_backoff = self.huge_backoff.saturating_sub(units.len());
        let before = huge.start..units.start.max(huge.start);
        let is_filled = units.end == huge.end
            && chunk.free.count(before.clone()) == chunk.dirty.count(before)
            && usize::from(chunk.untouched[huge.start / HUGE_UNITS]) <= HUGE_UNITS / 64;
        let huge_page = (may_be_huge && in_use >= COLLAPSE_FROM && is_filled).then_some(HugePage::Collapsed);
        (in_use / AHEAD_PART >= wanted.len().min(8)).then_some(Prefault { units, huge_page })
    }

    /// Plans to fault in all of `wanted`, which is free.
    pub fn plan_refill(&mut self, chunk: Chunk, wanted: &Range<usize>) -> Refill {
        let mut refill = Refill { units: wanted.clone(), has_clean: 0, may_be_huge: 0 };
        for (bit, part) in parts_of(wanted.clone()) {
            let clean = part.len() - chunk.dirty.count(part);
            let may_be_huge = clean == HUGE_UNITS && self.huge_backoff == 0 && HUGE_PAGES.load(Relaxed);
            refill.has_clean |= if clean > 0 { bit } else { 0 };
            refill.may_be_huge |= if may_be_huge { bit } else { 0 };
            self.huge_backoff = self.huge_backoff.saturating_sub(clean);
        }
        refill
    }
}

/// Cuts units at the bounds of huge pages, and gives each part its bit.
fn parts_of(units: Range<usize>) -> impl Iterator<Item = (u64, Range<usize>)> {
    const { assert!(UNITS / HUGE_UNITS <= u64::BITS as usize) };
    (units.start / HUGE_UNITS..units.end.div_ceil(HUGE_UNITS))
        .map(move |huge| (1 << huge, units.start.max(huge * HUGE_UNITS)..units.end.min((huge + 1) * HUGE_UNITS)))
}

impl Refill {
    /// Returns whether a huge page was slow to get. It then asks for no other.
    pub fn carry_out(self, chunk: Chunk) -> bool {
        let mut was_slow = false;
        for (bit, units) in parts_of(self.units).filter(|(bit, _)| self.has_clean & bit != 0) {
            let huge_page = (self.may_be_huge & bit != 0 && !was_slow).then_some(HugePage::Fresh);
            was_slow |= Prefault { units, huge_page }.carry_out(chunk);
        }
        was_slow
    }
}

impl Prefault {
    /// The units for the caller to take meanwhile: room for whole runs like `wanted`. Another thread that grows the
    /// heap then starts in the rest, which would otherwise be left between the two, resident and too short for either.
    /// No piece is left wholly free, which keeps the rest mapped too.
    pub fn reserved_after(&self, wanted: &Range<usize>) -> Range<usize> {
        let end = self.units.end;
        let rest = (end - wanted.end) % wanted.len();
        wanted.end..(end - rest).max((end - 1) / PIECE * PIECE + 1)
    }

    /// Returns whether a huge page was slow to get.
    pub fn carry_out(&self, chunk: Chunk) -> bool {
        if self.huge_page != Some(HugePage::Fresh) {
            memory::populate(chunk.address(self.units.start), self.units.len() * UNIT);
        }
        let Some(huge_page) = self.huge_page else { return false };
        debug_assert!(self.units.end.is_multiple_of(HUGE_UNITS));
        let start = chunk.address(self.units.end - HUGE_UNITS);
        let began = Instant::now();
        match huge_page {
            HugePage::Fresh => memory::populate_huge(start),
            HugePage::Collapsed => memory::collapse(start),
        }
        began.elapsed() > SLOW_HUGE_PAGE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_reserved_ends_after_a_whole_run_and_in_the_last_piece() {
        for (wanted, end, reserved) in [
            (0..65, HUGE_UNITS, 65..7 * 65),
            (0..64, HUGE_UNITS, 64..HUGE_UNITS),
            (100..165, 165, 165..165),
            (100..165, PIECE + 10, 165..PIECE + 1),
        ] {
            assert_eq!(Prefault { units: wanted.start..end, huge_page: None }.reserved_after(&wanted), reserved);
        }
    }

    #[test]
    fn a_larger_heap_prefaults_more() {
        let mut chunk = Chunk::map(2 * HUGE_UNITS).unwrap();
        chunk.take(0..400);
        let plan = |mut prefaulter: Prefaulter, first: usize, mib: usize, room: usize| {
            prefaulter.plan(chunk, &(first..first + 8), mib * MIB, room).map(|plan| (plan.units, plan.huge_page))
        };
        for (first, mib, room, expected) in [
            (400, 0, 999, None),
            (400, 4, 999, Some((400..440, None))),
            (400, 4, 5, Some((400..413, None))),
            (400, 15, 999, Some((400..512, None))),
            (400, 16, 999, Some((400..512, Some(HugePage::Collapsed)))),
            (512, 23, 999, Some((512..704, None))),
            (512, 24, 999, Some((512..1024, Some(HugePage::Fresh)))),
        ] {
            assert_eq!(plan(Prefaulter::NEW, first, mib, room), expected, "{mib} MiB");
        }
        let (mut after_slow, mut after_sparse) = (Prefaulter::NEW, Prefaulter::NEW);
        after_slow.note_slow_huge_page();
        after_sparse.note_growth(17, Use::Sparse);
        assert_eq!([after_slow, after_sparse].map(|each| plan(each, 512, 24, 999)), [Some((512..712, None)), None]);
    }
}
