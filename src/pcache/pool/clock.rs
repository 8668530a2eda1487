//! The time by which pages age: the misses of all caches. It stands still while nothing misses, since it then
//! does not matter how cold a page is.

use super::POOL;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// Apart from other variables, since every unpin reads it.
#[repr(align(64))]
pub struct Clock(pub AtomicU32);

#[inline(always)]
pub fn now() -> u32 {
    POOL.clock.0.load(Relaxed)
}

pub fn advance(misses: u32) {
    POOL.clock.0.fetch_add(misses, Relaxed);
}

/// The clock wraps, and another thread may have read it a little later than the caller did.
pub fn between(then: u32, now: u32) -> u32 {
    const JUST_AHEAD: u32 = u32::MAX - (1 << 20);
    let age = now.wrapping_sub(then);
    if age < JUST_AHEAD { age } else { 0 }
}

pub fn since(then: u32) -> u32 {
    between(then, now())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ages_wrap_and_are_never_just_negative() {
        let cases =
            [(5, 5, 0), (5, 69, 64), (u32::MAX - 9, 10, 20), (69, 5, 0), (1 << 20, 0, 0), (1 << 30, 0, 3 << 30)];
        for (then, now, age) in cases {
            assert_eq!(between(then, now), age, "{then} to {now}");
        }
    }
}
