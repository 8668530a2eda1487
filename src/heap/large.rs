//! Blocks too large for a class. Up to half a chunk they are runs of units, so that however many there
//! are, they use few of the kernel's mappings. Above that each has a mapping, which `mremap` resizes.
//!
//! ```text
//!   | colour | home: u64 | prefix | usable bytes | the rest of the room for a colour |
//! ```

use super::chunk::{UNIT, UNITS};
use super::pages;
use super::prefault::Use;
use super::span::{COLOUR_ROOM, next_colour};
use crate::heap::block::Block;
use crate::os::lock::{ForkLock, Lock};
use crate::os::memory;
use core::mem;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

const HEADER: usize = 16;
const MAX_RUN: usize = UNITS / 2 * UNIT + UNIT;
const IN_RUN: u64 = 0xA110_C8ED_0000_0001;
const IN_MAPPING: u64 = 0xA110_C8ED_0000_0002;

/// A run that moves gives its old memory back in pieces of this size, so that it is not resident twice.
const MOVED_AT_ONCE: usize = 512 << 10;

/// The latest freed runs. Their marks may have gone back to the OS, and a second free should still be named.
static FREED_RUNS: [AtomicUsize; 8] = [const { AtomicUsize::new(0) }; _];

/// The first pages of the latest freed mappings, oldest first. They stay mapped so that a second free
/// finds the mark there and is named, where it would otherwise fault.
struct Tombstones([Option<NonNull<u8>>; 8]);

// SAFETY: the pages belong to the list, not to a thread.
unsafe impl Send for Tombstones {}

static TOMBSTONES: Lock<Tombstones> = Lock::new(Tombstones([None; _]));

pub fn fork_lock() -> &'static dyn ForkLock {
    &TOMBSTONES
}

pub fn round_up(request: usize) -> usize {
    let in_units = |bytes: usize, spare: usize| (bytes + spare).next_multiple_of(UNIT) - spare;
    match request + HEADER + COLOUR_ROOM <= MAX_RUN {
        true => in_units(request, HEADER + COLOUR_ROOM),
        // The largest request has no room for a colour below 2^31, so these have none, and are never runs.
        false => in_units(request.max(MAX_RUN), HEADER),
    }
}

/// Where a block's memory starts, how far into it the block does, and its length.
fn extent(block: Block) -> (NonNull<u8>, usize, usize) {
    let offset = block.start().addr().get() % UNIT;
    (block.before(offset), offset, (offset + block.size()).next_multiple_of(UNIT))
}

pub fn was_freed_lately(block: Block) -> bool {
    FREED_RUNS.iter().any(|run| run.load(Relaxed) == block.start().addr().get())
}

fn note_mapped(old_len: usize, len: usize) {
    pages::note_mapped_apart((len / UNIT) as isize - (old_len / UNIT) as isize);
}

fn home(block: Block) -> Option<u64> {
    let fits = block.start().addr().get() % 64 == HEADER && block.is_sealed();
    // SAFETY: the word lies in the same unit as the prefix, so it can be read.
    fits.then(|| unsafe { block.before(HEADER).cast().read() })
}

pub fn owns(block: Block) -> bool {
    matches!(home(block), Some(IN_RUN | IN_MAPPING))
}

/// # Safety
/// The caller holds `offset + size` bytes at `start`, a unit's boundary. `offset` is `HEADER` plus a colour.
unsafe fn adopt(start: NonNull<u8>, offset: usize, size: usize, home: u64) -> Block {
    // SAFETY: the caller's promise.
    let block = unsafe {
        start.add(offset - HEADER).cast().write(home);
        Block::within(start, offset)
    };
    block.seal(size);
    block
}

