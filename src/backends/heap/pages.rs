//! Hands out runs of units from chunks, and decides when free ones go back to the OS.
//!
//! Dirty units are reused first, lowest address first. Their number never exceeds an allowance, which
//! grows by each unit that had to come from the OS, up to 10 MiB plus 1/16 of what is in use, and halves
//! each time it is exceeded. So a loop that grows and drops a few MiB settles with no system calls, and
//! a big drop leaves at most 3 MiB behind.

use super::chunk::{self, Chunk, HUGE_UNITS, UNIT, UNITS};
use crate::os::lock::{ForkLock, Lock};
use crate::os::memory;
use core::iter;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const MIB: usize = (1 << 20) / UNIT;
const MIN_ALLOWANCE: usize = 3 * MIB;
const MAX_ALLOWANCE: usize = 10 * MIB;
/// From this many units in use, a barely used huge page leaves the heap within 3% of glibc's.
const HUGE_FROM: usize = 48 * MIB;
/// From this many, each 2 MiB that growth has filled becomes a huge page, which wastes nothing.
const COLLAPSE_FROM: usize = 16 * MIB;
/// A huge page that takes longer to get costs more than it saves: the kernel is compacting memory, or a
/// hypervisor has to fault it in. The heap then grows by `HUGE_PAUSE` units without them.
const SLOW_HUGE_PAGE: Duration = Duration::from_micros(1500);
const HUGE_PAUSE: usize = 32 * MIB;
/// Without huge pages, growth faults in this share of the heap ahead.
const AHEAD_DIVISOR: usize = 64;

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

struct Pages {
    /// Oldest first.
    chunks: Option<NonNull<Chunk>>,
    chunk_count: usize,
    taken: usize,
    dirty: usize,
    allowance: usize,
    /// Units still to be faulted in before huge pages are tried again.
    huge_pause: usize,
}

// SAFETY: chunks belong to the list, not to a thread.
unsafe impl Send for Pages {}

static PAGES: Lock<Pages> =
    Lock::new(Pages { chunks: None, chunk_count: 0, taken: 0, dirty: 0, allowance: 0, huge_pause: 0 });

pub fn fork_lock() -> &'static dyn ForkLock {
    &PAGES
}

/// Takes `units` in a row, at most a chunk's.
pub fn take(units: usize, purpose: Use) -> Option<NonNull<u8>> {
    let mut pages = PAGES.lock();
    let (mut chunk, first) = pages.find(units)?;
    // SAFETY: listed chunks are live, and the lock is held.
    let chunk = unsafe { chunk.as_mut() };
    let range = first..first + units;
    if purpose == Use::Dense && chunk.dirty_in(range.clone()) < units {
        pages.fault_ahead(chunk, range.clone());
    }
    pages.claim(chunk, range);
    Some(chunk.address(first))
}

/// Extends a run by `more` units, if they are free.
///
/// # Safety
/// The caller holds the `units` at `start`.
pub unsafe fn extend(start: NonNull<u8>, units: usize, more: usize) -> bool {
    let mut pages = PAGES.lock();
    let (mut chunk, first) = Chunk::holding(start);
    // SAFETY: a chunk lives while any unit is taken, and the lock is held.
    let chunk = unsafe { chunk.as_mut() };
    let range = first + units..first + units + more;
    let is_free = chunk.is_free(range.clone());
    if is_free {
        pages.claim(chunk, range);
    }
    is_free
}

/// # Safety
/// The caller holds the `units` at `start`, and does not use them again.
pub unsafe fn give(start: NonNull<u8>, units: usize) {
    let mut pages = PAGES.lock();
    let (mut chunk, first) = Chunk::holding(start);
    // SAFETY: a chunk lives while any unit is taken, and the lock is held.
    unsafe { chunk.as_mut() }.give(first..first + units);
    pages.taken -= units;
    pages.dirty += units;
    pages.allowance = pages.allowance.clamp(MIN_ALLOWANCE, MAX_ALLOWANCE + pages.taken / 16);
    if pages.dirty > pages.allowance {
        pages.allowance = MIN_ALLOWANCE.max(pages.allowance / 2);
        let keep = pages.allowance / 2;
        pages.purge(keep);
    }
}

/// Gives every free unit back to the OS.
pub fn trim() {
    let mut pages = PAGES.lock();
    pages.allowance = MIN_ALLOWANCE;
    pages.purge(0);
}

/// Bytes that may be resident.
pub fn held() -> usize {
    let pages = PAGES.lock();
    (pages.taken + pages.dirty) * UNIT + pages.chunk_count * chunk::overhead()
}

