//! The entry points, and their fast paths, which touch only the thread's account.
//!
//! A fast path changes nothing unless it can do it all. The steps after it are functions that can't unwind, so that
//! each can jump to the next with no stack frame.

use super::threads::{self, AccountRef};
use super::{AllocFlags, instrumented, slow};
use crate::account::ledger::{Domain, WINDOW};
use crate::account::thread_state::{DeferredFrees, scoped, this_thread};
use crate::heap::block::Block;
use crate::heap::{Class, MAX_CLASS_SIZE};
use core::cell::Cell;
use core::hint;
use core::ptr::NonNull;

/// For SQLite. `None` if the request is 0 or too large, or a limit or the backend refuses it.
#[inline(always)]
pub fn allocate(request: usize, domain: Domain) -> Option<Block> {
    #[inline(never)]
    extern "C" fn otherwise(request: usize, domain: Domain) -> Option<Block> {
        instrumented::allocate_cached(request, domain)
            .or_else(|| allocate_slowly(request, AllocFlags::from_thread(domain)))
    }
    debug_assert!(!is_deferring_frees(), "an allocation while evicting from a cache");
    threads::on_fast_paths(domain).and_then(|account| pop(account, request, |_| true)).or_else(|| {
        hint::cold_path();
        otherwise(request, domain)
    })
}

/// The same for the page cache's own memory.
pub fn allocate_with(request: usize, flags: AllocFlags) -> Option<Block> {
    debug_assert!(!is_deferring_frees(), "an allocation while evicting from a cache");
    threads::on_fast_paths(flags.domain)
        .and_then(|account| pop(account, request, |_| true))
        .or_else(|| instrumented::allocate_cached(request, flags.domain))
        .or_else(|| allocate_slowly(request, flags))
}

#[inline(never)]
extern "C" fn allocate_slowly(request: usize, flags: AllocFlags) -> Option<Block> {
    if instrumented::is_needed() { instrumented::allocate(request, flags) } else { slow::allocate(request, flags) }
}

/// Takes a block from the thread's cache, on credit. The caller has the last word on its size.
#[inline(always)]
pub(super) fn pop(account: AccountRef, request: usize, allows: impl FnOnce(usize) -> bool) -> Option<Block> {
    let mut guard = account.enter_for(request)?;
    // SAFETY: the account was entered for this request.
    let class = unsafe { class_on_credit(request) };
    let size = guard.with_cache(|cache| cache.size(class));
    guard.try_spend(size, |cache| if cache.has_block(class) && allows(size) { cache.pop(class) } else { None })
}

/// # Safety
/// An account was entered for `request`.
#[inline(always)]
unsafe fn class_on_credit(request: usize) -> Class {
    const { assert!(WINDOW as usize <= MAX_CLASS_SIZE) };
    debug_assert!((1..=WINDOW as usize).contains(&request));
    // SAFETY: no account is entered for more than `WINDOW`.
    unsafe {
        hint::assert_unchecked(request <= MAX_CLASS_SIZE);
        Class::for_request(request).unwrap_unchecked()
    }
}

/// # Safety
/// `block` is a live block of ours, and the caller gives it up. Most breaches stop the program.
#[inline(always)]
pub unsafe fn free(block: Block, domain: Domain) {
    // SAFETY: the caller's promise, for whichever of the two takes the block.
    unsafe {
        if !free_cached(block, domain) {
            free_otherwise(block, domain);
        }
    }
}

/// # Safety
/// As for [`free`].
#[inline(never)]
unsafe extern "C" fn free_otherwise(block: Block, domain: Domain) {
    // SAFETY: the caller's promise, for whichever of the three takes the block.
    unsafe {
        if !instrumented::free_cached(block, domain) {
            if instrumented::is_needed() { instrumented::free(block, domain) } else { slow::free(block, domain) }
        }
    }
}

