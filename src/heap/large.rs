//! Blocks too large for a class. Up to half a chunk they are runs of units, so that however many there
//! are, they use few of the kernel's mappings. Above that each has a mapping, which `mremap` resizes.
//!
//! ```text
//!   | colour | kind: u64 | prefix | usable bytes | the rest of the room for a colour |
//! ```

use super::block::Block;
use super::chunk::{UNIT, UNITS};
use super::{Use, asan, runs};
use crate::os::lock::{ForkLock, Lock};
use crate::os::memory;
use core::mem;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

const HEADER: usize = 16;
const MAX_RUN: usize = UNITS / 2 * UNIT + UNIT;
/// The kinds. They are unlikely numbers, so that they also confirm a block to be ours.
const IN_RUN: u64 = 0xA110_C8ED_0000_0001;
const IN_MAPPING: u64 = 0xA110_C8ED_0000_0002;
/// A run that was handed out with this word at its [`marker`], and has not been resized.
const IN_MARKED_RUN: u64 = 0xA110_C8ED_0000_0003;
/// A marker makes one page resident, which is little beside this many bytes.
const MARKED_FROM: usize = 1 << 20;

/// The room that a large block leaves spare, for [`next_colour`].
pub const COLOUR_ROOM: usize = 2048 - 64;
/// A run that moves is purged this many bytes at a time, so that it is not resident twice.
const MOVED_AT_ONCE: usize = 512 << 10;

/// The first pages of the latest freed mappings, oldest first. They stay mapped so that a second free
/// finds the tag there and is detected, where it would otherwise fault.
struct Tombstones([Option<NonNull<u8>>; 8]);

// SAFETY: the pages belong to the list, not to a thread.
unsafe impl Send for Tombstones {}

struct LargeBlocks {
    tombstones: Lock<Tombstones>,
    /// The latest freed blocks that were runs. Their tags may have been purged, and a second free should be detected.
    freed_runs: [AtomicPtr<u8>; 8],
    colour: AtomicUsize,
    /// The length of the latest marked run that was freed, or 0 if it had not been filled.
    filled: AtomicUsize,
}

static LARGE: LargeBlocks = LargeBlocks {
    tombstones: Lock::new(Tombstones([None; _])),
    freed_runs: [const { AtomicPtr::new(ptr::null_mut()) }; _],
    colour: AtomicUsize::new(0),
    filled: AtomicUsize::new(0),
};

pub fn fork_lock() -> &'static dyn ForkLock {
    &LARGE.tombstones
}

/// How far into its memory the next large block should start. Some processors copy at half the speed
/// between addresses that are nearly the same within a page, as those of all large blocks would be.
pub fn next_colour() -> usize {
    LARGE.colour.fetch_add(13 * 64, Relaxed) % (COLOUR_ROOM + 64)
}

pub fn round_up(request: usize) -> usize {
    let in_units = |bytes: usize, spare: usize| (bytes + spare).next_multiple_of(UNIT) - spare;
    if request + HEADER + COLOUR_ROOM <= MAX_RUN {
        return in_units(request, HEADER + COLOUR_ROOM);
    }
    // The largest request has no room for a colour below 2^31, so these have none, and are never runs.
    in_units(request.max(MAX_RUN), HEADER)
}

/// Where a block's memory starts, how far into it the block does, and its length.
fn extent(block: Block) -> (NonNull<u8>, usize, usize) {
    debug_assert!(owns(block));
    let offset = block.start().addr().get() % UNIT;
    (block.before(offset), offset, (offset + block.size()).next_multiple_of(UNIT))
}

pub fn was_freed_lately(block: Block) -> bool {
    LARGE.freed_runs.iter().any(|run| run.load(Relaxed) == block.start().as_ptr())
}

fn kind(block: Block) -> Option<u64> {
    let fits = block.start().addr().get() % 64 == HEADER && block.is_sealed();
    // SAFETY: the word lies in the same unit as the prefix, so it can be read.
    fits.then(|| unsafe { block.before(HEADER).cast().read() })
}

