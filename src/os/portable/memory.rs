//! Mappings and regions from the system allocator, which maps blocks of these sizes lazily on most systems.

pub use super::family::{discard_pages, page_size};
pub use crate::os::fallback::{collapse, is_address_space_scarce, populate, populate_huge, remap, remap as detach};
use core::ptr::NonNull;
use std::alloc::{GlobalAlloc, Layout, System};

fn layout(len: usize) -> Option<Layout> {
    Layout::from_size_align(len, 4096).ok().filter(|_| len > 0)
}

pub fn map(len: usize) -> Option<NonNull<u8>> {
    // SAFETY: the size is not 0.
    NonNull::new(unsafe { System.alloc(layout(len)?) })
}

/// # Safety
/// The range is a whole mapping, and is never used again.
pub unsafe fn unmap(start: NonNull<u8>, len: usize) {
    let Some(layout) = layout(len) else { return };
    // SAFETY: `map` allocated it with this layout.
    unsafe { System.dealloc(start.as_ptr(), layout) }
}

/// A block cannot be split, so all of it goes.
///
/// # Safety
/// As for [`unmap`].
pub unsafe fn keep_first_page(start: NonNull<u8>, len: usize) -> Option<NonNull<u8>> {
    // SAFETY: the caller's promise.
    unsafe { unmap(start, len) };
    None
}

/// The whole region is allocated at once. The block's own address is kept in the word before the lead.
pub fn map_region(lead: usize, _len: usize, size: usize) -> Option<NonNull<u8>> {
    let block = map(lead + 2 * size)?;
    let least = block.addr().get() + size_of::<usize>() + lead;
    // SAFETY: the block and the lead are multiples of 4 KiB, so the base is at most `lead + size` into the block.
    unsafe {
        let base = block.add(least.next_multiple_of(size) - block.addr().get());
        base.sub(lead).write_bytes(0, lead);
        base.sub(lead).cast::<NonNull<u8>>().sub(1).write(block);
        Some(base)
    }
}

pub fn grow_region(_base: NonNull<u8>, _len: usize, _new_len: usize) -> bool {
    true
}

/// The address space stays until the whole region goes.
pub unsafe fn shrink_region(_base: NonNull<u8>, _len: usize, _new_len: usize) {}

/// # Safety
/// The region was made with this `lead` and `size`, and is never used again.
pub unsafe fn unmap_region(base: NonNull<u8>, lead: usize, _len: usize, size: usize) {
    // SAFETY: `map_region` left the block's address there.
    unsafe { unmap(base.sub(lead).cast::<NonNull<u8>>().sub(1).read(), lead + 2 * size) }
}