/// Returns false, having changed nothing, unless `block` is ours and fits in the thread's cache.
///
/// # Safety
/// On success the caller gives `block` up.
#[inline(always)]
pub unsafe fn free_cached(block: Block, domain: Domain) -> bool {
    let Some(account) = threads::on_fast_paths(domain) else { return false };
    let Some(class) = Class::claimed_by(block) else { return false };
    // SAFETY: the caller's promise, and the tag names the class.
    unsafe { push(account, block, class, |_| true) }
}

/// Puts a block in the thread's cache, and takes its credit back.
///
/// # Safety
/// The block's tag is that of a live block of this class. On success the caller gives it up.
#[inline(always)]
pub(super) unsafe fn push(account: AccountRef, block: Block, class: Class, allows: impl FnOnce(usize) -> bool) -> bool {
    let size = block.size();
    account.try_refund(size, |cache| {
        // SAFETY: tag and size together show the block to be live and of this class.
        cache.size(class) == size && cache.has_room(class) && allows(size) && unsafe { cache.push(class, block) }
    })
}

/// Resizes to hold `size` bytes. `None` if that is 0 or too large, or is refused; `block` is then
/// untouched. `request` gives the size first asked for, in case `size` was already rounded.
///
/// # Safety
/// `block` is a live block of ours, and on success the caller gives it up. Most breaches stop the program.
#[inline(always)]
pub unsafe fn resize(block: Block, size: usize, domain: Domain, request: fn(usize) -> usize) -> Option<Block> {
    #[inline(never)]
    unsafe fn otherwise(block: Block, size: usize, domain: Domain, request: fn(usize) -> usize) -> Option<Block> {
        let flags = AllocFlags::from_thread(domain);
        // SAFETY: the caller's promise.
        unsafe {
            if instrumented::is_needed() {
                instrumented::resize(block, size, flags, request)
            } else {
                slow::resize(block, request(size), flags)
            }
        }
    }
    // SAFETY: the caller's promise, for whichever of the two takes the block.
    unsafe {
        let resized = threads::on_fast_paths(domain).and_then(|account| resize_cached(account, block, size));
        resized.or_else(|| otherwise(block, size, domain, request))
    }
}

/// # Safety
/// On success the caller gives `block` up.
#[inline(always)]
pub(super) unsafe fn resize_cached(account: AccountRef, block: Block, size: usize) -> Option<Block> {
    let old = Class::claimed_by(block)?;
    let mut guard = account.enter_for(size)?;
    // SAFETY: the account was entered for this request.
    let new = unsafe { class_on_credit(size) };
    let (old_size, new_size) = guard.with_cache(|cache| (cache.size(old), cache.size(new)));
    if old_size != block.size() {
        return None;
    }
    if new == old {
        return Some(block);
    }
    guard.try_resize(
        new_size as i64 - old_size as i64,
        #[inline(always)]
        // SAFETY: tag and size together show the block to be live and of its class.
        |cache| unsafe { cache.try_move(block, old, new) },
    )
}

/// For a thread in another connection's cache, where it must wait for nothing. The frees in `work` that would take the
/// heap's locks or call libc are made afterwards.
pub fn deferring_frees<T>(domain: Domain, work: impl FnOnce() -> T) -> T {
    let frees = DeferredFrees { blocks: [const { Cell::new(None) }; _], count: Cell::new(0) };
    let result = scoped(|thread| &thread.deferred_frees, Some(NonNull::from(&frees)), work);
    // SAFETY: each of these blocks was passed to `free`, which left it alone.
    frees.blocks.iter().map_while(Cell::get).for_each(|block| unsafe { free_otherwise(block, domain) });
    result
}

pub(super) fn is_deferring_frees() -> bool {
    this_thread().deferred_frees.get().is_some()
}

/// Returns false if the caller has to free the block now.
#[inline]
pub(super) fn defer_free(block: Block) -> bool {
    // SAFETY: they lie on this thread's stack, in a call of `deferring_frees` that is still running.
    let Some(frees) = this_thread().deferred_frees.get().map(|frees| unsafe { frees.as_ref() }) else { return false };
    let Some(place) = frees.blocks.get(frees.count.get()) else { return false };
    place.set(Some(block));
    frees.count.update(|count| count + 1);
    true
}
