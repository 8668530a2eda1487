//! Lets a second thread into a cache whose own calls take no lock.
//!
//! The owner, which is whichever thread SQLite calls the cache on, raises `busy` and then reads the state.
//! A taker changes the state and then waits for `busy` to fall. The barrier between the two steps on each
//! side means that at least one sees the other. The taker leaves the gate shut until the owner next comes,
//! so an idle cache costs the heavy barrier only once.
//!
//! Where the light side of the barrier does not suffice, a gate is never `OPEN`, only `FENCED`. The fast paths
//! then turn away, and the slow one pays for a fence.
//!
//! `tests/gate_model.rs` compiles this file against loom's version of `sync`.

use super::sync::{AtomicBool, AtomicU8, Backoff, barrier};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const OPEN: u8 = 0;
const SHUT: u8 = 1;
const SEIZED: u8 = 2;
const FENCED: u8 = 3;

fn open() -> u8 {
    if barrier::light_suffices() { OPEN } else { FENCED }
}

pub struct Gate {
    busy: AtomicBool,
    state: AtomicU8,
}

/// The owner is inside, and a taker waits until this is dropped.
pub struct Inside<'a>(&'a Gate);

/// A taker is inside, and the owner waits until this is dropped.
pub struct Seized<'a>(&'a Gate);

impl Gate {
    pub fn new() -> Self {
        Self { busy: AtomicBool::new(false), state: AtomicU8::new(open()) }
    }

    /// For the owner, which is not inside already. `None` if a taker has been here, or it takes a fence.
    #[inline(always)]
    pub fn try_enter(&self) -> Option<Inside<'_>> {
        self.busy.store(true, Relaxed);
        barrier::light();
        Some(Inside(self)).filter(|_| self.state.load(Acquire) == OPEN)
    }

    /// For the owner, which is not inside already.
    #[inline(always)]
    pub fn enter(&self) -> Inside<'_> {
        self.try_enter().unwrap_or_else(|| self.reopen())
    }

    #[cold]
    fn reopen(&self) -> Inside<'_> {
        let backoff = Backoff::default();
        loop {
            match self.state.load(Relaxed) {
                SEIZED => backoff.wait(),
                SHUT => _ = self.state.compare_exchange(SHUT, open(), Acquire, Relaxed),
                _ => {
                    self.busy.store(true, Relaxed);
                    barrier::full();
                    let inside = Inside(self);
                    if matches!(self.state.load(Acquire), OPEN | FENCED) {
                        return inside;
                    }
                }
            }
        }
    }

    /// Whether the owner is inside. The answer lasts only if the owner has stopped.
    pub fn is_busy(&self) -> bool {
        self.busy.load(Relaxed)
    }

    /// For one taker at a time. It gives up if the owner is still inside after `patience` waits, as one
    /// that a fork left behind is for ever.
    pub fn seize(&self, mut patience: u32) -> Option<Seized<'_>> {
        if self.state.swap(SEIZED, Acquire) != SHUT {
            barrier::heavy();
            let backoff = Backoff::default();
            while self.busy.load(Acquire) {
                if patience == 0 {
                    self.state.store(open(), Release);
                    return None;
                }
                patience -= 1;
                backoff.wait();
            }
        }
        Some(Seized(self))
    }
}

impl Drop for Inside<'_> {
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
