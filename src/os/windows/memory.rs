//! Mappings and regions from `VirtualAlloc`. A region is reserved whole, and committed as it grows.

use super::keeping_last_error;
pub use crate::os::fallback::{collapse, is_address_space_scarce, populate, populate_huge, remap, remap as detach};
use core::ptr::{self, NonNull};
use windows_sys::Win32::System::Memory::{
    MEM_COMMIT, MEM_DECOMMIT, MEM_RELEASE, MEM_RESERVE, MEM_RESET, PAGE_READWRITE, VirtualAlloc, VirtualFree,
    VirtualUnlock,
};

/// It is the same on every Windows for x86-64.
pub fn page_size() -> usize {
    4096
}

/// `action` reserves or commits, and so changes no content.
fn allocate(start: *const u8, len: usize, action: u32) -> Option<NonNull<u8>> {
    // SAFETY: see above.
    NonNull::new(keeping_last_error(|| unsafe { VirtualAlloc(start.cast(), len, action, PAGE_READWRITE) }).cast())
}

/// # Safety
/// The pages are ours, and are not used until they are committed again.
unsafe fn decommit(start: NonNull<u8>, len: usize) {
    // A length of 0 would stand for the whole reservation.
    if len > 0 {
        // SAFETY: the caller's promise.
        keeping_last_error(|| unsafe { VirtualFree(start.as_ptr().cast(), len, MEM_DECOMMIT) });
    }
}

pub fn map(len: usize) -> Option<NonNull<u8>> {
    allocate(ptr::null(), len, MEM_RESERVE | MEM_COMMIT)
}

/// # Safety
/// The range is a whole mapping, and is never used again.
pub unsafe fn unmap(start: NonNull<u8>, _len: usize) {
    // SAFETY: the caller's promise.
    keeping_last_error(|| unsafe { VirtualFree(start.as_ptr().cast(), 0, MEM_RELEASE) });
}

/// Cuts a mapping down to one page, and returns that.
///
/// # Safety
/// The range is a whole mapping, of which the rest is never used again.
pub unsafe fn keep_first_page(start: NonNull<u8>, len: usize) -> Option<NonNull<u8>> {
    // SAFETY: the caller's promise.
    unsafe { decommit(start.add(page_size().min(len)), len.saturating_sub(page_size())) };
    Some(start)
}

/// A reservation cannot be cut, so it keeps the slack that aligning needs. Its own address is in the word
/// before the lead.
pub fn map_region(lead: usize, len: usize, size: usize) -> Option<NonNull<u8>> {
    let lead_and_word = lead + page_size();
    let reserved = allocate(ptr::null(), lead_and_word + 2 * size, MEM_RESERVE)?;
    let skip = (reserved.addr().get() + lead_and_word).next_multiple_of(size) - reserved.addr().get();
    // SAFETY: `skip < lead_and_word + size`, so all this is in the new reservation, which nobody else knows.
    unsafe {
        let base = reserved.add(skip);
        if allocate(base.sub(lead_and_word).as_ptr(), lead_and_word + len, MEM_COMMIT).is_none() {
            unmap(reserved, 0);
            return None;
        }
        base.sub(lead).cast::<NonNull<u8>>().sub(1).write(reserved);
        Some(base)
    }
}

pub fn grow_region(base: NonNull<u8>, len: usize, new_len: usize) -> bool {
    allocate(base.as_ptr().wrapping_add(len), new_len - len, MEM_COMMIT).is_some()
}

/// # Safety
/// The region's bytes from `new_len` to `len` are mapped, and not in use.
pub unsafe fn shrink_region(base: NonNull<u8>, len: usize, new_len: usize) {
    // SAFETY: the caller's promise.
    unsafe { decommit(base.add(new_len), len - new_len) }
}

/// # Safety
/// The region was made with this `lead`, and is never used again.
pub unsafe fn unmap_region(base: NonNull<u8>, lead: usize, _len: usize, _size: usize) {
    // SAFETY: `map_region` left the reservation's address there.
    unsafe { unmap(base.sub(lead).cast::<NonNull<u8>>().sub(1).read(), 0) }
}

/// The pages leave the working set but stay committed, since committing them again could fail.
///
/// # Safety
/// These are whole pages of ours, whose content is not needed.
pub unsafe fn discard_pages(start: NonNull<u8>, len: usize) {
    let start = start.as_ptr().cast();
    // SAFETY: the caller's promise. Unlocking pages that are not locked is the documented way to evict them.
    keeping_last_error(|| unsafe {
        VirtualAlloc(start, len, MEM_RESET, PAGE_READWRITE);
        VirtualUnlock(start, len);
    });
}