pub fn allocate(size: usize) -> Option<Block> {
    let offset = HEADER + if size < MAX_RUN { next_colour() } else { 0 };
    let len = (offset + size).next_multiple_of(UNIT);
    let run = || (len <= MAX_RUN).then(|| pages::take(len / UNIT, Use::Sparse)).flatten();
    // Also for a run, when address space is too short for another chunk.
    let mapping = || memory::map(len).inspect(|_| note_mapped(0, len));
    let (start, home) = run().map(|start| (start, IN_RUN)).or_else(|| Some((mapping()?, IN_MAPPING)))?;
    // SAFETY: just taken or mapped.
    Some(unsafe { adopt(start, offset, size, home) })
}

/// Resizes to another large size without copying, if that can be done. If not, `block` is untouched.
///
/// # Safety
/// [`owns`] accepts `block`, and on success it is not used again.
pub unsafe fn resize(block: Block, size: usize) -> Option<Block> {
    let ((mut start, offset, old_len), mut home) = (extent(block), home(block)?);
    let len = (offset + size).next_multiple_of(UNIT);
    if home == IN_MAPPING {
        // SAFETY: the block is the whole mapping.
        start = unsafe { memory::remap(start, old_len, len) }?;
        note_mapped(old_len, len);
    } else if len < old_len {
        // SAFETY: the run's tail, which the caller gives up.
        unsafe { pages::give(start.add(len), (old_len - len) / UNIT) };
    } else if len <= MAX_RUN {
        // SAFETY: the block is the whole run.
        unsafe { pages::extend(start, old_len / UNIT, (len - old_len) / UNIT) }.then_some(())?;
    } else {
        // SAFETY: the block is the whole run, which holds nothing once its pages have moved.
        unsafe {
            let moved = memory::detach(start, old_len, len)?;
            pages::give(core::mem::replace(&mut start, moved), old_len / UNIT);
        }
        note_mapped(0, len);
        home = IN_MAPPING;
    }
    // SAFETY: each branch left `len` bytes at `start`.
    Some(unsafe { adopt(start, offset, size, home) })
}

/// Moves a block's content to a new large one. On failure `block` is untouched.
///
/// # Safety
/// As for [`resize`].
pub unsafe fn relocate(block: Block, size: usize) -> Option<Block> {
    let (moved, old_size) = (allocate(size)?, block.size().min(size));
    let gives_back = old_size > 2 * MOVED_AT_ONCE && (size > MAX_RUN || !pages::expects_reuse());
    for offset in (0..old_size).step_by(MOVED_AT_ONCE) {
        let len = MOVED_AT_ONCE.min(old_size - offset);
        // SAFETY: both blocks are live and hold these bytes, and the old ones are not read again.
        unsafe {
            block.start().add(offset).copy_to_nonoverlapping(moved.start().add(offset), len);
            gives_back.then(|| memory::discard(block.start().add(offset), len));
        }
    }
    // SAFETY: the caller gives it up, and its header was not among the bytes discarded.
    unsafe { free(block) };
    Some(moved)
}

/// # Safety
/// [`owns`] accepts `block`, and it is not used again.
pub unsafe fn free(block: Block) {
    let ((start, _, len), home) = (extent(block), home(block));
    block.mark_freed();
    if home == Some(IN_RUN) {
        FREED_RUNS[start.addr().get() / UNIT % FREED_RUNS.len()].store(block.start().addr().get(), Relaxed);
        // SAFETY: the block is the whole run.
        return unsafe { pages::give(start, len / UNIT) };
    }
    note_mapped(len, 0);
    // SAFETY: the block is the whole mapping.
    let Some(start) = (unsafe { memory::keep_first_page(start, len) }) else { return };
    let mut tombstones = TOMBSTONES.lock();
    let oldest = tombstones.0[0].replace(start);
    tombstones.0.rotate_left(1);
    drop(tombstones);
    bury(oldest);
}

pub fn trim() {
    let all = mem::take(&mut TOMBSTONES.lock().0);
    all.into_iter().for_each(bury);
}

fn bury(tombstone: Option<NonNull<u8>>) {
    if let Some(page) = tombstone {
        // SAFETY: the last page of a freed mapping, just taken off the list.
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
