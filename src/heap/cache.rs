//! One thread's free blocks, by class.
//!
//! A bin's capacity grows with each miss, so it settles at what the thread keeps reusing. It halves when
//! the bin overflows twice with no miss between: the thread is then freeing in bulk, and the last blocks
//! it frees would each keep a span alive. All capacities together stay within the thread's budget.

use super::arena;
use super::classes::{self, Class};
use super::free_list::FreeList;
use crate::heap::block::Block;
use core::iter;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// Threads share this many bytes evenly, within the two bounds below.
const SHARED_BUDGET: usize = 6 << 20;
const MIN_BUDGET: usize = 128 << 10;
/// Under a soft limit they share at most this part of it, with a lower bound of half the usual.
const SHARE_OF_A_LIMIT: usize = 32;
const MAX_BUDGET: usize = 1 << 20;
const MAX_BIN_BLOCKS: usize = 1024;
/// One trip to the arena moves at most this much.
const BATCH_BYTES: usize = 32 << 10;
const BATCH_BLOCKS: usize = 32;
/// Each time a thread has taken this much, its bins of blocks above `DECAY_ABOVE` are halved. So a
/// thread that is growing, and about to set the process's peak, caches little.
const DECAY_BYTES: usize = 256 << 10;
const DECAY_ABOVE: usize = 512;
/// When a thread has set this much free, its cache is emptied. The heap is shrinking, and each cached
/// block may be all that keeps a span alive.
const FLUSH_BYTES: usize = 512 << 10;

static CEILING: AtomicUsize = AtomicUsize::new(0);
static CACHES: AtomicUsize = AtomicUsize::new(0);
/// The sum of the caches' capacities, each as of its last step of `CAPACITY_STEP` bytes.
static CAPACITY: AtomicUsize = AtomicUsize::new(0);
const CAPACITY_STEP: usize = 8 << 10;

pub fn set_ceiling(bytes: usize) {
    CEILING.store(bytes, Relaxed);
}

/// Four to a cache line, with all that the fast paths need to know of a class.
struct Bin {
    blocks: FreeList,
    size: u32,
    /// The capacity less the blocks held.
    room: u32,
}

#[repr(C)]
pub struct ThreadCache {
    bins: [Bin; classes::COUNT],
    capacities: [u16; classes::COUNT],
    /// Whether each bin overflowed since its last miss.
    overflowed: [bool; classes::COUNT],
    /// The bytes that the bins hold when all are full.
    capacity: usize,
    /// Its part of `CAPACITY`.
    declared: usize,
    /// The bytes taken from the arena since the bins last decayed.
    taken: usize,
    /// The bytes of spans that this cache's blocks have set free, less what it took since.
    released: usize,
    arena: u8,
}

// SAFETY: the blocks belong to the cache, and any thread may give them back.
unsafe impl Send for ThreadCache {}

impl ThreadCache {
    pub fn new() -> Self {
        CACHES.fetch_add(1, Relaxed);
        let mut bins = [const { Bin { blocks: FreeList::EMPTY, size: 0, room: 0 } }; _];
        Class::all().zip(&mut bins).for_each(|(class, bin): (Class, &mut Bin)| bin.size = class.size() as u32);
        Self {
            bins,
            capacities: [0; _],
            overflowed: [false; _],
            capacity: 0,
            declared: 0,
            taken: 0,
            released: 0,
            arena: arena::join(),
        }
    }

    /// How many caches there are, and about the bytes that they hold when all are full.
    pub fn totals() -> (usize, usize) {
        (CACHES.load(Relaxed), CAPACITY.load(Relaxed))
    }

    /// Whether a block of this class would come from memory that otherwise lies unused.
    pub fn has_ample_gaps(&self, class: Class) -> bool {
        arena::has_ample_gaps(self.arena, class)
    }

    /// The same as `class.size()`, from a cache line that is about to be used anyway.
    #[inline(always)]
    pub fn size(&self, class: Class) -> usize {
        self.bins[class.index()].size as usize
    }

    #[inline(always)]
    pub fn has_block(&self, class: Class) -> bool {
        !self.bins[class.index()].blocks.is_empty()
    }

    #[inline(always)]
    pub fn has_room(&self, class: Class) -> bool {
        self.bins[class.index()].room > 0
    }

