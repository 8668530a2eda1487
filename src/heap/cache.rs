//! One thread's free blocks, by class.
//!
//! A bin's capacity grows with each miss, so it ends at what the thread keeps reusing. It halves when the bin overflows
//! twice with no miss between: the thread is then freeing in bulk, and the last blocks it frees would each keep a span
//! alive. All capacities together stay within [`max_capacity`].

use super::arena;
use super::block::{Block, FreeList};
use super::classes::{self, Class};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::{iter, mem};

/// The caches share this many bytes evenly, within the two bounds below.
const OVERALL_BYTES: usize = 6 << 20;
const MIN_CACHE_BYTES: usize = 128 << 10;
const MAX_CACHE_BYTES: usize = 1 << 20;
/// Under a soft limit they share at most one part in this many of it, with a lower bound of half the usual.
const SOFT_LIMIT_PART: usize = 32;
const MAX_BIN_BLOCKS: usize = 1024;
/// One trip to the arena moves at most this much.
const BATCH_BYTES: usize = 32 << 10;
const BATCH_BLOCKS: usize = 32;
/// Each time a thread has taken this much, its bins of blocks above `SCAVENGE_ABOVE` are halved. So a
/// thread that is growing, and about to set the process's peak, caches little.
const SCAVENGE_BYTES: usize = 256 << 10;
const SCAVENGE_ABOVE: usize = 512;
/// When a thread has freed this much in spans, its cache is emptied. The heap is shrinking, and each cached
/// block may be all that keeps a span alive.
const FLUSH_BYTES: usize = 512 << 10;
/// A cache publishes its capacity when that has changed by this much, and by a quarter.
const PUBLISH_BYTES: usize = 8 << 10;

struct ThreadCaches {
    count: AtomicUsize,
    /// The sum of their published capacities.
    capacity: AtomicUsize,
    soft_limit: AtomicUsize,
}

static CACHES: ThreadCaches =
    ThreadCaches { count: AtomicUsize::new(0), capacity: AtomicUsize::new(0), soft_limit: AtomicUsize::new(0) };

pub fn set_soft_limit(bytes: usize) {
    CACHES.soft_limit.store(bytes, Relaxed);
}

/// The bytes that each of so many caches may hold.
fn max_capacity(caches: usize, soft_limit: usize) -> usize {
    let (overall, least) = match soft_limit / SOFT_LIMIT_PART {
        0 | OVERALL_BYTES.. => (OVERALL_BYTES, MIN_CACHE_BYTES),
        bytes => (bytes.max(MAX_CACHE_BYTES / 2), MIN_CACHE_BYTES / 2),
    };
    (overall / caches.max(1)).clamp(least, MAX_CACHE_BYTES)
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
    /// Its capacity as `CACHES` has it.
    published: usize,
    /// The bytes taken from the arena since the bins were last scavenged.
    taken: usize,
    /// The bytes of spans that this cache's blocks have freed, less what it took since.
    released: usize,
    arena: u8,
}

// SAFETY: the blocks belong to the cache, and any thread may give them back.
unsafe impl Send for ThreadCache {}

impl ThreadCache {
    pub fn new() -> Self {
        CACHES.count.fetch_add(1, Relaxed);
        let mut bins = [const { Bin { blocks: FreeList::EMPTY, size: 0, room: 0 } }; _];
        Class::all().zip(&mut bins).for_each(|(class, bin): (Class, &mut Bin)| bin.size = class.size() as u32);
        Self {
            bins,
            capacities: [0; _],
            overflowed: [false; _],
            capacity: 0,
            published: 0,
            taken: 0,
            released: 0,
            arena: arena::join(),
        }
    }

