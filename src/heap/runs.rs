//! Allocates runs of units from chunks, as tcmalloc's page heap does, and purges free ones as [`Retention`] decides.
//!
//! Dirty units are reused first, lowest address first. Prefaulting and purging happen outside the lock, with the units
//! marked as taken meanwhile. Sizes here are in units, unless they are called bytes.

use super::chunk::{self, Chunk, HUGE_UNITS, UNIT, UNITS};
use super::prefault::{Prefaulter, Use};
use super::retention::{DECAY_MILLIS, LITTLE, MIB, Retention};
use crate::os::lock::{ForkLock, Guard, Lock};
use crate::os::sync::AtomicU64;
use crate::os::{clock, memory};
use crate::util::list::List;
use core::iter;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A chunk is mapped in steps of at least this many units, or 1/16 of the heap.
const LEAST_STEP: usize = 64;
/// The runs that are purged for each release of the lock.
const PURGE_BATCH: usize = 16;
/// When this many units are purged at once, and are not likely to be missed, they are unmapped too.
const UNMAP_FROM: usize = 4 * MIB;

struct RunState {
    /// Oldest first.
    chunks: List<Chunk>,
    /// Units in allocated runs.
    allocated: usize,
    dirty: usize,
    /// Units that will be dirty once other threads have prefaulted them.
    prefaulting: usize,
    /// Units in blocks that have a mapping of their own.
    direct_mapped: usize,
    /// The long run that was last freed alone. It stays mapped, so that a second free of it can be detected.
    last_freed: Option<NonNull<u8>>,
    retention: Retention,
    prefaulter: Prefaulter,
}

// SAFETY: chunks belong to the list, not to a thread.
unsafe impl Send for RunState {}

/// The lock fills whole cache lines, so the rest, which is seldom written and is read without it, has its own.
struct Runs {
    state: Lock<RunState>,
    /// A copy of [`Retention::is_keeping`].
    is_keeping: AtomicBool,
    /// The time from which [`decay`] has work to do.
    decay_at: AtomicU64,
    allows_huge_pages: AtomicBool,
}

static RUNS: Runs = Runs {
    state: Lock::new(RunState {
        chunks: List::EMPTY,
        allocated: 0,
        dirty: 0,
        prefaulting: 0,
        direct_mapped: 0,
        last_freed: None,
        retention: Retention::NEW,
        prefaulter: Prefaulter::NEW,
    }),
    is_keeping: AtomicBool::new(false),
    decay_at: AtomicU64::new(0),
    allows_huge_pages: AtomicBool::new(true),
};

/// Whether big heaps may use huge pages.
pub const HUGE_PAGES: &AtomicBool = &RUNS.allows_huge_pages;

pub fn fork_lock() -> &'static dyn ForkLock {
    &RUNS.state
}

pub fn allocate_run(units: usize, expected: Use) -> Option<NonNull<u8>> {
    debug_assert!((1..=UNITS).contains(&units));
    let mut state = RUNS.state.lock();
    let (mut chunk, first) = state.find(units)?;
    let wanted = first..first + units;
    if expected == Use::Repeated {
        return Some(take_repeated(state, chunk, wanted));
    }
    let mut prefault = None;
    if expected == Use::Dense && chunk.dirty.count(wanted.clone()) < units {
        let in_use = state.allocated;
        let room = state.retention.room_under_limit(in_use + state.dirty + state.prefaulting + units);
        prefault = state.prefaulter.plan(chunk, &wanted, in_use, room);
    }
    let Some(prefault) = prefault else {
        take(state, chunk, wanted, expected);
        return Some(chunk.address(first));
    };
    let ahead = wanted.end..prefault.units.end;
    let reserved = prefault.reserved_after(&wanted);
    chunk.take(reserved.clone());
    state.prefaulting += ahead.len();
    state.retention.note_faults(ahead.len(), clock::coarse_millis);
    take(state, chunk, wanted, expected);
    let was_slow = prefault.carry_out(chunk);
    let mut state = RUNS.state.lock();
    state.prefaulting -= ahead.len();
    chunk.free_clean(reserved);
    state.dirty += chunk.mark_resident(ahead);
    if was_slow {
        state.prefaulter.note_slow_huge_page();
    }
    Some(chunk.address(first))
}

