//! The thread-caching heap, which is the default backend.
//!
//! Requests up to about 128 KiB are rounded to one of the [`classes`] and cut from a [`span`] of an
//! [`arena`]; a thread's [`cache`] stands in front. Spans and [`large`] blocks are runs of [`pages`],
//! which come from [`chunk`]s, are faulted in [ahead](prefault), and go back to the OS as [`retention`] decides.

mod arena;
mod bitmap;
pub mod block;
mod cache;
mod chunk;
mod classes;
mod free_list;
mod gaps;
pub mod large;
mod pages;
mod prefault;
mod retention;
mod span;

pub use arena::{blocks_out, membership_lock};
pub use cache::ThreadCache;
pub use chunk::UNIT;
pub use classes::{Class, MAX_SIZE as MAX_CLASS_SIZE};
pub use pages::{decay, give_all as give_runs, held, is_keeping, shrink, take as take_run};
pub use prefault::{HUGE_PAGES, Use};

use crate::os::lock::ForkLock;
use block::Block;
use core::ptr::NonNull;
use free_list::FreeList;

pub fn fork_locks() -> impl Iterator<Item = &'static dyn ForkLock> {
    arena::fork_locks().chain([pages::fork_lock(), large::fork_lock()])
}

/// Has the memory that is kept for reuse count against a limit of this many bytes; 0 for none.
pub fn set_ceiling(bytes: usize) {
    cache::set_ceiling(bytes);
    pages::set_ceiling(bytes);
}

/// Memory for one of the library's own records, outside every class and statistic.
pub fn allocate_record<T>() -> Option<NonNull<T>> {
    const { assert!(align_of::<T>() <= UNIT) };
    pages::take(size_of::<T>().div_ceil(UNIT), Use::Dense).map(NonNull::cast)
}

/// # Safety
/// `record` came from [`allocate_record`], and is not used again.
pub unsafe fn free_record<T>(record: NonNull<T>) {
    // SAFETY: the same units that were taken.
    unsafe { pages::give(record.cast(), size_of::<T>().div_ceil(UNIT)) }
}

/// One block straight from an arena, for a thread that has no cache.
pub fn allocate_uncached(class: Class) -> Option<Block> {
    let mut one = FreeList::EMPTY;
    arena::take(0, class, 1, &mut one);
    one.pop().map(|block| class.revive(block, class.size()))
}

/// # Safety
/// The block is live and of that class, and the caller gives it up.
pub unsafe fn free_uncached(class: Class, block: Block) {
    block.mark_freed();
    // SAFETY: the caller's promise, and it was just marked.
    unsafe { arena::give(class, [block].into_iter()) };
}

/// Gives all free memory back to the OS.
pub fn trim() {
    pages::trim();
    large::trim();
}
