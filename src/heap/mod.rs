//! The thread-caching heap, which is the default backend.
//!
//! Requests up to about 128 KiB are rounded to one of the size [`classes`] and cut from a [`span`] of an [`arena`],
//! with a thread's [`cache`] in front. Spans and [`large`] blocks are [`runs`] of 4 KiB units. Those come from
//! [`chunk`]s, are [`prefault`]ed while the heap grows, and are purged as [`retention`] decides.
//!
//! The caches, the arenas, the runs and the large blocks each keep their state in one static.

mod arena;
mod asan;
mod bitmap;
pub mod block;
mod cache;
mod chunk;
mod classes;
mod gaps;
pub mod large;
mod prefault;
mod retention;
mod runs;
mod span;

pub use arena::{allocate_uncached, blocks_out, free_uncached, membership_lock};
pub use cache::ThreadCache;
pub use chunk::UNIT;
pub use classes::{Class, MAX_CLASS_SIZE};
pub use prefault::Use;
pub use retention::is_beyond_base;
pub use runs::{HUGE_PAGES, allocate_run, decay, free_runs, give_back, held, is_keeping, shrink};

use crate::os::lock::ForkLock;
use core::ptr::NonNull;

pub fn fork_locks() -> impl Iterator<Item = &'static dyn ForkLock> {
    arena::fork_locks().chain([runs::fork_lock(), large::fork_lock()])
}

/// Has the memory that is kept for reuse count against a limit of this many bytes; 0 for none.
pub fn set_soft_limit(bytes: usize) {
    cache::set_soft_limit(bytes);
    runs::set_soft_limit(bytes);
}

/// Memory for one of the library's own records, outside every class and statistic.
pub fn allocate_record<T>() -> Option<NonNull<T>> {
    const { assert!(align_of::<T>() <= UNIT) };
    allocate_run(size_of::<T>().div_ceil(UNIT), Use::Dense).map(NonNull::cast)
}

/// # Safety
/// `record` came from [`allocate_record`], and is not used again.
pub unsafe fn free_record<T>(record: NonNull<T>) {
    // SAFETY: the same units that were allocated.
    unsafe { runs::free_run(record.cast(), size_of::<T>().div_ceil(UNIT)) }
}

/// Gives all free memory back to the OS.
pub fn trim() {
    runs::trim();
    large::trim();
}