/// Takes a long run, and faults it in if its memory has only just been purged. So a wrong guess that it will be filled
/// makes no more resident than the heap held a moment ago.
fn take_repeated(mut state: Guard<'_, RunState>, chunk: Chunk, wanted: Range<usize>) -> NonNull<u8> {
    let clean = wanted.len() - chunk.dirty.count(wanted.clone());
    let is_missed = state.retention.has_just_purged(clean, clock::coarse_millis);
    let refill = is_missed.then(|| state.prefaulter.plan_refill(chunk, &wanted));
    take(state, chunk, wanted.clone(), if is_missed { Use::Dense } else { Use::Sparse });
    if refill.is_some_and(|refill| refill.carry_out(chunk)) {
        RUNS.state.lock().prefaulter.note_slow_huge_page();
    }
    chunk.address(wanted.start)
}

/// Extends a run by `more` units, if they are free.
///
/// # Safety
/// The caller holds the `units` at `start`.
pub unsafe fn extend_run(start: NonNull<u8>, units: usize, more: usize) -> bool {
    let state = RUNS.state.lock();
    // SAFETY: the run keeps its chunk live.
    let (mut chunk, run) = unsafe { chunk::locate(start, units) };
    let wanted = run.end..run.end + more;
    let is_free = chunk.make_free(wanted.clone());
    if is_free {
        take(state, chunk, wanted, Use::Sparse);
    }
    is_free
}

fn take(mut state: Guard<'_, RunState>, mut chunk: Chunk, units: Range<usize>, expected: Use) {
    let clean = units.len() - chunk.dirty.count(units.clone());
    if expected == Use::Sparse {
        chunk.note_untouched(&units, clean);
    }
    chunk.take(units.clone());
    state.dirty -= units.len() - clean;
    state.allocated += units.len();
    let (in_use, dirty) = (state.in_use(), state.dirty);
    if state.retention.note_use(in_use, dirty) {
        state.prefaulter.note_growth(units.len(), expected);
    }
    if clean > 0 {
        state.retention.note_faults(clean, clock::coarse_millis);
        let keep = state.retention.keep_after_growth(in_use, dirty);
        keep_at_most(state, keep);
    }
}

/// Notes that a block's own mapping changed its length. Either is 0 for no mapping.
pub fn note_direct_mapping(old_bytes: usize, bytes: usize) {
    let mut state = RUNS.state.lock();
    state.direct_mapped = state.direct_mapped + bytes / UNIT - old_bytes / UNIT;
    let (in_use, dirty) = (state.in_use(), state.dirty);
    state.retention.note_use(in_use, dirty);
    if bytes > old_bytes {
        let keep = state.retention.keep_after_growth(in_use, dirty);
        keep_at_most(state, keep);
    }
}

/// # Safety
/// The caller holds the `units` at `start`, and does not use them again.
pub unsafe fn free_run(start: NonNull<u8>, units: usize) {
    let mut state = RUNS.state.lock();
    if units >= MIB / 8 {
        state.last_freed = Some(start);
    }
    free_locked(state, iter::once((start, units)));
}

/// Frees several runs at once, so that neighbours are purged in one call.
///
/// # Safety
/// As for [`free_run`], for each.
pub unsafe fn free_runs(runs: impl Iterator<Item = (NonNull<u8>, usize)>) {
    free_locked(RUNS.state.lock(), runs);
}

fn free_locked(mut state: Guard<'_, RunState>, runs: impl Iterator<Item = (NonNull<u8>, usize)>) {
    for (start, units) in runs {
        debug_assert!(start.addr().get().is_multiple_of(UNIT));
        // SAFETY: both callers were promised allocated runs, which keep their chunks live.
        let (mut chunk, run) = unsafe { chunk::locate(start, units) };
        chunk.free_dirty(run);
        state.allocated -= units;
        state.dirty += units;
        state.retention.note_free(units, clock::coarse_millis);
    }
    let (allocated, dirty) = (state.allocated, state.dirty);
    let keep = state.retention.keep_after_free(allocated, dirty);
    keep_at_most(state, keep);
}

