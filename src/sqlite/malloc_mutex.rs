//! Takes the place of SQLite's malloc mutex where the ledger counts. It then guards only the figures and the limits.
//!
//! A forked child can free this one of a thread that is gone. So `fork` need not wait for it, and the program may hold
//! it across a fork, or for as long as it likes.

use crate::os::thread::{self, Backoff};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};

/// It is recursive, since a program's own static mutexes may be.
#[derive(Default)]
pub struct MallocMutex {
    /// A thread's id, or 0.
    holder: AtomicUsize,
    /// How often the holder has entered it again.
    depth: AtomicU32,
}

impl MallocMutex {
    #[inline]
    pub fn is_held(&self) -> bool {
        self.holder.load(Relaxed) == thread::id()
    }

    #[inline]
    pub fn try_enter(&self) -> bool {
        let id = thread::id();
        match self.holder.load(Relaxed) {
            0 if !thread::may_have_others() => self.holder.store(id, Relaxed),
            0 => return self.holder.compare_exchange(0, id, Acquire, Relaxed).is_ok(),
            holder if holder == id => self.depth.store(self.depth.load(Relaxed) + 1, Relaxed),
            _ => return false,
        }
        true
    }

    #[inline]
    pub fn enter(&self) {
        let backoff = Backoff::default();
        while !self.try_enter() {
            backoff.wait();
        }
    }

    /// The thread holds it.
    #[inline]
    pub fn leave(&self) {
        debug_assert!(self.is_held());
        match self.depth.load(Relaxed) {
            0 => self.holder.store(0, Release),
            depth => self.depth.store(depth - 1, Relaxed),
        }
    }

    /// In a forked child.
    pub fn forget_other_threads(&self) {
        if self.holder.load(Relaxed) != 0 && !self.is_held() {
            self.depth.store(0, Relaxed);
            self.holder.store(0, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_held_until_each_entry_is_left_or_its_thread_is_forgotten() {
        let mutex = MallocMutex::default();
        let another_enters = || std::thread::scope(|scope| scope.spawn(|| mutex.try_enter()).join().unwrap());
        mutex.enter();
        mutex.enter();
        mutex.leave();
        mutex.forget_other_threads();
        assert!(mutex.is_held() && !another_enters());
        mutex.leave();
        assert!(another_enters() && !mutex.try_enter());
        mutex.forget_other_threads();
        assert!(mutex.try_enter());
    }
}
