//! Hands out runs of units from chunks, and gives free ones back to the OS as [`Retention`] decides.
//!
//! Dirty units are reused first, lowest address first. Faulting in and discarding happen outside the
//! lock, with the units marked as taken meanwhile.

use super::chunk::{self, Chunk, HUGE_UNITS, UNIT, UNITS};
use super::prefault::{Ahead, Use};
use super::retention::{FADE_MILLIS, LITTLE, MIB, Retention};
use crate::os::lock::{ForkLock, Guard, Lock};
use crate::os::sync::AtomicU64;
use crate::os::{clock, memory};
use core::iter;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

/// A chunk is mapped in steps of at least this many units, or 1/16 of the heap.
const LEAST_STEP: usize = 64;
/// The runs that are discarded for each release of the lock.
const DISCARDS_AT_ONCE: usize = 16;
/// When this many units go back at once, and are not likely to be missed, their addresses go too.
const UNMAP_FROM: usize = 4 * MIB;

struct Pages {
    /// Oldest first.
    chunks: Option<NonNull<Chunk>>,
    chunk_count: usize,
    taken: usize,
    dirty: usize,
    /// Units that will be dirty once other threads have faulted them in.
    faulting_ahead: usize,
    /// Units in blocks that have a mapping of their own.
    mapped_apart: usize,
    /// The run that was last given back alone. It stays mapped, so that a second free of it can be named.
    last_given: Option<NonNull<u8>>,
    retention: Retention,
    ahead: Ahead,
}

// SAFETY: chunks belong to the list, not to a thread.
unsafe impl Send for Pages {}

static PAGES: Lock<Pages> = Lock::new(Pages {
    chunks: None,
    chunk_count: 0,
    taken: 0,
    dirty: 0,
    faulting_ahead: 0,
    mapped_apart: 0,
    last_given: None,
    retention: Retention::NEW,
    ahead: Ahead::NEW,
});

/// For those who take no lock: [`Retention::is_keeping`], and the time from which [`fade`] has work to do.
static IS_KEEPING: AtomicBool = AtomicBool::new(false);
static DECAY_AT: AtomicU64 = AtomicU64::new(0);

pub fn fork_lock() -> &'static dyn ForkLock {
    &PAGES
}

/// Takes `units` in a row, at most a chunk's.
pub fn take(units: usize, purpose: Use) -> Option<NonNull<u8>> {
    let mut pages = PAGES.lock();
    let (chunk, first) = pages.find(units)?;
    let (wanted, in_use) = (first..first + units, pages.taken);
    // SAFETY: listed chunks are live, and the lock is held.
    let (found, start) = unsafe { (chunk.as_ref(), chunk.as_ref().address(first)) };
    let is_resident = found.dirty_in(wanted.clone()) == units;
    let mut plan = None;
    if purpose == Use::Dense && !is_resident {
        let room = pages.retention.room_under_ceiling(in_use + pages.dirty + pages.faulting_ahead + units);
        plan = pages.ahead.plan(found, wanted.clone(), in_use, room);
    }
    let Some(plan) = plan else {
        claim(pages, chunk, wanted, purpose);
        return Some(start);
    };
    let ahead = wanted.end..plan.units.end;
    let held = wanted.end..plan.held_until;
    pages.chunk(chunk).take(held.clone());
    pages.faulting_ahead += ahead.len();
    pages.retention.note_faults(ahead.len(), clock::coarse_millis);
    claim(pages, chunk, wanted, purpose);
    let was_slow = plan.carry_out();
    let mut pages = PAGES.lock();
    pages.faulting_ahead -= ahead.len();
    pages.chunk(chunk).give_clean(held);
    pages.dirty += pages.chunk(chunk).mark_resident(ahead);
    if was_slow {
        pages.ahead.note_slow_huge_page();
    }
    Some(start)
}

/// Extends a run by `more` units, if they are free.
///
/// # Safety
/// The caller holds the `units` at `start`.
pub unsafe fn extend(start: NonNull<u8>, units: usize, more: usize) -> bool {
    let mut pages = PAGES.lock();
    let (chunk, first) = Chunk::holding(start);
    let wanted = first + units..first + units + more;
    let held = pages.chunk(chunk);
    held.refill_in_place(wanted.clone());
    let is_free = held.is_free(wanted.clone()) || (held.tail() == wanted.start && held.reach(wanted.end, wanted.end));
    if is_free {
        claim(pages, chunk, wanted, Use::Sparse);
    }
    is_free
}

fn claim(mut pages: Guard<'_, Pages>, chunk: NonNull<Chunk>, units: Range<usize>, purpose: Use) {
    let held = pages.chunk(chunk);
    let clean = units.len() - held.dirty_in(units.clone());
    if purpose == Use::Sparse {
        for huge in [units.start, units.end - 1].map(|unit| unit / HUGE_UNITS) {
            held.untouched[huge] = held.untouched[huge].saturating_add(clean.min(HUGE_UNITS) as u16);
        }
        held.untouched[units.start.div_ceil(HUGE_UNITS).min(units.end / HUGE_UNITS)..units.end / HUGE_UNITS]
            .fill(u16::MAX);
    }
    held.take(units.clone());
    pages.dirty -= units.len() - clean;
    pages.taken += units.len();
    let (in_use, dirty) = (pages.in_use(), pages.dirty);
    if pages.retention.note_take(in_use, dirty) {
        pages.ahead.note_growth(units.len(), purpose);
    }
    if clean > 0 {
        pages.retention.note_faults(clean, clock::coarse_millis);
        let keep = pages.retention.keep_after_growth(in_use, dirty);
        keep_at_most(pages, keep);
    }
}

