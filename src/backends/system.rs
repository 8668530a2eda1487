//! The size prefix over libc's `malloc`: the baseline, and what Valgrind and ASan can see into.

use super::Backend;
use crate::heap::block::{Block, PREFIX};
use crate::os::memory;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

pub struct System;

static HELD: AtomicUsize = AtomicUsize::new(0);

/// # Safety
/// `start` is `PREFIX + size` bytes from libc.
unsafe fn adopt(start: NonNull<u8>, size: usize) -> Block {
    // SAFETY: the caller's promise.
    let block = unsafe { Block::within(start, PREFIX) };
    block.seal(size);
    HELD.fetch_add(PREFIX + size, Relaxed);
    block
}

impl Backend for System {
    fn allocate(&self, size: usize) -> Option<Block> {
        // SAFETY: just allocated with that length.
        memory::malloc(PREFIX + size).map(|start| unsafe { adopt(start, size) })
    }

    unsafe fn resize(&self, block: Block, size: usize) -> Option<Block> {
        let old_size = block.size();
        // SAFETY: a live block starts `PREFIX` bytes into libc's.
        let start = unsafe { memory::realloc(block.before(PREFIX), PREFIX + size) }?;
        HELD.fetch_sub(PREFIX + old_size, Relaxed);
        // SAFETY: just resized to that length.
        Some(unsafe { adopt(start, size) })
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
