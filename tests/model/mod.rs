//! A simple model of the allocator, checked against the real one call by call. The property test and
//! the fuzzer both feed it bytes.

use sqalloc::exports::sqlite3 as api;
use std::ffi::c_void;
use std::{ptr, slice};

const SLOTS: usize = 64;
const LARGEST: u64 = 2_147_483_391;
/// The caller's address. One in no module gets sqalloc alone.
const CALLER: usize = 0;

/// A live block, every usable byte of which is `fill`.
#[derive(Clone, Copy)]
struct Block {
    address: usize,
    size: usize,
    fill: u8,
}

impl Block {
    fn pointer(block: Option<Self>) -> *mut c_void {
        block.map_or(ptr::null_mut(), |block| ptr::with_exposed_provenance_mut(block.address))
    }

    fn check(self) {
        // SAFETY: the model holds only live blocks.
        let bytes = unsafe { slice::from_raw_parts(Self::pointer(Some(self)).cast::<u8>(), self.size) };
        assert!(bytes[0] == self.fill && bytes[1..] == bytes[..self.size - 1], "a block's content changed");
    }
}

struct Model {
    slots: [Option<Block>; SLOTS],
    limit: u64,
    peak: u64,
}

impl Model {
    fn in_use(&self) -> u64 {
        self.slots.iter().flatten().map(|block| block.size as u64).sum()
    }

    /// Covers malloc and free too: an empty slot allocates, and a size of 0 frees.
    fn resize(&mut self, slot: usize, request: u64, fill: u8) {
        let (before, old) = (self.in_use(), self.slots[slot].take());
        old.inspect(|old| old.check());
        let old_size = old.map_or(0, |old| old.size);
        // SAFETY: the block is live or null.
        let new = unsafe {
            match (old, request) {
                (None, _) => api::sqlite3_malloc64(request, CALLER),
                (_, 0) if fill.is_multiple_of(2) => {
                    api::sqlite3_free(Block::pointer(old), CALLER);
                    ptr::null_mut()
                }
                _ => api::sqlite3_realloc64(Block::pointer(old), request, CALLER),
            }
        };
        if new.is_null() {
            let may_exceed = self.limit > 0 && before - old_size as u64 + most_for(request) >= self.limit;
            assert!(request == 0 || request > LARGEST || may_exceed, "{request} bytes were refused");
            self.slots[slot] = old.filter(|_| request > 0).inspect(|old| old.check());
            return;
        }
        // SAFETY: the block is live.
        let size = unsafe { api::sqlite3_msize(new, CALLER) } as usize;
        let address = new.expose_provenance();
        assert!(address.is_multiple_of(8) && (request..=most_for(request)).contains(&(size as u64)));
        let overlaps = |other: &Block| address - 8 < other.address + other.size && other.address - 8 < address + size;
        assert!(!self.slots.iter().flatten().any(overlaps), "two blocks overlap");
        old.inspect(|old| Block { address, size: old.size.min(size), ..*old }.check());
        // SAFETY: all of `msize` may be written.
        unsafe { new.cast::<u8>().write_bytes(fill, size) };
        self.slots[slot] = Some(Block { address, size, fill });
        assert!(self.limit == 0 || size <= old_size || self.in_use() < self.limit, "the limit was exceeded");
        self.peak = self.peak.max(self.in_use());
    }

    fn check_figures(&self) {
        let stats = sqalloc::stats();
        assert_eq!((stats.in_use, stats.blocks), (self.in_use(), self.slots.iter().flatten().count() as u64));
        assert!(stats.held >= stats.in_use);
    }

    fn reset_peak(&mut self) -> u64 {
        self.peak = self.in_use();
        sqalloc::reset_peak()
    }
}

/// The most that rounding may give.
fn most_for(request: u64) -> u64 {
    request.saturating_add(16 + request / 4)
}

/// Makes one call for each four bytes. Only one thread of the process may use the allocator meanwhile.
pub fn run(program: &[u8]) {
    let mut model = Model { slots: [None; SLOTS], limit: 0, peak: 0 };
    model.reset_peak();
    for &[action, slot, high, low] in program.as_chunks().0 {
        let (slot, number) = (usize::from(slot) % SLOTS, u64::from(u16::from_be_bytes([high, low])));
        match action {
            0..100 => model.resize(slot, number >> 7, low),
            100..140 => model.resize(slot, number >> 3, low),
            140..150 => model.resize(slot, number << 2, low),
            150 if slot < 8 => model.resize(slot, number << 8, low),
            151 => model.resize(slot, LARGEST + 1 + (number << (slot % 48)), low),
            152 if slot < 8 => _ = sqalloc::trim(),
            153 if slot < 16 => {
                model.limit = if slot < 4 { number << 6 } else { 0 };
                api::sqlite3_hard_heap_limit64(model.limit as i64, CALLER);
            }
            154 => {
                let expected = model.peak;
                assert_eq!(model.reset_peak(), expected);
            }
            155 if slot < 8 => {
                // Another thread makes the peak inexact.
                std::thread::scope(|scope| {
                    _ = scope.spawn(|| (0..SLOTS).step_by(3).for_each(|s| model.resize(s, 0, 0)))
                });
                model.reset_peak();
            }
            156..160 => model.check_figures(),
            _ => model.resize(slot, 0, low),
        }
    }
    api::sqlite3_hard_heap_limit64(0, CALLER);
    (0..SLOTS).for_each(|slot| model.resize(slot, 0, 0));
    model.check_figures();
}