impl Pages {
    fn each_chunk(&mut self) -> impl Iterator<Item = &mut Chunk> {
        let mut next = self.chunks;
        iter::from_fn(move || {
            // SAFETY: listed chunks are live and distinct, and `&mut self` stands for the lock.
            let chunk = unsafe { next?.as_mut() };
            next = chunk.next;
            Some(chunk)
        })
    }

    fn find(&mut self, units: usize) -> Option<(NonNull<Chunk>, usize)> {
        let searches = [Chunk::find_dirty, Chunk::find_free];
        for search in &searches[usize::from(self.dirty < units)..] {
            let found = self.each_chunk().find_map(|chunk| search(chunk, units).map(|at| (NonNull::from(chunk), at)));
            if found.is_some() {
                return found;
            }
        }
        let new = Chunk::map()?;
        match self.each_chunk().last() {
            Some(last) => last.next = Some(new),
            None => self.chunks = Some(new),
        }
        self.chunk_count += 1;
        Some((new, 0))
    }

    fn claim(&mut self, chunk: &mut Chunk, units: Range<usize>) {
        let dirty = chunk.dirty_in(units.clone());
        self.dirty -= dirty;
        self.taken += units.len();
        self.allowance = self.allowance.max(MIN_ALLOWANCE) + units.len() - dirty;
        chunk.take(units);
    }

    /// Faults in `wanted`, which is free but not all resident, and some clean units after it.
    fn fault_ahead(&mut self, chunk: &mut Chunk, wanted: Range<usize>) {
        let huge = (wanted.end - 1) / HUGE_UNITS * HUGE_UNITS..wanted.end.next_multiple_of(HUGE_UNITS);
        let use_huge = self.huge_pause == 0 && HUGE_PAGES.load(Relaxed);
        let ahead = self.taken / AHEAD_DIVISOR;
        let faulted = if use_huge && self.taken >= HUGE_FROM && chunk.clean_until(huge.start) >= huge.end {
            self.get_huge_page(memory::populate_huge, chunk.address(huge.start));
            huge
        } else if ahead >= wanted.len() {
            // Stop at the boundary, so that the next 2 MiB can still be a huge page.
            let faulted = wanted.start..chunk.clean_until(wanted.end).min(wanted.end + ahead).min(huge.end);
            memory::populate(chunk.address(faulted.start), faulted.len() * UNIT);
            self.huge_pause = self.huge_pause.saturating_sub(faulted.len());
            if use_huge && self.taken >= COLLAPSE_FROM && faulted.end == huge.end {
                self.get_huge_page(memory::collapse_if_resident, chunk.address(huge.start));
            }
            faulted
        } else {
            return;
        };
        let new = faulted.len() - chunk.dirty_in(faulted.clone());
        self.dirty += new;
        self.allowance = self.allowance.max(MIN_ALLOWANCE) + new;
        chunk.give(faulted);
    }

    fn get_huge_page(&mut self, get: fn(NonNull<u8>), start: NonNull<u8>) {
        let began = Instant::now();
        get(start);
        if began.elapsed() > SLOW_HUGE_PAGE {
            self.huge_pause = HUGE_PAUSE;
        }
    }

    /// Purges until at most `keep` units are dirty: whole huge pages, then long runs, then the rest.
    #[cold]
    fn purge(&mut self, keep: usize) {
        let mut dirty = self.dirty;
        for (align, shortest) in [(HUGE_UNITS, 1), (1, MIB / 4), (1, 1)] {
            for chunk in self.each_chunk() {
                let mut from = 0;
                while let Some(run) = chunk.dirty_run(from).filter(|_| dirty > keep) {
                    from = run.end;
                    let part = run.start.next_multiple_of(align)..run.end / align * align;
                    if part.len() >= shortest {
                        dirty -= part.len();
                        chunk.purge(part);
                    }
                }
            }
        }
        self.dirty = dirty;
        self.unmap_empty_chunks(usize::from(keep > 0));
    }

    /// Unmaps the chunks with nothing taken or dirty, beyond the first `spare` of them.
    fn unmap_empty_chunks(&mut self, mut spare: usize) {
        let mut link = &mut self.chunks;
        while let Some(mut listed) = *link {
            // SAFETY: listed chunks are live and distinct, and `&mut self` stands for the lock.
            let chunk = unsafe { listed.as_mut() };
            let is_empty = chunk.clean_until(0) == UNITS;
            if is_empty && spare == 0 {
                *link = chunk.next;
                self.chunk_count -= 1;
                // SAFETY: empty, and just unlisted.
                unsafe { Chunk::unmap(listed) };
            } else {
                spare -= usize::from(is_empty);
                link = &mut chunk.next;
            }
        }
    }
}
