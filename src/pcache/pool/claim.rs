//! Keeps a cache's memory valid for one reclaimer, without ever making the cache's user wait to close it.
//!
//! `tests/pool_model.rs` compiles this file against loom's version of `sync`.

use super::sync::AtomicU8;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

const OCCUPIED: u8 = 1;
const CLAIMED: u8 = 2;

/// It starts as 0, which is vacant.
pub struct Claim(pub AtomicU8);

impl Claim {
    /// For the user, on a vacant one.
    pub fn occupy(&self) {
        debug_assert!(self.0.load(Relaxed) == 0);
        self.0.store(OCCUPIED, Release);
    }

    /// For the user. Returns true if it has to free the cache, and false if a reclaimer will.
    pub fn leave(&self) -> bool {
        self.0.fetch_and(!OCCUPIED, AcqRel) == OCCUPIED
    }

    pub fn is_occupied(&self) -> bool {
        self.0.load(Relaxed) & OCCUPIED != 0
    }

    /// Makes the caller the one reclaimer, unless the place is vacant or has one.
    pub fn try_take(&self) -> bool {
        self.0.compare_exchange(OCCUPIED, OCCUPIED | CLAIMED, Acquire, Relaxed).is_ok()
    }

    /// For the child of a fork, where the reclaimer is gone. Writing to every entry would copy their memory.
    pub fn release_if_claimed(&self) {
        if self.0.load(Relaxed) & CLAIMED != 0 {
            self.release();
        }
    }

    /// For the reclaimer. Returns true if it has to free the cache, since the user has left.
    pub fn release(&self) -> bool {
        self.0.fetch_and(!CLAIMED, AcqRel) == CLAIMED
    }
}
