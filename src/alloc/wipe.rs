//! Clearing memory as it is freed, for programs that hold secrets.

use super::ALLOCATOR;
use crate::backends::Backend;
use crate::heap::block::Block;
use core::hint;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

#[inline(always)]
pub fn is_on() -> bool {
    ALLOCATOR.is_wiping.load(Relaxed)
}

/// Returns the prior setting. It stays on where glibc would overwrite freed memory.
pub fn set(on: bool) -> bool {
    ALLOCATOR.is_wiping.swap(on || ALLOCATOR.perturb.load(Relaxed) != 0, Relaxed)
}

pub fn perturb_with(byte: u8) {
    ALLOCATOR.perturb.store(byte, Relaxed);
    set(is_on());
}

/// # Safety
/// The bytes are the caller's, and their content is not needed.
pub unsafe fn clear(start: NonNull<u8>, len: usize) {
    // SAFETY: the caller's promise.
    unsafe { start.write_bytes(ALLOCATOR.perturb.load(Relaxed), len) };
    // Or the compiler drops the stores before a call of libc's `free`.
    hint::black_box(start);
}

/// # Safety
/// The block was just allocated.
pub unsafe fn fill_new(block: Block) {
    let byte = ALLOCATOR.perturb.load(Relaxed);
    if byte != 0 {
        // SAFETY: the caller's promise.
        unsafe { block.start().write_bytes(!byte, block.size()) };
    }
}

/// A resize that always moves the block, and clears the old one.
///
/// # Safety
/// As for [`Backend::resize`].
pub unsafe fn resize(backend: &dyn Backend, block: Block, size: usize) -> Option<Block> {
    let moved = backend.allocate(size)?;
    // SAFETY: both are live, and the caller gives the old one up.
    unsafe {
        block.copy_to(moved);
        clear(block.start(), block.size());
        backend.free(block);
    }
    Some(moved)
}
