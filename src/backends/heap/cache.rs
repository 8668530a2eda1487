//! One thread's free blocks, by class.
//!
//! A bin's capacity grows with each miss, so it settles at what the thread keeps reusing. It halves when
//! the bin overflows twice with no miss between: the thread is then freeing in bulk, and the last blocks
//! it frees would each keep a span alive. All capacities together stay within the thread's budget.

use super::arena;
use super::classes::{self, Class};
use super::free_list::FreeList;
use crate::backends::block::{Block, FREED};
use core::iter;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Threads share this many bytes evenly, within the two bounds below.
const SHARED_BUDGET: usize = 6 << 20;
const MIN_BUDGET: usize = 128 << 10;
const MAX_BUDGET: usize = 1 << 20;
const MAX_BIN_BLOCKS: usize = 1024;
/// One trip to the arena moves at most this much.
const BATCH_BYTES: usize = 16 << 10;
const BATCH_BLOCKS: usize = 32;

static CACHES: AtomicUsize = AtomicUsize::new(0);

struct Bin {
    blocks: FreeList,
    /// The capacity less the blocks held.
    room: u32,
    capacity: u16,
    /// Whether the bin overflowed since its last miss.
    overflowed: bool,
}

#[repr(C)]
pub struct Cache {
    bins: [Bin; classes::COUNT],
    /// The bytes that the bins hold when all are full.
    capacity: usize,
    arena: u8,
}

impl Cache {
    pub fn new() -> Self {
        CACHES.fetch_add(1, Relaxed);
        let bins = [const { Bin { blocks: FreeList::EMPTY, room: 0, capacity: 0, overflowed: false } }; _];
        Self { bins, capacity: 0, arena: arena::join() }
    }

    /// Takes a cached block.
    #[inline(always)]
    pub fn pop(&mut self, class: Class) -> Option<Block> {
        let bin = &mut self.bins[class.index()];
        let block = bin.blocks.pop()?;
        bin.room += 1;
        block.set_prefix(class.prefix());
        Some(block)
    }

    /// Caches a block if its bin has room.
    ///
    /// # Safety
    /// `block` is live and of this class. On success the caller gives it up.
    #[inline(always)]
    pub unsafe fn push(&mut self, class: Class, block: Block) -> bool {
        let bin = &mut self.bins[class.index()];
        let Some(room) = bin.room.checked_sub(1) else { return false };
        bin.room = room;
        block.set_prefix(FREED);
        // SAFETY: the caller's promise.
        unsafe { bin.blocks.push(block) };
        true
    }

    /// Takes a block, from the arena if need be.
    #[inline]
    pub fn allocate(&mut self, class: Class) -> Option<Block> {
        self.pop(class).or_else(|| self.refill(class))
    }

    /// # Safety
    /// `block` is live and of this class, and the caller gives it up.
    #[inline]
    pub unsafe fn free(&mut self, class: Class, block: Block) {
        // SAFETY: the caller's promise, for whichever of the two takes the block.
        unsafe {
            if !self.push(class, block) {
                self.overflow(class, block);
            }
        }
    }

    /// Gives every block back.
    pub fn flush(&mut self) {
        Class::all().for_each(|class| self.resize(class, 0));
    }

    #[inline(never)]
    fn refill(&mut self, class: Class) -> Option<Block> {
        let capacity = self.bin_capacity(class);
        let batch = (capacity / 2).min(BATCH_BYTES / class.stride()).clamp(1, BATCH_BLOCKS);
        self.grow(class, batch);
        let bin = &mut self.bins[class.index()];
        bin.overflowed = false;
        let taken = arena::take(self.arena, class, batch.min(bin.room as usize + 1), &mut bin.blocks);
        let block = bin.blocks.pop()?;
        bin.room -= taken as u32 - 1;
        block.set_prefix(class.prefix());
        Some(block)
    }

    /// # Safety
    /// As for [`free`](Self::free).
    #[inline(never)]
    unsafe fn overflow(&mut self, class: Class, block: Block) {
        let capacity = self.bin_capacity(class);
        // Even a thread that only frees takes the lock for several small blocks at once.
        let least = (1024 / class.stride()).min(8);
        let in_bulk = core::mem::replace(&mut self.bins[class.index()].overflowed, true);
        let keep = if in_bulk { 0 } else { capacity / 2 };
        block.set_prefix(FREED);
        self.drain(class, keep, Some(block));
        if capacity < least {
            self.grow(class, least - capacity);
        } else if in_bulk {
            self.resize(class, least.max(capacity / 2));
        }
    }

    fn bin_capacity(&self, class: Class) -> usize {
        self.bins[class.index()].capacity.into()
    }

    /// Raises a bin's capacity as far as the budget allows, at the cost of all bins if it is spent.
    fn grow(&mut self, class: Class, blocks: usize) {
        let budget = (SHARED_BUDGET / CACHES.load(Relaxed).max(1)).clamp(MIN_BUDGET, MAX_BUDGET);
        let (capacity, bytes) = (self.bin_capacity(class), blocks * class.stride());
        if capacity + blocks > MAX_BIN_BLOCKS || capacity * class.stride() + bytes > budget / 2 {
            return;
        }
        while self.capacity + bytes > budget {
            Class::all().for_each(|other| self.resize(other, self.bin_capacity(other) / 2));
        }
        self.resize(class, self.bin_capacity(class) + blocks);
    }

    fn resize(&mut self, class: Class, capacity: usize) {
        self.drain(class, capacity, None);
        let bin = &mut self.bins[class.index()];
        let old = usize::from(bin.capacity);
        bin.room = (bin.room as usize + capacity - old) as u32;
        bin.capacity = capacity as u16;
        self.capacity = self.capacity + capacity * class.stride() - old * class.stride();
    }

    /// Gives back all but `keep` of a bin's blocks, and `extra`, a freed block of the same class.
    fn drain(&mut self, class: Class, keep: usize, extra: Option<Block>) {
        let bin = &mut self.bins[class.index()];
        let excess = (usize::from(bin.capacity) - bin.room as usize).saturating_sub(keep);
        bin.room += excess as u32;
        // SAFETY: a bin holds only freed blocks of its class, and these leave it.
        unsafe { arena::give(class, extra.into_iter().chain(iter::from_fn(|| bin.blocks.pop()).take(excess))) }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.flush();
        arena::leave(self.arena);
        CACHES.fetch_sub(1, Relaxed);
    }
}