/// Notes that the blocks with a mapping of their own grew or shrank by this many units.
pub fn note_mapped_apart(change: isize) {
    let mut pages = PAGES.lock();
    pages.mapped_apart = pages.mapped_apart.wrapping_add_signed(change);
    let (in_use, dirty) = (pages.in_use(), pages.dirty);
    pages.retention.note_take(in_use, dirty);
    if change > 0 {
        let keep = pages.retention.keep_after_growth(in_use, dirty);
        keep_at_most(pages, keep);
    }
}

/// # Safety
/// The caller holds the `units` at `start`, and does not use them again.
pub unsafe fn give(start: NonNull<u8>, units: usize) {
    let mut pages = PAGES.lock();
    if units >= MIB / 8 {
        pages.last_given = Some(start);
    }
    take_back(pages, iter::once((start, units)));
}

/// Takes several runs back at once, so that neighbours go to the OS in one call.
///
/// # Safety
/// As for [`give`], for each.
pub unsafe fn give_all(runs: impl Iterator<Item = (NonNull<u8>, usize)>) {
    take_back(PAGES.lock(), runs);
}

fn take_back(mut pages: Guard<'_, Pages>, runs: impl Iterator<Item = (NonNull<u8>, usize)>) {
    for (start, units) in runs {
        let (chunk, first) = Chunk::holding(start);
        pages.chunk(chunk).give(first..first + units);
        pages.taken -= units;
        pages.dirty += units;
        pages.retention.note_free(units, clock::coarse_millis);
    }
    let (taken, dirty) = (pages.taken, pages.dirty);
    let keep = pages.retention.keep_after_free(taken, dirty);
    keep_at_most(pages, keep);
}

/// Gives back the free units beyond `keep`, and those that the soft limit has no room for.
fn keep_at_most(mut pages: Guard<'_, Pages>, keep: Option<usize>) {
    if pages.retention.is_keeping() != is_keeping() {
        if !is_keeping() && memory::is_address_space_scarce() {
            pages.retention.forget();
        }
        IS_KEEPING.store(pages.retention.is_keeping(), Relaxed);
    }
    let under_ceiling = pages.retention.keep_under_ceiling(pages.in_use(), pages.dirty);
    if let Some(keep) = keep.into_iter().chain(under_ceiling).min() {
        purge(pages, keep);
    }
}

pub fn set_ceiling(bytes: usize) {
    let mut pages = PAGES.lock();
    pages.retention.ceiling = bytes.div_ceil(UNIT);
    keep_at_most(pages, None);
}

/// Whether memory is being kept for a loop, so that [`fade`] should be called now and then.
#[inline]
pub fn is_keeping() -> bool {
    IS_KEEPING.load(Relaxed)
}

/// Gives back what has lain unused for a while. Returns false if it was too soon to look again.
pub fn decay() -> bool {
    let now = clock::coarse_millis();
    if now < DECAY_AT.load(Relaxed) {
        return false;
    }
    let mut pages = PAGES.lock();
    DECAY_AT.store(now + FADE_MILLIS, Relaxed);
    let dirty = pages.dirty;
    let keep = pages.retention.decay(dirty, now);
    if keep == Some(LITTLE) {
        pages.retention.forget();
    }
    keep_at_most(pages, keep);
    true
}

/// Gives back all but a little of the free memory, at the program's request.
pub fn shrink() {
    let mut pages = PAGES.lock();
    if pages.dirty > 2 * LITTLE {
        pages.retention.forget();
        keep_at_most(pages, Some(LITTLE));
        // The program's next growth is no sign of a loop.
        PAGES.lock().retention.forget();
    }
}

/// Whether memory that goes back to the OS now is likely to be missed.
pub fn expects_reuse() -> bool {
    PAGES.lock().retention.expects_reuse()
}

/// Gives every free unit back to the OS, and as much address space as it can.
pub fn trim() {
    purge(PAGES.lock(), 0);
    let mut pages = PAGES.lock();
    pages.retention.forget();
    IS_KEEPING.store(false, Relaxed);
    pages.unmap_free_pieces();
    // A plan may be faulting in the start of a tail.
    if pages.faulting_ahead == 0 {
        pages.each_chunk().for_each(Chunk::drop_tail);
    }
}

/// Bytes that may be resident.
pub fn held() -> usize {
    let pages = PAGES.lock();
    (pages.in_use() + pages.dirty) * UNIT + pages.chunk_count * chunk::overhead()
}

