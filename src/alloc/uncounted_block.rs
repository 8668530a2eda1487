//! The one block that each SQLite allocates for our own sake: its list of automatic extensions, while we are the only
//! one there. It is no part of any figure, so a program that checks for leaks sees what it would without us.

use super::ALLOCATOR;
use crate::account::ledger::Domain;
use crate::account::owners::table::NOBODY;
use crate::heap::block::{Block, PREFIX};
use core::cell::UnsafeCell;
use core::ptr::NonNull;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{AcqRel, Release};

const SIZE: usize = 8;

#[repr(C, align(8))]
pub(super) struct Place {
    bytes: UnsafeCell<[u8; PREFIX + SIZE]>,
    is_taken: AtomicBool,
}

// SAFETY: the bytes belong to whoever has set `is_taken`.
unsafe impl Sync for Place {}

impl Place {
    pub const fn new() -> Self {
        Self { bytes: UnsafeCell::new([0; _]), is_taken: AtomicBool::new(false) }
    }
}

#[inline]
pub fn domain_of(block: Block) -> Option<Domain> {
    let offset = block.start().addr().get().wrapping_sub(ALLOCATOR.uncounted_blocks.as_ptr().addr());
    (offset < size_of_val(&ALLOCATOR.uncounted_blocks)).then(|| Domain::new(offset / size_of::<Place>()))
}

pub fn take(domain: Domain, request: usize) -> Option<Block> {
    let place = &ALLOCATOR.uncounted_blocks[domain.index()];
    if !(1..=SIZE).contains(&request) || place.is_taken.swap(true, AcqRel) {
        return None;
    }
    // SAFETY: the bytes have room for the prefix and `SIZE` more.
    let block = unsafe { Block::within(NonNull::from(&place.bytes).cast(), PREFIX) };
    block.set_size(SIZE);
    block.seal_for(NOBODY);
    Some(block)
}

/// For when it is freed, or its SQLite is unloaded.
pub fn release(domain: Domain) {
    ALLOCATOR.uncounted_blocks[domain.index()].is_taken.store(false, Release);
}
