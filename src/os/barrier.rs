//! An asymmetric memory barrier: [`light`] on one thread and [`heavy`] on another order like two
//! sequentially consistent fences. On Linux and Windows the light side costs no instruction.
//!
//! That holds only if [`light_suffices`]. If not, the user of `light` has to follow it with [`full`].

pub use super::platform::thread::register_if_cheap;
use super::platform::thread::{has_heavy_barrier, heavy_barrier};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU8, compiler_fence, fence};

const UNKNOWN: u8 = 0;
const PRESENT: u8 = 1;
const ABSENT: u8 = 2;

/// Whether the OS offers the heavy side.
static SUPPORT: AtomicU8 = AtomicU8::new(UNKNOWN);

/// Every thread always gets the same answer.
#[inline(always)]
pub fn light_suffices() -> bool {
    SUPPORT.load(Relaxed) == PRESENT || detect()
}

#[cold]
fn detect() -> bool {
    if SUPPORT.load(Relaxed) == UNKNOWN {
        let support = if has_heavy_barrier() { PRESENT } else { ABSENT };
        _ = SUPPORT.compare_exchange(UNKNOWN, support, Relaxed, Relaxed);
    }
    SUPPORT.load(Relaxed) == PRESENT
}

#[inline(always)]
pub fn light() {
    if cfg!(os_layer = "portable") { full() } else { compiler_fence(SeqCst) }
}

#[inline(always)]
pub fn full() {
    fence(SeqCst);
}

pub fn heavy() {
    if light_suffices() { heavy_barrier() } else { full() }
}
