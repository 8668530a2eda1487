//! All memory from one buffer, by two-level segregated fit (TLSF): constant time a call, apart from a realloc's copy,
//! and once started no system call but a wait for another thread's lock. A block costs 24 bytes and is rounded to 32.

use super::Backend;
use crate::heap::block::{Block, PREFIX};
use crate::os::lock::{ForkLock, Lock};
use crate::os::memory;
use core::alloc::Layout;
use core::ptr::NonNull;

/// The size of the buffer when nobody names one.
pub const DEFAULT_SIZE: usize = 64 << 20;
/// Anything smaller is a mistake.
pub const MIN_SIZE: usize = 4096;

const ALIGN: usize = 8;
const TLSF_HEADER: usize = rlsf::GRANULARITY / 2;

type Tlsf = rlsf::Tlsf<'static, u32, u32, 32, 32>;

pub struct Fixed;

struct FixedState {
    tlsf: Tlsf,
    /// Whether the buffer is in `tlsf`.
    is_started: bool,
    buffer: Option<NonNull<u8>>,
    len: usize,
    /// Whether we mapped the buffer ourselves.
    is_mapped: bool,
}

// SAFETY: the buffer belongs to the backend, not to a thread.
unsafe impl Send for FixedState {}

static FIXED: Lock<FixedState> =
    Lock::new(FixedState { tlsf: Tlsf::new(), is_started: false, buffer: None, len: 0, is_mapped: false });

pub fn fork_lock() -> &'static dyn ForkLock {
    &FIXED
}

/// Names the buffer for the next start; without one, `len` bytes are mapped then.
///
/// # Safety
/// No block of this backend is live, and `buffer` is `len` bytes that are ours until the next call.
pub unsafe fn set_buffer(buffer: Option<NonNull<u8>>, len: usize) {
    let mut state = FIXED.lock();
    if let Some(old) = state.buffer.filter(|_| state.is_mapped) {
        // SAFETY: our own mapping, with no live block in it.
        unsafe { memory::unmap(old, state.len) };
    }
    if core::mem::take(&mut state.is_started) {
        empty(&mut state.tlsf);
    }
    (state.buffer, state.len, state.is_mapped) = (buffer, len, false);
}

/// Apart, because the lists may pass through the stack, and are too large for a small one.
#[inline(never)]
fn empty(tlsf: &mut Tlsf) {
    *tlsf = const { Tlsf::new() };
}

fn layout(size: usize) -> Option<Layout> {
    Layout::from_size_align(PREFIX + size, ALIGN).ok()
}

impl Backend for Fixed {
    fn start(&self) -> bool {
        let state = &mut *FIXED.lock();
        if state.buffer.is_none() {
            state.len = if state.len == 0 { DEFAULT_SIZE } else { state.len };
            (state.buffer, state.is_mapped) = (memory::map(state.len), true);
        }
        if let Some(buffer) = state.buffer.filter(|_| !state.is_started) {
            let whole = NonNull::slice_from_raw_parts(buffer, state.len);
            // SAFETY: the buffer is ours until `set_buffer` empties the lists.
            unsafe { state.tlsf.insert_free_block_ptr(whole) };
            state.is_started = true;
        }
        state.is_started
    }

    /// Hands out the bytes that rounding would waste.
    fn round_up(&self, request: usize) -> usize {
        (request + TLSF_HEADER + PREFIX).next_multiple_of(rlsf::GRANULARITY) - TLSF_HEADER - PREFIX
    }

    fn allocate(&self, size: usize) -> Option<Block> {
        let start = FIXED.lock().tlsf.allocate(layout(size)?)?;
        // SAFETY: just allocated with that length.
        Some(unsafe { Block::sealed_within(start, PREFIX, size) })
    }

    unsafe fn resize(&self, block: Block, size: usize) -> Option<Block> {
        let layout = layout(size)?;
        // If the block moves, its old address must not pass for live.
        block.mark_freed();
        // SAFETY: a live block starts `PREFIX` bytes into one of TLSF's, made with the same alignment.
        let start = unsafe { FIXED.lock().tlsf.reallocate(block.before(PREFIX), layout) };
        if start.is_none() {
            block.seal(block.size());
        }
        // SAFETY: just resized to that length.
        start.map(|start| unsafe { Block::sealed_within(start, PREFIX, size) })
    }

    unsafe fn free(&self, block: Block) {
        block.mark_freed();
        // SAFETY: as in `resize`.
        unsafe { FIXED.lock().tlsf.deallocate(block.before(PREFIX), ALIGN) }
    }

    fn held(&self) -> usize {
        let state = FIXED.lock();
        state.buffer.map_or(0, |_| state.len)
    }
}