/// Discards until at most `keep` units are dirty: whole huge pages, then long runs, then the rest.
#[cold]
fn purge(mut pages: Guard<'_, Pages>, keep: usize) {
    // Counted now, or other threads' frees could keep this one here for ever.
    let mut excess = pages.dirty.saturating_sub(keep);
    let gives_addresses = pages.retention.note_given_back(excess, clock::coarse_millis()) >= UNMAP_FROM;
    for (align, shortest) in [(HUGE_UNITS, 1), (1, MIB / 4), (1, 1)] {
        let mut is_more = true;
        while is_more && excess > 0 {
            let mut batch = [const { None }; DISCARDS_AT_ONCE];
            let taken = pages.take_dirty(&mut batch, excess, align, shortest);
            (excess, is_more) = (excess.saturating_sub(taken), batch[DISCARDS_AT_ONCE - 1].is_some());
            if taken == 0 {
                break;
            }
            drop(pages);
            // SAFETY: these units were free, and are ours until they are given back below.
            batch.iter().flatten().for_each(|&(start, units)| unsafe { memory::discard(start, units * UNIT) });
            pages = PAGES.lock();
            for (start, units) in batch.into_iter().flatten() {
                let (chunk, first) = Chunk::holding(start);
                let held = pages.chunk(chunk);
                held.give_clean(first..first + units);
                held.untouched
                    [first.div_ceil(HUGE_UNITS).min((first + units) / HUGE_UNITS)..(first + units) / HUGE_UNITS]
                    .fill(0);
            }
        }
    }
    pages.unmap_empty_chunks(usize::from(keep > 0));
    if gives_addresses && !pages.retention.expects_reuse() {
        pages.unmap_free_pieces();
    }
}

impl Pages {
    fn in_use(&self) -> usize {
        self.taken + self.mapped_apart
    }

    fn chunk(&mut self, mut chunk: NonNull<Chunk>) -> &mut Chunk {
        // SAFETY: this file passes only listed chunks, and `&mut self` stands for the lock. A chunk stays
        // listed while any of its units is taken.
        unsafe { chunk.as_mut() }
    }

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
        self.map_more(units)
    }

    /// Address space counts against `ulimit -v` and `-d`, and `mlockall` makes it resident, so a small
    /// heap maps little more than it needs.
    #[cold]
    fn map_more(&mut self, units: usize) -> Option<(NonNull<Chunk>, usize)> {
        let step = (self.taken / 16).max(LEAST_STEP);
        let refilled =
            self.each_chunk().find_map(|chunk| Some((NonNull::from(&mut *chunk), chunk.refill(units, step)?)));
        if refilled.is_some() {
            return refilled;
        }
        let ample = |end: usize| if step >= MIB { (end + step).next_multiple_of(HUGE_UNITS) } else { end + step };
        let grown = self.each_chunk().find_map(|chunk| {
            let tail = chunk.tail();
            chunk.reach(tail + units, ample(tail + units)).then(|| (NonNull::from(chunk), tail))
        });
        if grown.is_some() {
            return grown;
        }
        let new = Chunk::map(ample(units).min(UNITS)).or_else(|| Chunk::map(units))?;
        match self.each_chunk().last() {
            Some(last) => last.next = Some(new),
            None => self.chunks = Some(new),
        }
        self.chunk_count += 1;
        Some((new, 0))
    }

    /// Fills `batch` with dirty runs of about `most` units in all, and returns how many units that is.
    fn take_dirty(
        &mut self,
        batch: &mut [Option<(NonNull<u8>, usize)>],
        most: usize,
        align: usize,
        shortest: usize,
    ) -> usize {
        let (mut places, mut taken) = (batch.iter_mut().peekable(), 0);
        for chunk in self.each_chunk() {
            let mut from = 0;
            while let Some(run) = (taken < most && places.peek().is_some()).then(|| chunk.dirty_run(from)).flatten() {
                from = run.end;
                // From the top, since the lowest units are reused first.
                let end = run.end / align * align;
                let part =
                    run.start.max(end.saturating_sub((most - taken).next_multiple_of(align))).next_multiple_of(align)
                        ..end;
                if let Some(place) = places.next_if(|_| part.len() >= shortest) {
                    *place = Some((chunk.address(part.start), part.len()));
                    taken += part.len();
                    chunk.take(part);
                }
            }
        }
        self.dirty -= taken;
        taken
    }

    /// Address space that is free but mapped is lost to the rest of the program under `ulimit -v`.
    fn unmap_free_pieces(&mut self) {
        let spared = self.last_given.map(Chunk::holding);
        for chunk in self.each_chunk() {
            let unit = spared.filter(|&(holder, _)| holder == NonNull::from(&*chunk)).map(|(_, unit)| unit);
            chunk.unmap_free_pieces(unit);
        }
    }

    /// Unmaps the chunks with nothing taken or dirty, beyond the first `spare` of them.
    fn unmap_empty_chunks(&mut self, mut spare: usize) {
        let mut link = &mut self.chunks;
        while let Some(mut listed) = *link {
            // SAFETY: listed chunks are live and distinct, and `&mut self` stands for the lock.
            let chunk = unsafe { listed.as_mut() };
            let is_empty = chunk.is_unused() && chunk.dirty_run(0).is_none();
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
