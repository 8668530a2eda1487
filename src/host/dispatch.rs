//! The busiest of our `sqlite3_` functions: each tries the [`direct`] way before [`routing`]. They are
//! unsafe on the terms that sqlite3.h gives.

use super::alone::Alone;
use super::library::Open;
use super::shared::Sqlite;
use super::{direct, routing};
use crate::allocator::{calls, control};
use crate::backends::block::Block;
use crate::os::stderr;
use core::ffi::{c_int, c_void};
use core::ptr::NonNull;

#[inline(always)]
pub fn malloc(size: u64, caller: usize) -> *mut c_void {
    if direct::serves(caller) { direct::malloc(size) } else { routed_malloc(size, caller) }
}

#[inline(never)]
extern "C" fn routed_malloc(size: u64, caller: usize) -> *mut c_void {
    routing::for_caller(caller).malloc(size)
}

/// `pointer` as a block of ours, if it is one and no library has to see it.
///
/// # Safety
/// `pointer` is a live block of some allocator that SQLite uses.
#[inline(always)]
unsafe fn direct_block(pointer: NonNull<c_void>) -> Option<Block> {
    // SAFETY: blocks are taken directly only while every known library allocates from us.
    direct::takes_our_blocks().then(|| unsafe { Block::at(pointer) }).filter(|&block| control::owns(block))
}

#[inline(always)]
pub unsafe fn realloc(pointer: *mut c_void, size: u64, caller: usize) -> *mut c_void {
    let Some(pointer) = NonNull::new(pointer) else { return malloc(size, caller) };
    if direct::resizes_our_blocks() {
        // SAFETY: as in `direct_block`; a block that is not ours is left alone.
        if let resized @ Some(_) = unsafe { calls::resize_cached(Block::at(pointer), size as usize) } {
            return Block::raw(resized);
        }
    }
    // SAFETY: the same terms.
    unsafe { routed_realloc(pointer, size, caller) }
}

#[inline(never)]
unsafe extern "C" fn routed_realloc(pointer: NonNull<c_void>, size: u64, caller: usize) -> *mut c_void {
    // SAFETY: the block is live, and routing names its library, within the limits in docs/routes.md.
    unsafe {
        match direct_block(pointer).filter(|_| direct::resizes_our_blocks()) {
            Some(block) => direct::realloc(block, size),
            None => routing::for_block(pointer, caller).realloc(pointer, size),
        }
    }
}

#[inline(always)]
pub unsafe fn free(pointer: *mut c_void, caller: usize) {
    let Some(pointer) = NonNull::new(pointer) else { return };
    // SAFETY: as in `direct_block`; a block that is not ours is left alone.
    if !(direct::takes_our_blocks() && unsafe { calls::free_cached(Block::at(pointer)) }) {
        // SAFETY: the same terms.
        unsafe { routed_free(pointer, caller) }
    }
}

#[inline(never)]
unsafe extern "C" fn routed_free(pointer: NonNull<c_void>, caller: usize) {
    // SAFETY: the block is live, and routing names its library, within the limits in docs/routes.md.
    unsafe {
        match direct_block(pointer) {
            Some(block) => calls::free_slowly(block),
            None => routing::for_block(pointer, caller).free(pointer),
        }
    }
}

#[inline(always)]
pub unsafe fn msize(pointer: *mut c_void, caller: usize) -> u64 {
    let Some(pointer) = NonNull::new(pointer) else { return 0 };
    // SAFETY: the block is live, and routing names its library, within the limits in docs/routes.md.
    unsafe {
        match direct_block(pointer) {
            Some(block) => block.size() as u64,
            None => routing::for_block(pointer, caller).msize(pointer),
        }
    }
}

#[inline(always)]
pub fn initialize(caller: usize) -> c_int {
    // SQLite itself calls this before each `sqlite3_mprintf`, among others.
    direct::sqlite_at(caller).map_or_else(|| routed_initialize(caller), Sqlite::initialize_again)
}

#[inline(never)]
extern "C" fn routed_initialize(caller: usize) -> c_int {
    routing::for_newcomer(caller).initialize()
}

pub unsafe fn open(how: Open, name: *const c_void, database: *mut *mut c_void, caller: usize) -> c_int {
    let library = routing::for_opening(caller).unwrap_or_else(|| {
        stderr::say(format_args!(
            "cannot tell which copy of SQLite sqlite3_open was called for; run without preloading"
        ));
        &Alone
    });
    // SAFETY: the same terms.
    unsafe { library.open(how, name, database) }
}
