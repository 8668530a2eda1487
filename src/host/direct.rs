//! The short way: while nothing counts or wraps between a library and our allocator, its callers'
//! malloc, realloc and free skip the library.

use super::{serving, shared};
use crate::allocator::calls;
use crate::backends::block::Block;
use crate::config::slot;
use core::ffi::c_void;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU8};

/// A shared SQLite's index, or one of the two below.
pub type LibraryId = u8;
pub const ALONE: LibraryId = 254;
const NOBODY: LibraryId = 255;

static LIBRARY: AtomicU8 = AtomicU8::new(NOBODY);
static FREES: AtomicBool = AtomicBool::new(false);

/// The library whose callers may allocate directly.
#[inline(always)]
pub fn library() -> LibraryId {
    LIBRARY.load(Acquire)
}

/// Whether that library exists. A resize must otherwise initialize one first.
#[inline(always)]
pub fn is_open() -> bool {
    library() != NOBODY
}

/// Whether a block that is ours may be freed or resized directly, whoever the caller is.
#[inline(always)]
pub fn takes_our_blocks() -> bool {
    FREES.load(Acquire)
}

/// To be called when a library is configured, starts or stops.
pub fn refresh() {
    let slot_is_plain = slot::custom().is_none();
    let (library, frees) = if serving::host().is_some() {
        let uncounted = serving::host_does_not_count();
        let served = shared::served().filter(|_| uncounted && serving::is_running());
        (served.map_or(NOBODY, |sqlite| sqlite.id), uncounted && slot_is_plain)
    } else {
        let ready = slot_is_plain && slot::is_initialized();
        (if ready { ALONE } else { NOBODY }, ready)
    };
    LIBRARY.store(library, Release);
    FREES.store(frees, Release);
}

#[inline(always)]
pub fn malloc(size: u64) -> *mut c_void {
    Block::raw(calls::allocate(size as usize))
}

/// # Safety
/// As for `sqlite3_realloc64`, with a block of ours.
#[inline]
pub unsafe fn realloc(block: Block, size: u64) -> *mut c_void {
    match calls::round_up(size as usize) {
        0 if size == 0 => {
            // SAFETY: a size of 0 gives the block up.
            unsafe { calls::free(block) };
            ptr::null_mut()
        }
        0 => ptr::null_mut(),
        same if same == block.size() => Block::raw(Some(block)),
        // SAFETY: the caller's promise.
        rounded => Block::raw(unsafe { calls::resize(block, rounded, size as usize) }),
    }
}