pub fn owns(block: Block) -> bool {
    matches!(kind(block), Some(IN_RUN | IN_MARKED_RUN | IN_MAPPING))
}

/// A word near the end of a block's usable bytes. If the program has written over it, it has probably filled the block.
fn marker(block: Block) -> NonNull<u64> {
    debug_assert!(block.size() >= MARKED_FROM);
    // SAFETY: that is within the block.
    unsafe { block.start().cast::<u64>().add(block.size() / size_of::<u64>() / 16 * 15) }
}

/// # Safety
/// The caller holds `offset + size` bytes at `start`, in whole units. `offset` is `HEADER` plus a colour.
unsafe fn make_block(start: NonNull<u8>, offset: usize, size: usize, kind: u64) -> Block {
    debug_assert!(start.addr().get().is_multiple_of(UNIT) && offset % 64 == HEADER && offset <= HEADER + COLOUR_ROOM);
    let end = offset + size;
    // SAFETY: the caller's promise.
    unsafe {
        asan::poison(start.add(end), end.next_multiple_of(UNIT) - end);
        start.add(offset - HEADER).cast().write(kind);
        Block::sealed_within(start, offset, size)
    }
}

/// Faulting a block in with a few calls takes half the time, but is a waste unless it gets filled. The last one tells.
pub fn allocate(size: usize) -> Option<Block> {
    if size < MARKED_FROM {
        return allocate_as(size, Use::Sparse, IN_RUN);
    }
    let filled = LARGE.filled.load(Relaxed);
    let block =
        allocate_as(size, if size.abs_diff(filled) <= size / 4 { Use::Repeated } else { Use::Sparse }, IN_MARKED_RUN)?;
    if kind(block) == Some(IN_MARKED_RUN) {
        // SAFETY: the block is new, and the marker lies in it.
        unsafe { marker(block).write(IN_MARKED_RUN) };
    }
    Some(block)
}

fn allocate_as(size: usize, expected: Use, kind_of_run: u64) -> Option<Block> {
    let offset = HEADER + if size < MAX_RUN { next_colour() } else { 0 };
    let len = (offset + size).next_multiple_of(UNIT);
    if len <= MAX_RUN
        && let Some(start) = runs::allocate_run(len / UNIT, expected)
    {
        // SAFETY: just allocated.
        return Some(unsafe { make_block(start, offset, size, kind_of_run) });
    }
    // Also in place of a run, when address space is too short for another chunk.
    let start = memory::map(len)?;
    runs::note_direct_mapping(0, len);
    // SAFETY: just mapped.
    Some(unsafe { make_block(start, offset, size, IN_MAPPING) })
}

/// Resizes to another large size without copying, if that can be done. If not, `block` is untouched.
///
/// # Safety
/// [`owns`] accepts `block`, and on success it is not used again.
pub unsafe fn resize(block: Block, size: usize) -> Option<Block> {
    let (mut start, offset, old_len) = extent(block);
    let mut kind = if kind(block)? == IN_MAPPING { IN_MAPPING } else { IN_RUN };
    let len = (offset + size).next_multiple_of(UNIT);
    asan::unpoison(start, old_len);
    if kind == IN_MAPPING {
        // SAFETY: the block is the whole mapping.
        start = unsafe { memory::remap(start, old_len, len) }?;
        runs::note_direct_mapping(old_len, len);
    } else if len < old_len {
        // SAFETY: the run's tail, which the caller gives up.
        unsafe { runs::free_run(start.add(len), (old_len - len) / UNIT) };
    } else if len <= MAX_RUN {
        // SAFETY: the block is the whole run.
        unsafe { runs::extend_run(start, old_len / UNIT, (len - old_len) / UNIT) }.then_some(())?;
    } else {
        // SAFETY: the block is the whole run.
        let moved = unsafe { memory::detach(start, old_len, len) }?;
        // SAFETY: the run holds nothing once its content has moved.
        unsafe { runs::free_run(start, old_len / UNIT) };
        runs::note_direct_mapping(0, len);
        (start, kind) = (moved, IN_MAPPING);
    }
    // SAFETY: each branch left `len` bytes at `start`.
    Some(unsafe { make_block(start, offset, size, kind) })
}

