//! Arenas: the spans that threads cut their blocks from, each arena under its own lock.
//!
//! A thread takes from one arena and gives each block back to the arena it came from, so no memory
//! waits for an idle thread to collect it. A block that comes back joins the gaps beside it, which any
//! class may then use. A span goes back to the pages as soon as it is all one gap.

use super::classes::{self, Class};
use super::free_list::FreeList;
use super::gaps::Gaps;
use super::prefault::Use;
use super::span::{GRANULE, Gap, Span};
use crate::heap::block::{Block, PREFIX};
use crate::os::lock::{ForkLock, Guard, Lock};
use crate::os::thread;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

const MAX_ARENAS: usize = 64;
/// With more than this in gaps, an arena has memory that should be used before the heap grows.
const AMPLE_GAPS: usize = 512 << 10;

/// Blocks of one class that are out now, and the most that ever were.
#[derive(Clone, Copy)]
struct Tally {
    out: usize,
    peak: usize,
}

struct Stock {
    gaps: Gaps,
    tallies: [Tally; classes::COUNT],
}

#[repr(align(64))]
struct Arena {
    stock: Lock<Stock>,
    threads: AtomicUsize,
}

static ARENAS: [Arena; MAX_ARENAS] = [const {
    let stock = Stock { gaps: Gaps::EMPTY, tallies: [Tally { out: 0, peak: 0 }; _] };
    Arena { stock: Lock::new(stock), threads: AtomicUsize::new(0) }
}; _];

/// How many arenas were ever handed to a thread, less one.
static LAST_USED: AtomicUsize = AtomicUsize::new(0);
/// Guards the choice of arenas, and holds how many there may be once that is known.
static LIMIT: Lock<usize> = Lock::new(0);

fn used() -> &'static [Arena] {
    &ARENAS[..=LAST_USED.load(Relaxed)]
}

/// Keeps the set of [`fork_locks`] from growing, so it is held first and released last.
pub fn membership_lock() -> &'static dyn ForkLock {
    &LIMIT
}

/// Unused arenas are left out, because locking them would make their memory resident.
pub fn fork_locks() -> impl Iterator<Item = &'static dyn ForkLock> {
    used().iter().map(|arena| &arena.stock as &dyn ForkLock)
}

/// The arena with the fewest threads. More arenas than twice the cores would only cost memory.
pub fn join() -> u8 {
    let mut limit = LIMIT.lock();
    if *limit == 0 {
        *limit = (2 * thread::cores()).min(MAX_ARENAS);
    }
    let threads = |&index: &usize| ARENAS[index].threads.load(Relaxed);
    let index = (0..*limit).find(|index| threads(index) == 0).or_else(|| (0..*limit).min_by_key(threads)).unwrap_or(0);
    ARENAS[index].threads.fetch_add(1, Relaxed);
    LAST_USED.fetch_max(index, Relaxed);
    index as u8
}

pub fn leave(arena: u8) {
    ARENAS[usize::from(arena)].threads.fetch_sub(1, Relaxed);
}

/// Blocks of a class that are out now, and the sum of the arenas' peaks.
pub fn blocks_out(class: Class) -> (usize, usize) {
    let tallies = used().iter().map(|arena| arena.stock.lock().tallies[class.index()]);
    tallies.fold((0, 0), |(out, peak), tally| (out + tally.out, peak + tally.peak))
}

/// Whether the arena has much memory in gaps, and one of them holds a block of this class.
pub fn has_ample_gaps(arena: u8, class: Class) -> bool {
    let gaps = &mut ARENAS[usize::from(arena)].stock.lock().gaps;
    gaps.bytes() > AMPLE_GAPS && gaps.find(class.stride() / GRANULE).is_some()
}

/// Moves up to `wanted` blocks into `list` and returns how many; 0 if the OS has no memory.
pub fn take(arena: u8, class: Class, wanted: usize, list: &mut FreeList) -> usize {
    let stock = &mut *ARENAS[usize::from(arena)].stock.lock();
    let (granules, tally) = (class.stride() / GRANULE, &mut stock.tallies[class.index()]);
    let mut taken = 0;
    while taken < wanted {
        let mut gap = match stock.gaps.find(granules) {
            Some(gap) => {
                stock.gaps.remove(gap);
                gap.span().unmark(gap);
                gap
            }
            None if taken > 0 => break,
            None => {
                let purpose = if class.is_filled_by_sqlite() { Use::Dense } else { Use::Sparse };
                let Some(gap) = Span::create(class.span_units(tally.out), class.stride(), arena, purpose) else {
                    break;
                };
                gap
            }
        };
        let count = (wanted - taken).min(gap.granules / granules);
        let Some(start) = gap.cut(count * granules) else { break };
        // The last first, so that they are handed out in the order that the processor reads ahead in.
        for index in (0..count).rev() {
            // SAFETY: that many whole strides were just cut there.
            let block = unsafe { Block::within(start, index * class.stride() + PREFIX) };
            block.set_size(class.size());
            block.mark_freed();
            // SAFETY: nobody else has it.
            unsafe { list.push(block) };
        }
        taken += count;
        if gap.granules > 0 {
            gap.span().mark(gap);
            stock.gaps.insert(gap);
        }
    }
    tally.out += taken;
    tally.peak = tally.peak.max(tally.out);
    taken
}

/// Gives blocks back to their spans, and returns the bytes of the spans that this set free.
///
/// # Safety
/// They are of this class and marked as freed, and the caller gives them up.
pub unsafe fn give(class: Class, blocks: impl Iterator<Item = Block>) -> usize {
    let mut released = 0;
    let mut held: Option<(u8, Guard<'_, Stock>)> = None;
    for block in blocks {
        // SAFETY: the block is out, so its span is live.
        let span = unsafe { Span::holding(block.start()) };
        // One arena lock at a time.
        held.take_if(|(locked, _)| *locked != span.arena());
        let (_, stock) = held.get_or_insert_with(|| (span.arena(), ARENAS[usize::from(span.arena())].stock.lock()));
        stock.tallies[class.index()].out -= 1;
        let mut gap = Gap { start: block.before(PREFIX), granules: class.stride() / GRANULE };
        for neighbour in span.neighbours(gap).into_iter().flatten() {
            stock.gaps.remove(neighbour);
            span.unmark(neighbour);
            gap = Gap { start: gap.start.min(neighbour.start), granules: gap.granules + neighbour.granules };
        }
        // SAFETY: the gap is this span's, and its parts just left their lists.
        match unsafe { span.destroy_if_all(gap) } {
            Some(bytes) => released += bytes,
            None => {
                span.mark(gap);
                stock.gaps.insert(gap);
            }
        }
    }
    released
}
