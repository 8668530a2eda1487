//! Memory from the OS and from libc.
//!
//! A *mapping* starts on a multiple of 4 KiB, and is resized and given up whole. A *region* is aligned to its
//! size, which is [`REGION`], and is mapped from its start as far as it is needed.

pub use super::platform::memory::{
    HUGE_PAGE, REGION, collapse, detach, grow_region, keep_first_page, map, map_region, page_size, populate,
    populate_huge, prefetch, remap, shrink_region, unmap, unmap_region,
};
use core::ffi::c_void;
use core::ptr::NonNull;

/// Whether addresses that the heap keeps might be missed by the rest of the program.
pub fn is_address_space_scarce() -> bool {
    cfg_select! {
        os_layer = "linux" => super::platform::memory::is_address_space_scarce(),
        _ => false,
    }
}

/// As [`map`], for memory that starts as zeros on every platform.
pub fn map_zeroed(len: usize) -> Option<NonNull<u8>> {
    let start = map(len)?;
    if cfg!(os_layer = "portable") {
        // SAFETY: the mapping is new, and of that length.
        unsafe { start.write_bytes(0, len) };
    }
    Some(start)
}

/// Gives back the whole pages inside a range. They stay mapped, and lose their content.
///
/// # Safety
/// The range is mapped and its content is not needed.
pub unsafe fn discard(start: NonNull<u8>, len: usize) {
    let page = page_size();
    let skip = start.align_offset(page);
    let whole = len.saturating_sub(skip) / page * page;
    if whole > 0 {
        // SAFETY: rounded inward, so only the caller's bytes are lost.
        unsafe { super::platform::memory::discard_pages(start.add(skip), whole) };
    }
}

mod c {
    use super::c_void;

    unsafe extern "C" {
        pub safe fn malloc(len: usize) -> *mut c_void;
        pub fn realloc(start: *mut c_void, len: usize) -> *mut c_void;
        pub fn free(start: *mut c_void);
    }
}

/// libc's `malloc`.
pub fn malloc(len: usize) -> Option<NonNull<u8>> {
    NonNull::new(c::malloc(len).cast())
}

/// # Safety
/// `start` is a live result of [`malloc`] or `realloc`, and `len` is not 0.
pub unsafe fn realloc(start: NonNull<u8>, len: usize) -> Option<NonNull<u8>> {
    // SAFETY: the caller's promise.
    NonNull::new(unsafe { c::realloc(start.as_ptr().cast(), len) }.cast())
}

/// # Safety
/// `start` is a live result of [`malloc`] or [`realloc`], and is never used again.
pub unsafe fn free(start: NonNull<u8>) {
    // SAFETY: the caller's promise.
    unsafe { c::free(start.as_ptr().cast()) }
}