/// Purges the dirty units beyond `keep`, and those that the soft limit has no room for.
fn keep_at_most(mut state: Guard<'_, RunState>, keep: Option<usize>) {
    if state.retention.is_keeping() != is_keeping() {
        if !is_keeping() && memory::is_address_space_scarce() {
            state.retention.forget();
        }
        RUNS.is_keeping.store(state.retention.is_keeping(), Relaxed);
    }
    let under_limit = state.retention.keep_under_limit(state.in_use(), state.dirty);
    if let Some(keep) = keep.into_iter().chain(under_limit).min() {
        purge(state, keep);
    }
}

pub fn set_soft_limit(bytes: usize) {
    let mut state = RUNS.state.lock();
    state.retention.soft_limit = bytes.div_ceil(UNIT);
    keep_at_most(state, None);
}

/// Whether memory is being kept for a loop, so that [`decay`] should be called now and then.
#[inline]
pub fn is_keeping() -> bool {
    RUNS.is_keeping.load(Relaxed)
}

/// Purges what has lain unused for a while. Returns false if it was too soon to look again.
pub fn decay() -> bool {
    let now = clock::coarse_millis();
    if now < RUNS.decay_at.load(Relaxed) {
        return false;
    }
    let mut state = RUNS.state.lock();
    RUNS.decay_at.store(now + DECAY_MILLIS, Relaxed);
    let dirty = state.dirty;
    let keep = state.retention.decay(dirty, now);
    if keep == Some(LITTLE) {
        state.retention.forget();
    }
    keep_at_most(state, keep);
    true
}

/// Purges all but a little, at the program's request.
pub fn shrink() {
    let mut state = RUNS.state.lock();
    if state.dirty > 2 * LITTLE {
        state.retention.forget();
        keep_at_most(state, Some(LITTLE));
        // The program's next growth is no sign of a loop.
        RUNS.state.lock().retention.forget();
    }
}

/// Purges what is kept of this many bytes, even if a loop will miss it.
pub fn give_back(bytes: usize) {
    let mut state = RUNS.state.lock();
    let dirty = state.dirty;
    let keep = state.retention.keep_without(bytes / UNIT, dirty);
    keep_at_most(state, keep);
}

/// Whether memory that is purged now is likely to be missed.
pub fn expects_reuse() -> bool {
    RUNS.state.lock().retention.expects_reuse()
}

/// Purges every dirty unit, and unmaps as much as it can.
pub fn trim() {
    purge(RUNS.state.lock(), 0);
    let mut state = RUNS.state.lock();
    state.retention.forget();
    RUNS.is_keeping.store(false, Relaxed);
    state.unmap_clean_pieces();
    // Another thread may be prefaulting the start of a tail.
    if state.prefaulting == 0 {
        state.chunks.iter().for_each(|mut chunk| chunk.unmap_tail());
    }
}

/// Bytes that may be resident.
pub fn held() -> usize {
    let state = RUNS.state.lock();
    (state.in_use() + state.dirty) * UNIT + state.chunks.len() * chunk::overhead()
}

/// Gives dirty units back to the OS until at most `keep` are left: whole huge pages, then long runs, then the rest.
#[cold]
fn purge(mut state: Guard<'_, RunState>, keep: usize) {
    debug_assert!(state.dirty == state.chunks.iter().map(|chunk| chunk.dirty.count(0..UNITS)).sum());
    // Counted now, or other threads' frees could keep this one here for ever.
    let mut excess = state.dirty.saturating_sub(keep);
    let is_large = state.retention.note_purge(excess, clock::coarse_millis()) >= UNMAP_FROM;
    for (align, shortest) in [(HUGE_UNITS, 1), (1, MIB / 4), (1, 1)] {
        while excess > 0 {
            let batch = state.take_dirty(excess, align, shortest);
            if batch[0].is_none() {
                break;
            }
            drop(state);
            for (chunk, run) in batch.iter().flatten() {
                // SAFETY: these units were free, and are ours until they are freed again below.
                unsafe { memory::discard(chunk.address(run.start), run.len() * UNIT) };
            }
            state = RUNS.state.lock();
            for (mut chunk, run) in batch.iter().flatten().cloned() {
                excess = excess.saturating_sub(run.len());
                chunk.free_purged(run);
            }
            if batch[PURGE_BATCH - 1].is_none() {
                break;
            }
        }
    }
    let spare_chunks = usize::from(keep > 0);
    for chunk in state.chunks.iter().filter(Chunk::is_empty).skip(spare_chunks) {
        state.chunks.remove(chunk);
        // SAFETY: empty, and just unlisted.
        unsafe { chunk.unmap() };
    }
    if is_large && !state.retention.expects_reuse() {
        state.unmap_clean_pieces();
    }
}

