//! A biased lock: free for a cache's own calls, and open to a second thread while the cache is idle.
//!
//! The user, which is whichever thread SQLite calls the cache on, raises `busy` and then reads the state.
//! A reclaimer changes the state and then reads `busy`. The barrier between the two steps on each side means that
//! at least one sees the other. The reclaimer never waits, and until it is inside, the user may turn it away. It
//! leaves the lock shut until the user next comes, so an idle cache costs the heavy barrier only once.
//!
//! Where the light side of the barrier does not suffice, a lock is never `OPEN`, only `FENCED`. The fast paths
//! then turn away, and the slow one pays for a fence.
//!
//! `tests/pool_model.rs` compiles this file against loom's version of `sync`.

use super::sync::{AtomicBool, AtomicU8, Backoff, barrier};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

const OPEN: u8 = 0;
const FENCED: u8 = 1;
/// The user has to take the slow path, but may still be inside.
const RUNG: u8 = 2;
/// The user is not inside.
const SHUT: u8 = 3;
const SEIZED: u8 = 4;

fn open() -> u8 {
    if barrier::light_suffices() { OPEN } else { FENCED }
}

pub struct BiasedLock {
    busy: AtomicBool,
    state: AtomicU8,
}

/// The user is inside, and reclaimers are turned away until this is dropped.
pub struct Guard<'a>(&'a BiasedLock);

/// A reclaimer is inside, and the user waits until this is dropped.
pub struct Seized<'a>(&'a BiasedLock);

impl BiasedLock {
    pub fn new() -> Self {
        Self { busy: AtomicBool::new(false), state: AtomicU8::new(open()) }
    }

    /// For the user, which is not inside already. `None` if a reclaimer has been here, or it takes a fence.
    #[inline(always)]
    pub fn try_enter(&self) -> Option<Guard<'_>> {
        self.busy.store(true, Relaxed);
        barrier::light();
        let guard = Guard(self);
        if self.state.load(Acquire) == OPEN { Some(guard) } else { None }
    }

    /// For the user, which is not inside already.
    #[cold]
    pub fn enter(&self) -> Guard<'_> {
        // Raised during the wait too, so that the reclaimer does not come straight back.
        self.busy.store(true, Relaxed);
        let backoff = Backoff::default();
        loop {
            barrier::full();
            match self.state.load(Acquire) {
                OPEN | FENCED => return Guard(self),
                SEIZED => backoff.wait(),
                shut => _ = self.state.compare_exchange(shut, open(), AcqRel, Relaxed),
            }
        }
    }

    /// Whether the user is inside. The answer lasts only if the user has stopped.
    pub fn is_busy(&self) -> bool {
        self.busy.load(Relaxed)
    }

    /// For the one reclaimer, which is not inside: sends the user's next call to the slow path.
    pub fn ring(&self) {
        self.state.swap(RUNG, AcqRel);
    }

    /// For the one reclaimer. `None` if the user is inside, or came meanwhile.
    pub fn try_seize(&self) -> Option<Seized<'_>> {
        // This only saves the barrier, and proves nothing.
        if self.is_busy() {
            return None;
        }
        let mut expected = SHUT;
        if self.state.load(Relaxed) != SHUT {
            self.ring();
            barrier::heavy();
            expected = RUNG;
        }
        if self.busy.load(Acquire) {
            return None;
        }
        self.state.compare_exchange(expected, SEIZED, Acquire, Relaxed).ok()?;
        Some(Seized(self))
    }
}

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.busy.store(false, Release);
    }
}

impl Drop for Seized<'_> {
    fn drop(&mut self) {
        self.0.state.store(SHUT, Release);
    }
}
