//! Holds a thread's frees back while it is in another connection's cache, where it must wait for nothing.

use crate::backends::block::Block;
use crate::os::tls::DEFERRED_FREES;
use core::cell::Cell;
use core::ptr;

/// A reclaimer evicts at most this many pages at a time, which leaves room for the cache's own arrays.
pub const MOST_PAGES: usize = 64;

struct Frees {
    blocks: [Cell<Option<Block>>; MOST_PAGES + 8],
    count: Cell<usize>,
}

/// Runs `work`, and then passes `free` each block that [`take`] took meanwhile.
pub fn collect<T>(work: impl FnOnce() -> T, free: impl FnMut(Block)) -> T {
    let frees = Frees { blocks: [const { Cell::new(None) }; _], count: Cell::new(0) };
    let outer = DEFERRED_FREES.get();
    DEFERRED_FREES.set(ptr::from_ref(&frees).cast_mut().cast());
    let result = work();
    DEFERRED_FREES.set(outer);
    frees.blocks.iter().map_while(Cell::get).for_each(free);
    result
}

/// Whether the thread is in a call of [`collect`], where it must not allocate either.
pub fn is_collecting() -> bool {
    !DEFERRED_FREES.get().is_null()
}

/// Returns false if the caller has to free the block now.
#[inline]
pub fn take(block: Block) -> bool {
    // SAFETY: null, or a value on this thread's stack, in a call of `collect` that is still running.
    let Some(frees) = (unsafe { DEFERRED_FREES.get().cast::<Frees>().as_ref() }) else { return false };
    let Some(place) = frees.blocks.get(frees.count.get()) else { return false };
    place.set(Some(block));
    frees.count.update(|count| count + 1);
    true
}