impl RunState {
    fn in_use(&self) -> usize {
        self.allocated + self.direct_mapped
    }

    /// The oldest chunk in which `find` finds a unit, and that unit.
    fn search(&mut self, find: impl Fn(&mut Chunk) -> Option<usize>) -> Option<(Chunk, usize)> {
        self.chunks.iter().find_map(|mut chunk| Some((chunk, find(&mut chunk)?)))
    }

    /// The start of so many free units in a row.
    fn find(&mut self, units: usize) -> Option<(Chunk, usize)> {
        let dirty = if self.dirty >= units { self.search(|chunk| chunk.dirty.find(units)) } else { None };
        dirty.or_else(|| self.search(|chunk| chunk.free.find(units))).or_else(|| self.map_more(units))
    }

    /// Address space counts against `ulimit -v` and `-d`, and `mlockall` makes it resident, so a small
    /// heap maps little more than it needs.
    #[cold]
    fn map_more(&mut self, units: usize) -> Option<(Chunk, usize)> {
        let step = (self.allocated / 16).max(LEAST_STEP);
        let ample = |end: usize| if step >= MIB { (end + step).next_multiple_of(HUGE_UNITS) } else { end + step };
        let grow = |chunk: &mut Chunk| {
            let tail = chunk.tail();
            chunk.grow(tail + units, ample(tail + units)).then_some(tail)
        };
        let found = self.search(|chunk| chunk.find_in_holes(units, step)).or_else(|| self.search(grow));
        if found.is_some() {
            return found;
        }
        let new = Chunk::map(ample(units)).or_else(|| Chunk::map(units))?;
        self.chunks.push_last(new);
        Some((new, 0))
    }

    /// Takes dirty runs of about `most` units in all.
    fn take_dirty(
        &mut self,
        most: usize,
        align: usize,
        shortest: usize,
    ) -> [Option<(Chunk, Range<usize>)>; PURGE_BATCH] {
        let mut batch = [const { None }; _];
        let (mut runs, mut taken) = (0, 0);
        for mut chunk in self.chunks.iter() {
            let mut from = 0;
            while taken < most && runs < PURGE_BATCH {
                let Some(run) = chunk.dirty.first_run(from..UNITS) else { break };
                from = run.end;
                let top = top_of(run, most - taken, align);
                if top.len() >= shortest {
                    chunk.take(top.clone());
                    taken += top.len();
                    batch[runs] = Some((chunk, top));
                    runs += 1;
                }
            }
        }
        self.dirty -= taken;
        batch
    }

    /// Address space that is free but mapped is lost to the rest of the program under `ulimit -v`.
    fn unmap_clean_pieces(&mut self) {
        self.chunks.iter().for_each(|mut chunk| chunk.unmap_clean_pieces(self.last_freed));
    }
}

/// About `most` units of a run, with both ends aligned. They are its last, since the lowest units are reused first.
fn top_of(run: Range<usize>, most: usize, align: usize) -> Range<usize> {
    let end = run.end / align * align;
    run.start.max(end.saturating_sub(most.next_multiple_of(align))).next_multiple_of(align)..end
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_purge_takes_the_aligned_top_of_a_run() {
        for (run, most, align, top) in [
            (10..100, 30, 1, 70..100),
            (10..100, 500, 1, 10..100),
            (10..1600, 1, 512, 1024..1536),
            (10..1600, 5000, 512, 512..1536),
            (10..600, 5000, 512, 512..512),
        ] {
            assert_eq!(top_of(run, most, align), top);
        }
    }
}
