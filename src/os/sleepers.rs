//! The threads that sleep until one lock is free.
//!
//! `tests/sleepers_model.rs` compiles this file against loom's version of `sync`.

use super::sync::{AtomicU32, fence, wait_while_one, wake_one};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The word is 1 while a thread may be asleep, and starts as 0.
pub struct Sleepers(pub AtomicU32);

impl Sleepers {
    pub fn sleep_until(&self, try_lock: impl Fn() -> bool) {
        loop {
            // Left set on success too, so that our unlock wakes the next sleeper.
            self.0.swap(1, Relaxed);
            fence(SeqCst);
            if try_lock() {
                return;
            }
            wait_while_one(&self.0);
        }
    }

    #[inline]
    pub fn after_unlocking(&self) {
        // Pairs with the fence above: either that thread sees the lock free or we see its flag.
        fence(SeqCst);
        if self.0.load(Relaxed) == 1 && self.0.swap(0, Relaxed) == 1 {
            wake_one(&self.0);
        }
    }
}
