//! The size prefix over libc's `malloc`: the baseline, and what Valgrind and ASan can see into.

use super::Backend;
use crate::heap::block::{Block, PREFIX};
use crate::os::memory;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct System;

static HELD: AtomicUsize = AtomicUsize::new(0);

impl Backend for System {
    fn allocate(&self, size: usize) -> Option<Block> {
        let start = memory::malloc(PREFIX + size)?;
        HELD.fetch_add(PREFIX + size, Relaxed);
        // SAFETY: just allocated with that length.
        Some(unsafe { Block::sealed_within(start, PREFIX, size) })
    }

    unsafe fn resize(&self, block: Block, size: usize) -> Option<Block> {
        let old_size = block.size();
        // SAFETY: a live block starts `PREFIX` bytes into libc's.
        let start = unsafe { memory::realloc(block.before(PREFIX), PREFIX + size) }?;
        HELD.fetch_sub(PREFIX + old_size, Relaxed);
        HELD.fetch_add(PREFIX + size, Relaxed);
        // SAFETY: just resized to that length.
        Some(unsafe { Block::sealed_within(start, PREFIX, size) })
    }

    unsafe fn free(&self, block: Block) {
        HELD.fetch_sub(PREFIX + block.size(), Relaxed);
        block.mark_freed();
        // SAFETY: a live block starts `PREFIX` bytes into libc's.
        unsafe { memory::free(block.before(PREFIX)) }
    }

    fn held(&self) -> usize {
        HELD.load(Relaxed)
    }
}