    /// How many caches there are, and about the bytes that they hold when all are full.
    pub fn totals() -> (usize, usize) {
        (CACHES.count.load(Relaxed), CACHES.capacity.load(Relaxed))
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
        class.retire(block);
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
        let moved = if self.has_room(old) { self.pop(new)? } else { return None };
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

    /// Frees every block to its arena.
    pub fn flush(&mut self) {
        for class in Class::all() {
            if self.bin_capacity(class) > 0 {
                self.resize(class, 0);
            }
        }
        debug_assert!(self.capacity == 0 && Class::all().all(|class| !self.has_block(class)));
        self.released = 0;
    }

    #[inline(never)]
    fn refill(&mut self, class: Class) -> Option<Block> {
        debug_assert!(!self.has_block(class) && self.bins[class.index()].room as usize == self.bin_capacity(class));
        if self.taken >= SCAVENGE_BYTES {
            self.taken = 0;
            for other in Class::all().filter(|&other| other != class && other.size() > SCAVENGE_ABOVE) {
                self.halve(other);
            }
        }
        let batch = (self.bin_capacity(class) / 2).min(BATCH_BYTES / class.stride()).clamp(1, BATCH_BLOCKS);
        self.grow(class, batch);
        self.overflowed[class.index()] = false;
        let bin = &mut self.bins[class.index()];
        let taken = arena::allocate_batch(self.arena, class, batch.min(bin.room as usize + 1), &mut bin.blocks);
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
        let in_bulk = mem::replace(&mut self.overflowed[class.index()], true);
        let keep = if in_bulk { 0 } else { capacity / 2 };
        class.retire(block);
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

    /// Raises a bin's capacity, up to half of the cache's most. If the cache has no room for that, all bins shrink.
    fn grow(&mut self, class: Class, blocks: usize) {
        let most = max_capacity(CACHES.count.load(Relaxed), CACHES.soft_limit.load(Relaxed));
        let (capacity, bytes) = (self.bin_capacity(class), blocks * class.stride());
        if capacity + blocks > MAX_BIN_BLOCKS || capacity * class.stride() + bytes > most / 2 {
            return;
        }
        while self.capacity + bytes > most {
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
        debug_assert!(capacity <= MAX_BIN_BLOCKS);
        self.drain(class, capacity, None);
        let old = usize::from(mem::replace(&mut self.capacities[class.index()], capacity as u16));
        let bin = &mut self.bins[class.index()];
        bin.room = (bin.room as usize + capacity - old) as u32;
        self.capacity = self.capacity + capacity * class.stride() - old * class.stride();
        if self.capacity.abs_diff(self.published) >= PUBLISH_BYTES.max(self.published / 4) || self.capacity == 0 {
            CACHES.capacity.fetch_add(self.capacity.wrapping_sub(self.published), Relaxed);
            self.published = self.capacity;
        }
    }

    /// Frees all but `keep` of a bin's blocks, and `extra`, a freed block of the same class.
    fn drain(&mut self, class: Class, keep: usize, extra: Option<Block>) {
        let bin = &mut self.bins[class.index()];
        let excess = (usize::from(self.capacities[class.index()]) - bin.room as usize).saturating_sub(keep);
        bin.room += excess as u32;
        let blocks = extra.into_iter().chain(iter::from_fn(|| bin.blocks.pop()).take(excess));
        // SAFETY: a bin holds only freed blocks of its class, and these leave it.
        self.released += unsafe { arena::free_batch(class, blocks) };
    }
}

impl Drop for ThreadCache {
    fn drop(&mut self) {
        self.flush();
        arena::leave(self.arena);
        CACHES.count.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_threads_or_a_soft_limit_make_each_cache_smaller() {
        for (caches, limit_mib, kib) in
            [(0, 0, 1024), (12, 0, 512), (1000, 0, 128), (1, 1, 512), (4, 64, 512), (1000, 64, 64), (1000, 192, 128)]
        {
            assert_eq!(max_capacity(caches, limit_mib << 20), kib << 10, "{caches} caches under {limit_mib} MiB");
        }
    }

    #[test]
    fn a_bin_grows_with_misses_and_shrinks_with_frees_in_bulk() {
        let (mut cache, class) = (ThreadCache::new(), Class::for_request(100).unwrap());
        let mut capacities = Vec::new();
        for count in [10, 5000] {
            let blocks: Vec<_> = (0..count).map(|_| cache.allocate(class).unwrap()).collect();
            capacities.push(cache.bin_capacity(class));
            // SAFETY: just allocated, and never shared.
            blocks.into_iter().for_each(|block| unsafe { cache.free(class, block) });
            capacities.push(cache.bin_capacity(class));
        }
        assert_eq!(capacities, [13, 13, 1022, 8]);
    }
}
