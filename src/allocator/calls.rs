//! malloc, realloc and free. Each tries its [`cached`] path, and otherwise takes the [`careful`] or the [`slow`] one.
//! The steps are functions that can't unwind, so that each can jump to the next with no stack frame.

use super::threads::{self, Owner, in_part};
use super::{cached, careful, control, deferred, slow};
use crate::backends::block::Block;
use crate::backends::heap::{self, Cache, Class};
use crate::ledger::Part;
use crate::os::memory;
pub use careful::{allocate_for_nobody, count_as_connection, payer};
use core::hint;
pub use slow::{book, round_up};

/// `None` if the request is 0 or too large, or a limit or the backend refuses it.
#[inline(always)]
pub fn allocate(request: usize, part: Part) -> Option<Block> {
    #[inline(never)]
    extern "C" fn otherwise(request: usize, part: Part) -> Option<Block> {
        careful::allocate_cached(request, part).or_else(|| slowly(request, part))
    }
    #[inline(never)]
    extern "C" fn slowly(request: usize, part: Part) -> Option<Block> {
        in_part(part, || if careful::is_needed() { careful::allocate(request) } else { slow::allocate(request) })
    }
    debug_assert!(!deferred::is_collecting(), "an allocation inside a seized cache");
    threads::on_fast_paths(part).and_then(|account| cached::allocate(account, request, |_| true)).or_else(|| {
        hint::cold_path();
        otherwise(request, part)
    })
}

/// # Safety
/// `block` is a live block of ours, and the caller gives it up. Most breaches stop the program.
#[inline(always)]
pub unsafe fn free(block: Block, part: Part) {
    // SAFETY: the caller's promise, for whichever of the two takes the block.
    unsafe {
        if !free_cached(block, part) {
            free_otherwise(block, part);
        }
    }
}

/// # Safety
/// As for [`free`].
#[inline(never)]
unsafe extern "C" fn free_otherwise(block: Block, part: Part) {
    #[inline(never)]
    unsafe extern "C" fn slowly(block: Block, part: Part) {
        // SAFETY: the caller's promise.
        unsafe { if careful::is_needed() { carefully(block, part) } else { in_part(part, || slow::free(block)) } }
    }
    #[inline(never)]
    unsafe extern "C" fn carefully(block: Block, part: Part) {
        // SAFETY: the caller's promise.
        in_part(part, || unsafe { careful::free(block) })
    }
    // SAFETY: the caller's promise, for whichever of the two takes the block.
    unsafe {
        if !careful::free_cached(block, part) {
            slowly(block, part);
        }
    }
}

/// Returns false, having changed nothing, unless `block` is ours and fits in the thread's cache.
///
/// # Safety
/// On success the caller gives `block` up.
#[inline(always)]
pub unsafe fn free_cached(block: Block, part: Part) -> bool {
    let (Some(account), Some(class)) = (threads::on_fast_paths(part), Class::claimed_by(block)) else { return false };
    // SAFETY: the caller's promise, and the tag names the class.
    unsafe { cached::free(account, block, class, |_| true) }
}

/// Resizes to hold `size` bytes. `None` if that is 0 or too large, or is refused; `block` is then
/// untouched. `request` gives the size first asked for, in case `size` was already rounded.
///
/// # Safety
/// `block` is a live block of ours, and on success the caller gives it up. Most breaches stop the program.
#[inline(always)]
pub unsafe fn resize(block: Block, size: usize, part: Part, request: fn(usize) -> usize) -> Option<Block> {
    #[inline(never)]
    unsafe fn otherwise(block: Block, size: usize, part: Part, request: fn(usize) -> usize) -> Option<Block> {
        // SAFETY: the caller's promise.
        in_part(part, || unsafe {
            if careful::is_needed() {
                careful::resize(block, size, request)
            } else {
                slow::resize(block, request(size))
            }
        })
    }
    // SAFETY: the caller's promise, for whichever of the two takes the block.
    unsafe {
        let resized = threads::on_fast_paths(part).and_then(|account| cached::resize(account, block, size));
        resized.or_else(|| otherwise(block, size, part, request))
    }
}

/// For a thread that has just freed much: each block that it has cached may be all that keeps a span alive.
pub fn empty_own_cache() {
    if let Some(mut visit) = threads::current().and_then(Owner::visit) {
        visit.with_payload(Cache::flush);
    }
}

/// For a thread that has just freed many blocks in no order. What is left of them lies all over the heap.
pub fn after_large_free() {
    empty_own_cache();
    if control::heap_is_chosen() && memory::is_address_space_scarce() {
        control::trim();
    }
}

/// For `PRAGMA shrink_memory`: gives back the memory that was kept for reuse.
pub fn shrink() {
    if control::heap_is_chosen() {
        heap::shrink();
        slow::after_booking();
    }
}

/// Whether a block of this size would come from memory that otherwise lies unused.
pub fn has_ample_gaps(size: usize) -> bool {
    let ask = |class: Class| Some(threads::current()?.visit()?.with_payload(|cache| cache.has_ample_gaps(class)));
    Class::for_request(size).and_then(ask).unwrap_or(false)
}

/// Runs `work`, in which the thread may not take the heap's locks or call libc, and makes its frees afterwards.
pub fn deferring_frees<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: each of these blocks was passed to `free`, which left it alone.
    deferred::collect(work, |block| unsafe { free_otherwise(block, threads::part()) })
}