    /// Takes a cached block.
    #[inline(always)]
    pub fn pop(&mut self, class: Class) -> Option<Block> {
        let bin = &mut self.bins[class.index()];
        let block = bin.blocks.pop()?;
        bin.room += 1;
        Some(class.revive(block, bin.size as usize))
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
        block.mark_freed();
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

    /// Moves a block's content to a cached block of another class, if its own bin has room for it.
    ///
    /// # Safety
    /// `block` is live and of class `old`. On success the caller gives it up.
    #[inline(always)]
    pub unsafe fn try_move(&mut self, block: Block, old: Class, new: Class) -> Option<Block> {
        let moved = if self.bins[old.index()].room > 0 { self.pop(new)? } else { return None };
        // SAFETY: both are live, and the old one's bin has room.
        unsafe {
            block.copy_to(moved);
            self.push(old, block);
        }
        Some(moved)
    }

    /// Moves a block's content to a block of another class, and calls `before_free` while the old one is still live.
    ///
    /// # Safety
    /// `block` is live and of class `old`. On success the caller gives it up.
    pub unsafe fn relocate(
        &mut self,
        block: Block,
        old: Class,
        new: Class,
        before_free: impl FnOnce(),
    ) -> Option<Block> {
        let moved = self.allocate(new)?;
        // SAFETY: both are live, and the caller gives the old one up.
        unsafe {
            block.copy_to(moved);
            before_free();
            self.free(old, block);
        }
        Some(moved)
    }

    /// Gives every block back.
    pub fn flush(&mut self) {
        for class in Class::all() {
            if self.bin_capacity(class) > 0 {
                self.resize(class, 0);
            }
        }
        self.released = 0;
    }

    #[inline(never)]
    fn refill(&mut self, class: Class) -> Option<Block> {
        if self.taken >= DECAY_BYTES {
            self.taken = 0;
            Class::all()
                .filter(|&other| other != class && other.size() > DECAY_ABOVE)
                .for_each(|other| self.halve(other));
        }
        let capacity = self.bin_capacity(class);
        let batch = (capacity / 2).min(BATCH_BYTES / class.stride()).clamp(1, BATCH_BLOCKS);
        self.grow(class, batch);
        self.overflowed[class.index()] = false;
        let bin = &mut self.bins[class.index()];
        let taken = arena::take(self.arena, class, batch.min(bin.room as usize + 1), &mut bin.blocks);
        let block = bin.blocks.pop()?;
        bin.room -= taken as u32 - 1;
        self.taken += taken * class.stride();
        self.released = self.released.saturating_sub(taken * class.stride());
        Some(class.revive(block, class.size()))
    }

    /// # Safety
    /// As for [`free`](Self::free).
    #[inline(never)]
    unsafe fn overflow(&mut self, class: Class, block: Block) {
        let capacity = self.bin_capacity(class);
        // Even a thread that only frees takes the lock for several small blocks at once.
        let least = (1024 / class.stride()).min(8);
        let in_bulk = core::mem::replace(&mut self.overflowed[class.index()], true);
        let keep = if in_bulk { 0 } else { capacity / 2 };
        block.mark_freed();
        self.drain(class, keep, Some(block));
        if self.released >= FLUSH_BYTES {
            self.flush();
        } else if capacity < least {
            self.grow(class, least - capacity);
        } else if in_bulk {
            self.resize(class, least.max(capacity / 2));
        }
    }

    fn bin_capacity(&self, class: Class) -> usize {
        self.capacities[class.index()].into()
    }

    /// Raises a bin's capacity as far as the budget allows, at the cost of all bins if it is spent.
    fn grow(&mut self, class: Class, blocks: usize) {
        let (shared, least) = match CEILING.load(Relaxed) / SHARE_OF_A_LIMIT {
            0 | SHARED_BUDGET.. => (SHARED_BUDGET, MIN_BUDGET),
            part => (part.max(MAX_BUDGET / 2), MIN_BUDGET / 2),
        };
        let budget = (shared / CACHES.load(Relaxed).max(1)).clamp(least, MAX_BUDGET);
        let (capacity, bytes) = (self.bin_capacity(class), blocks * class.stride());
        if capacity + blocks > MAX_BIN_BLOCKS || capacity * class.stride() + bytes > budget / 2 {
            return;
        }
        while self.capacity + bytes > budget {
            Class::all().for_each(|other| self.halve(other));
        }
        self.resize(class, self.bin_capacity(class) + blocks);
    }

    #[inline]
    fn halve(&mut self, class: Class) {
        if self.bin_capacity(class) > 0 {
            self.resize(class, self.bin_capacity(class) / 2);
        }
    }

    fn resize(&mut self, class: Class, capacity: usize) {
        self.drain(class, capacity, None);
        let old = usize::from(core::mem::replace(&mut self.capacities[class.index()], capacity as u16));
        let bin = &mut self.bins[class.index()];
        bin.room = (bin.room as usize + capacity - old) as u32;
        self.capacity = self.capacity + capacity * class.stride() - old * class.stride();
        if self.capacity.abs_diff(self.declared) >= CAPACITY_STEP.max(self.declared / 4) || self.capacity == 0 {
            CAPACITY.fetch_add(self.capacity.wrapping_sub(self.declared), Relaxed);
            self.declared = self.capacity;
        }
    }

    /// Gives back all but `keep` of a bin's blocks, and `extra`, a freed block of the same class.
    fn drain(&mut self, class: Class, keep: usize, extra: Option<Block>) {
        let bin = &mut self.bins[class.index()];
        let excess = (usize::from(self.capacities[class.index()]) - bin.room as usize).saturating_sub(keep);
        bin.room += excess as u32;
        let blocks = extra.into_iter().chain(iter::from_fn(|| bin.blocks.pop()).take(excess));
        // SAFETY: a bin holds only freed blocks of its class, and these leave it.
        self.released += unsafe { arena::give(class, blocks) };
    }
}

impl Drop for ThreadCache {
    fn drop(&mut self) {
        self.flush();
        arena::leave(self.arena);
        CACHES.fetch_sub(1, Relaxed);
    }
}
