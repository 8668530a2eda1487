//! The one block that each SQLite allocates for our own sake: its list of automatic extensions, while we are the only
//! one there. It is no part of any figure, so a program that checks for leaks sees what it would without us.

use crate::backends::block::{Block, PREFIX};
use crate::ledger::{PARTS, Part};
use crate::owners::table::NOBODY;
use core::cell::UnsafeCell;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::AcqRel, Ordering::Release};

const SIZE: usize = 8;

#[repr(C, align(8))]
struct Room {
    bytes: UnsafeCell<[u8; PREFIX + SIZE]>,
    is_taken: AtomicBool,
}

// SAFETY: the bytes belong to whoever has set `is_taken`.
unsafe impl Sync for Room {}

static ROOMS: [Room; PARTS] = [const { Room { bytes: UnsafeCell::new([0; _]), is_taken: AtomicBool::new(false) } }; _];

#[inline]
pub fn part_of(block: Block) -> Option<Part> {
    let offset = block.start().addr().get().wrapping_sub(ROOMS.as_ptr().addr());
    (offset < size_of_val(&ROOMS)).then(|| Part::new(offset / size_of::<Room>()))
}

pub fn take(part: Part, request: usize) -> Option<Block> {
    let room = &ROOMS[part.index()];
    if !(1..=SIZE).contains(&request) || room.is_taken.swap(true, AcqRel) {
        return None;
    }
    // SAFETY: the bytes have room for the prefix and `SIZE` more.
    let block = unsafe { Block::within(NonNull::from(&room.bytes).cast(), PREFIX) };
    block.set_size(SIZE);
    block.seal_for(NOBODY);
    Some(block)
}

/// For when it is freed, or its SQLite is unloaded.
pub fn release(part: Part) {
    ROOMS[part.index()].is_taken.store(false, Release);
}
