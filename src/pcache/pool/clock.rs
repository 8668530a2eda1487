//! The time by which pages age: the misses of all caches. It stands still while nothing misses, since it then
//! does not matter how cold a page is.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// Apart from other variables, since every unpin reads it.
#[repr(align(64))]
struct Clock(AtomicU32);

static CLOCK: Clock = Clock(AtomicU32::new(0));

#[inline(always)]
pub fn now() -> u32 {
    CLOCK.0.load(Relaxed)
}

pub fn advance(misses: u32) {
    CLOCK.0.fetch_add(misses, Relaxed);
}

/// The clock wraps, and another thread may have read it a little later than the caller did.
pub fn between(then: u32, now: u32) -> u32 {
    const JUST_AHEAD: u32 = u32::MAX - (1 << 20);
    Some(now.wrapping_sub(then)).filter(|&age| age < JUST_AHEAD).unwrap_or(0)
}

pub fn since(then: u32) -> u32 {
    between(then, now())
}
