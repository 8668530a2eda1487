//! Arenas: the spans that threads cut their blocks from, each arena under its own lock.
//!
//! A thread allocates from one arena and frees each block to the arena it came from, so no memory waits for an idle
//! thread to collect it. A freed block is coalesced with the gaps beside it, which any class may then use. A span is
//! freed as soon as it is all one gap.

use super::block::{Block, FreeList, PREFIX};
use super::classes::{self, Class};
use super::gaps::Gaps;
use super::span::{GRANULE, Gap, Span};
use crate::os::lock::{ForkLock, Guard, Lock};
use crate::os::thread;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const MAX_ARENAS: usize = 64;
/// With more than this in gaps, an arena has memory that should be used before the heap grows.
const AMPLE_GAPS: usize = 512 << 10;

/// Blocks of one class that are out of the arena now, live or cached, and the most that ever were.
#[derive(Clone, Copy)]
struct BlockCount {
    out: usize,
    peak: usize,
}

struct ArenaState {
    gaps: Gaps,
    counts: [BlockCount; classes::COUNT],
}

struct Arena {
    state: Lock<ArenaState>,
    threads: AtomicUsize,
}

/// All zeros, with the table last, so that an arena is not resident until it is used.
#[repr(C)]
struct Arenas {
    /// Guards the choice of arenas, and holds how many there may be once that is known.
    limit: Lock<usize>,
    /// The highest index that was ever handed to a thread.
    last_used: AtomicUsize,
    all: [Arena; MAX_ARENAS],
}

static ARENAS: Arenas = {
    const UNUSED: ArenaState = ArenaState { gaps: Gaps::EMPTY, counts: [BlockCount { out: 0, peak: 0 }; _] };
    let all = [const { Arena { state: Lock::new(UNUSED), threads: AtomicUsize::new(0) } }; _];
    Arenas { limit: Lock::new(0), last_used: AtomicUsize::new(0), all }
};

fn used() -> &'static [Arena] {
    &ARENAS.all[..=ARENAS.last_used.load(Relaxed)]
}

#[inline]
fn lock(arena: u8) -> Guard<'static, ArenaState> {
    debug_assert!(usize::from(arena) < used().len(), "`fork` would not lock this arena");
    ARENAS.all[usize::from(arena)].state.lock()
}

/// Keeps the set of [`fork_locks`] from growing, so it is held first and released last.
pub fn membership_lock() -> &'static dyn ForkLock {
    &ARENAS.limit
}

/// Unused arenas are left out, because locking them would make their memory resident.
pub fn fork_locks() -> impl Iterator<Item = &'static dyn ForkLock> {
    used().iter().map(|arena| &arena.state as &dyn ForkLock)
}

/// The arena with the fewest threads. More arenas than twice the cores would only cost memory.
pub fn join() -> u8 {
    let mut limit = ARENAS.limit.lock();
    if *limit == 0 {
        *limit = (2 * thread::cores()).min(MAX_ARENAS);
    }
    let threads = |&index: &usize| ARENAS.all[index].threads.load(Relaxed);
    // Stopping at the first idle arena leaves the later ones untouched.
    let index = (0..*limit).find(|index| threads(index) == 0).or_else(|| (0..*limit).min_by_key(threads)).unwrap_or(0);
    ARENAS.all[index].threads.fetch_add(1, Relaxed);
    ARENAS.last_used.fetch_max(index, Relaxed);
    index as u8
}

pub fn leave(arena: u8) {
    ARENAS.all[usize::from(arena)].threads.fetch_sub(1, Relaxed);
}

/// Blocks of a class that are out now, and the sum of the arenas' peaks.
pub fn blocks_out(class: Class) -> (usize, usize) {
    let counts = used().iter().map(|arena| arena.state.lock().counts[class.index()]);
    counts.fold((0, 0), |(out, peak), count| (out + count.out, peak + count.peak))
}

/// Whether the arena has much memory in gaps, and one of them holds a block of this class.
pub fn has_ample_gaps(arena: u8, class: Class) -> bool {
    let gaps = &lock(arena).gaps;
    gaps.granules > AMPLE_GAPS / GRANULE && gaps.find(class.stride() / GRANULE).is_some()
}

/// Moves up to `wanted` blocks into `list` and returns how many; 0 if the OS has no memory.
pub fn allocate_batch(arena: u8, class: Class, wanted: usize, list: &mut FreeList) -> usize {
    let ArenaState { gaps, counts } = &mut *lock(arena);
    let count = &mut counts[class.index()];
    let granules = class.stride() / GRANULE;
    let mut taken = 0;
    while taken < wanted {
        let gap = match gaps.find(granules) {
            Some(gap) => {
                gaps.remove(gap.span(), gap);
                Some(gap)
            }
            None if taken == 0 => Span::create(class, count.out, arena),
            None => None,
        };
        let Some(gap) = gap else { break };
        debug_assert!(gap.granules >= granules && gap.span().arena() == arena);
        let blocks = (wanted - taken).min(gap.granules / granules);
        // The last first, so that they are handed out in the order that the processor reads ahead in.
        for index in (0..blocks).rev() {
            // SAFETY: the gap holds that many whole strides.
            let block = unsafe { Block::within(gap.start, index * class.stride() + PREFIX) };
            block.set_size(class.size());
            block.mark_freed();
            // SAFETY: nobody else has it.
            unsafe { list.push(block) };
        }
        taken += blocks;
        if let Some(rest) = gap.after(blocks * granules) {
            gaps.insert(rest.span(), rest);
        }
    }
    count.out += taken;
    count.peak = count.peak.max(count.out);
    taken
}

/// Frees blocks to their spans, and returns the bytes of the spans that this freed.
///
/// # Safety
/// They are of this class and marked as freed, and the caller gives them up.
pub unsafe fn free_batch(class: Class, blocks: impl Iterator<Item = Block>) -> usize {
    let mut released = 0;
    let mut locked: Option<(u8, Guard<'_, ArenaState>)> = None;
    for block in blocks {
        // SAFETY: the block is out, so its span is live.
        let span = unsafe { Span::holding(block.start()) };
        // One arena's lock at a time.
        locked.take_if(|(arena, _)| *arena != span.arena());
        let (_, state) = locked.get_or_insert_with(|| (span.arena(), lock(span.arena())));
        state.counts[class.index()].out -= 1;
        let mut gap = Gap { start: block.before(PREFIX), granules: class.stride() / GRANULE };
        for neighbour in span.neighbours(gap).into_iter().flatten() {
            state.gaps.remove(span, neighbour);
            gap = Gap { start: gap.start.min(neighbour.start), granules: gap.granules + neighbour.granules };
        }
        if span.is_all(gap) {
            // SAFETY: no block is left in it, and its gaps just left their lists.
            released += unsafe { span.destroy() };
        } else {
            state.gaps.insert(span, gap);
        }
    }
    released
}

/// One block straight from an arena, for a thread that has no cache.
pub fn allocate_uncached(class: Class) -> Option<Block> {
    let mut one = FreeList::EMPTY;
    allocate_batch(0, class, 1, &mut one);
    one.pop().map(|block| class.revive(block, class.size()))
}

/// # Safety
/// The block is live and of that class, and the caller gives it up.
pub unsafe fn free_uncached(class: Class, block: Block) {
    class.retire(block);
    // SAFETY: the caller's promise, and it was just marked.
    unsafe { free_batch(class, [block].into_iter()) };
}
