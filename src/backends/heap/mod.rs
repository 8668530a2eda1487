//! The default backend.
//!
//! Requests up to about 128 KiB are rounded to one of the [`classes`] and cut from a [`span`] of an
//! [`arena`]; a thread's [`cache`] stands in front. Spans and [`large`] blocks are runs of [`pages`],
//! which come from 16 MiB [`chunk`]s and go back to the OS when too many are free.

mod arena;
mod bitmap;
mod cache;
mod chunk;
mod classes;
mod free_list;
mod large;
mod pages;
mod span;

pub use arena::{blocks_out, membership_lock};
pub use cache::Cache;
pub use classes::{Class, MAX_SIZE as MAX_CLASS_SIZE};
pub use pages::HUGE_PAGES;

use super::Backend;
use super::block::Block;
use crate::os::lock::ForkLock;
use chunk::UNIT;
use core::ptr::NonNull;
use free_list::FreeList;

/// The heap with no thread cache: every call takes a lock.
pub struct Heap;

pub fn fork_locks() -> impl Iterator<Item = &'static dyn ForkLock> {
    arena::fork_locks().chain([pages::fork_lock(), large::fork_lock()])
}

/// Memory for one of the library's own records, outside every class and statistic.
pub fn allocate_record<T>() -> Option<NonNull<T>> {
    const { assert!(align_of::<T>() <= UNIT) };
    pages::take(size_of::<T>().div_ceil(UNIT), pages::Use::Sparse).map(NonNull::cast)
}

/// # Safety
/// `record` came from [`allocate_record`], and is not used again.
pub unsafe fn free_record<T>(record: NonNull<T>) {
    // SAFETY: the same units that were taken.
    unsafe { pages::give(record.cast(), size_of::<T>().div_ceil(UNIT)) }
}

impl Backend for Heap {
    #[inline]
    fn round_up(&self, request: usize) -> usize {
        Class::for_request(request).map_or_else(|| large::round_up(request), Class::size)
    }

    fn allocate(&self, size: usize) -> Option<Block> {
        let Some(class) = Class::for_request(size) else { return large::allocate(size) };
        let mut one = FreeList::EMPTY;
        arena::take(0, class, 1, &mut one);
        one.pop().map(|block| class.revive(block, class.size()))
    }

    unsafe fn resize(&self, block: Block, size: usize) -> Option<Block> {
        let both_large = block.size().min(size) > MAX_CLASS_SIZE;
        // SAFETY: the caller's promise; a block of that size is a large one.
        let in_place = both_large.then(|| unsafe { large::resize(block, size) }).flatten();
        // SAFETY: the caller's promise.
        in_place.or_else(|| unsafe { super::resize_by_moving(self, block, size) })
    }

    unsafe fn free(&self, block: Block) {
        let Some(class) = Class::of(block) else {
            // SAFETY: a checked block without a class is a large one.
            return unsafe { large::free(block) };
        };
        block.mark_freed();
        // SAFETY: of that class, just marked, and given up by the caller.
        unsafe { arena::give(class, [block].into_iter()) };
    }

    fn trim(&self) {
        pages::trim();
        large::trim();
    }

    fn owns(&self, block: Block) -> bool {
        Class::of(block).is_some() || large::owns(block)
    }

    fn held(&self) -> usize {
        pages::held() + large::mapped_bytes()
    }
}