/// Moves a block's content to a new large one. On failure `block` is untouched.
///
/// # Safety
/// As for [`resize`].
pub unsafe fn relocate(block: Block, size: usize) -> Option<Block> {
    let moved = allocate_as(size, Use::Sparse, IN_RUN)?;
    if kind(block) == Some(IN_MARKED_RUN) {
        // SAFETY: the word is the block's. A purge would wipe the marker out, as if the block had been filled.
        unsafe { block.before(HEADER).cast().write(IN_RUN) };
    }
    let kept = block.size().min(size);
    let purges = kept > 2 * MOVED_AT_ONCE && (size > MAX_RUN || !runs::expects_reuse());
    for offset in (0..kept).step_by(MOVED_AT_ONCE) {
        let len = MOVED_AT_ONCE.min(kept - offset);
        // SAFETY: both blocks are live and hold these bytes.
        unsafe { block.start().add(offset).copy_to_nonoverlapping(moved.start().add(offset), len) };
        if purges {
            // SAFETY: the old bytes are not read again.
            unsafe { memory::discard(block.start().add(offset), len) };
        }
    }
    // SAFETY: the caller gives it up, and its header was not among the bytes purged.
    unsafe { free(block) };
    Some(moved)
}

/// # Safety
/// [`owns`] accepts `block`, and it is not used again.
pub unsafe fn free(block: Block) {
    let (start, _, len) = extent(block);
    let kind = kind(block);
    if kind == Some(IN_MARKED_RUN) {
        // SAFETY: the block is still live, and the marker lies in it.
        let was_filled = unsafe { marker(block).read() } != IN_MARKED_RUN;
        LARGE.filled.store(if was_filled { len } else { 0 }, Relaxed);
    }
    block.mark_freed();
    if kind != Some(IN_MAPPING) {
        LARGE.freed_runs[start.addr().get() / UNIT % LARGE.freed_runs.len()].store(block.start().as_ptr(), Relaxed);
        // SAFETY: the block is the whole run.
        return unsafe { runs::free_run(start, len / UNIT) };
    }
    runs::note_direct_mapping(len, 0);
    asan::unpoison(start, len);
    // SAFETY: the block is the whole mapping.
    let Some(start) = (unsafe { memory::keep_first_page(start, len) }) else { return };
    asan::poison(start, UNIT);
    let mut tombstones = LARGE.tombstones.lock();
    let oldest = tombstones.0[0].replace(start);
    tombstones.0.rotate_left(1);
    drop(tombstones);
    unmap_tombstones(&[oldest]);
}

pub fn trim() {
    let all = mem::take(&mut LARGE.tombstones.lock().0);
    unmap_tombstones(&all);
}

fn unmap_tombstones(tombstones: &[Option<NonNull<u8>>]) {
    for &page in tombstones.iter().flatten() {
        asan::unpoison(page, UNIT);
        // SAFETY: all that is left of a freed mapping, just taken off the list.
        unsafe { memory::unmap(page, memory::page_size()) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_has_one_length_whatever_its_colour() {
        let near = |size: usize| size - 3 * UNIT..size + 3 * UNIT;
        for request in near(8 * UNIT).chain(near(MAX_RUN)) {
            let size = round_up(request);
            assert!(size >= request && round_up(size) == size, "{request}");
            let room = if size < MAX_RUN { COLOUR_ROOM } else { 0 };
            let [least, most] = [0, room].map(|colour| (HEADER + colour + size).next_multiple_of(UNIT));
            assert!(least == most && (size < MAX_RUN) == (most <= MAX_RUN), "{request}");
        }
    }
}
