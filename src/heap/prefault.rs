//! Faults memory in ahead of a heap that is growing, where that wastes little. Sizes here are in units.

use super::chunk::{Chunk, HUGE_UNITS, PIECE, UNIT};
use super::retention::MIB;
use crate::os::memory;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// From this many units in use, a barely used huge page is a small part of the heap.
const HUGE_FROM: usize = 24 * MIB;
/// From this many, each 2 MiB that growth has filled becomes a huge page, which wastes nothing.
const COLLAPSE_FROM: usize = 16 * MIB;
/// A huge page that takes longer to get costs more than it saves: the kernel is compacting memory, or a
/// hypervisor has to fault it in. The heap then grows by `HUGE_PAUSE` units without them.
const SLOW_HUGE_PAGE: Duration = Duration::from_micros(1500);
const HUGE_PAUSE: usize = 32 * MIB;
/// Without huge pages, growth faults in this share of the heap ahead.
const SHARE_AHEAD: usize = 32;
/// Nothing is faulted in ahead while more than this share of growth may never be touched.
const SHARE_SPARSE: usize = 16;

/// Whether big heaps may use huge pages.
pub static HUGE_PAGES: AtomicBool = AtomicBool::new(true);

/// What the taker will do with the units.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    /// Fill them soon, so faulting ahead pays.
    Dense,
    /// Perhaps never touch them.
    Sparse,
}

pub struct Ahead {
    /// The dense growth that has to come before sparse growth is rare again.
    doubt: usize,
    /// Units still to be faulted in before huge pages are tried again.
    huge_pause: usize,
}

/// System calls to make once the page lock is released.
pub struct Plan {
    pub units: Range<usize>,
    /// The caller holds the units below this meanwhile, which keeps the rest mapped too.
    pub held_until: usize,
    start: NonNull<u8>,
    as_huge_page: bool,
    /// A huge page's worth that these units complete.
    collapse: Option<NonNull<u8>>,
}

impl Ahead {
    pub const NEW: Self = Self { doubt: 0, huge_pause: 0 };

    pub fn note_growth(&mut self, units: usize, purpose: Use) {
        self.doubt = match purpose {
            Use::Dense => self.doubt.saturating_sub(units),
            Use::Sparse => (self.doubt + units * SHARE_SPARSE).min(4 * MIB),
        };
    }

    /// Plans to fault in `wanted`, which is free but not all resident, and at most `room` clean units after it.
    pub fn plan(&mut self, chunk: &Chunk, wanted: Range<usize>, in_use: usize, room: usize) -> Option<Plan> {
        if self.doubt > MIB {
            return None;
        }
        let huge = (wanted.end - 1) / HUGE_UNITS * HUGE_UNITS..wanted.end.next_multiple_of(HUGE_UNITS);
        let may_be_huge = self.huge_pause == 0 && HUGE_PAGES.load(Relaxed);
        if may_be_huge && in_use >= HUGE_FROM && room >= HUGE_UNITS && chunk.clean_until(huge.start) >= huge.end {
            let start = chunk.address(huge.start);
            return Some(Plan {
                units: wanted.start.min(huge.start)..huge.end,
                held_until: held_until(&wanted, huge.end),
                start,
                as_huge_page: true,
                collapse: None,
            });
        }
        // Stop at the boundary, so that the next 2 MiB can still be a huge page.
        let ahead = room.min(in_use / SHARE_AHEAD);
        let units = wanted.start..chunk.clean_until(wanted.end).min(wanted.end + ahead).min(huge.end);
        self.huge_pause = self.huge_pause.saturating_sub(units.len());
        let is_filled = units.end == huge.end
            && chunk.is_filled(huge.start..units.start.max(huge.start))
            && usize::from(chunk.untouched[huge.start / HUGE_UNITS]) <= HUGE_UNITS / 64;
        let collapse = (may_be_huge && in_use >= COLLAPSE_FROM && is_filled).then(|| chunk.address(huge.start));
        (in_use / SHARE_AHEAD >= wanted.len().min(8)).then(|| Plan {
            start: chunk.address(units.start),
            held_until: held_until(&wanted, units.end),
            units,
            as_huge_page: false,
            collapse,
        })
    }

    pub fn note_slow_huge_page(&mut self) {
        self.huge_pause = HUGE_PAUSE;
    }
}

/// Holds room for whole runs like `wanted`. Another thread that grows the heap then starts in the rest, which would
/// otherwise be left between the two, resident and too short for either. No piece is left wholly free.
fn held_until(wanted: &Range<usize>, end: usize) -> usize {
    let rest = (end - wanted.end) % wanted.len();
    (end - rest).max((end - 1) / PIECE * PIECE + 1)
}

impl Plan {
    /// Returns whether a huge page was slow to get.
    pub fn carry_out(&self) -> bool {
        let is_slow = |get: fn(NonNull<u8>), start: NonNull<u8>| {
            let began = Instant::now();
            get(start);
            began.elapsed() > SLOW_HUGE_PAGE
        };
        if self.as_huge_page {
            return is_slow(memory::populate_huge, self.start);
        }
        memory::populate(self.start, self.units.len() * UNIT);
        self.collapse.is_some_and(|start| is_slow(memory::collapse, start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_held_ends_after_a_whole_run_and_in_the_last_piece() {
        assert_eq!(held_until(&(0..65), HUGE_UNITS), 7 * 65);
        assert_eq!(held_until(&(0..64), HUGE_UNITS), HUGE_UNITS);
        assert_eq!(held_until(&(100..165), 165), 165);
        assert_eq!(held_until(&(100..165), PIECE + 10), PIECE + 1);
    }
}
