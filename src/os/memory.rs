//! Memory from the OS and from libc.
//!
//! A *mapping* starts on a multiple of 4 KiB, and is resized and given up whole. A *region* is aligned to its
//! size, which is [`REGION`], and is mapped from its start as far as it is needed.

pub use super::platform::memory::*;
use core::ptr::NonNull;

/// A region can take twice its size in address space, of which 32 bits have little.
pub const REGION: usize = if usize::BITS < 64 { 8 << 20 } else { 64 << 20 };
/// The size and alignment of a transparent huge page, if pages are of 4 KiB. Where there are none, it is only the step
/// in which a large heap grows.
pub const HUGE_PAGE: usize = 2 << 20;

/// Starts to fetch a cache line. Any address will do, even null.
#[inline(always)]
pub fn prefetch(address: *const u8) {
    cfg_select! {
        os_layer = "portable" => _ = address,
        // SAFETY: a prefetch never faults.
        target_arch = "x86_64" => unsafe {
            use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(address.cast())
        },
        // SAFETY: a prefetch never faults.
        target_arch = "aarch64" => unsafe {
            core::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, preserves_flags, readonly))
        },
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
        unsafe { discard_pages(start.add(skip), whole) };
    }
}

mod c {
    use core::ffi::c_void;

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
