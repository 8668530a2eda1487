//! An asymmetric memory barrier: [`light`] on one thread and [`heavy`] on another order like two
//! sequentially consistent fences. On Linux and Windows the light side costs no instruction.
//!
//! That holds only if [`light_suffices`]. If not, the user of `light` has to follow it with [`full`].

use super::platform::barrier as platform;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU8, fence};
pub use platform::{light, register_if_cheap};

const UNKNOWN: u8 = 0;
const PRESENT: u8 = 1;
const ABSENT: u8 = 2;

/// Whether the OS offers the heavy side.
static SUPPORT: AtomicU8 = AtomicU8::new(UNKNOWN);

/// Every thread always gets the same answer.
#[inline(always)]
pub fn light_suffices() -> bool {
    SUPPORT.load(Relaxed) == PRESENT || find_out()
}

#[cold]
fn find_out() -> bool {
    let ask = |known: u8| (known == UNKNOWN).then(|| if platform::has_heavy() { PRESENT } else { ABSENT });
    let _ = SUPPORT.try_update(Relaxed, Relaxed, ask);
    SUPPORT.load(Relaxed) == PRESENT
}

#[inline(always)]
pub fn full() {
    fence(SeqCst);
}

pub fn heavy() {
    if light_suffices() { platform::heavy() } else { full() }
}
