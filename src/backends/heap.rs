//! The [heap](crate::heap) with no thread cache: every call takes a lock.

use super::Backend;
use crate::heap::block::Block;
use crate::heap::{self, Class, MAX_CLASS_SIZE, large};

pub struct Heap;

impl Backend for Heap {
    #[inline]
    fn round_up(&self, request: usize) -> usize {
        Class::for_request(request).map_or_else(|| large::round_up(request), Class::size)
    }

    fn allocate(&self, size: usize) -> Option<Block> {
        Class::for_request(size).map_or_else(|| large::allocate(size), heap::allocate_uncached)
    }

    unsafe fn resize(&self, block: Block, size: usize) -> Option<Block> {
        if block.size().min(size) <= MAX_CLASS_SIZE {
            // SAFETY: the caller's promise.
            return unsafe { super::resize_by_moving(self, block, size) };
        }
        // SAFETY: the caller's promise; a block of that size is a large one.
        unsafe { large::resize(block, size).or_else(|| large::relocate(block, size)) }
    }

    unsafe fn free(&self, block: Block) {
        match Class::of(block) {
            // SAFETY: the caller's promise.
            Some(class) => unsafe { heap::free_uncached(class, block) },
            // SAFETY: a checked block without a class is a large one.
            None => unsafe { large::free(block) },
        }
    }

    fn trim(&self) {
        heap::trim();
    }

    fn owns(&self, block: Block) -> bool {
        Class::of(block).is_some() || large::owns(block)
    }

    fn check(&self, block: Block) {
        if !self.owns(block) {
            block.misused(block.tag() == 0 && large::was_freed_lately(block));
        }
    }

    fn held(&self) -> usize {
        heap::held()
    }
}
