//! Simulated out-of-memory over any other backend. Allocations and resizes count as requests.

use super::Backend;
use crate::heap::block::Block;
use crate::os::sync::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The requests that fail, counted from 1. `FIRST` is 0 while disarmed.
static FIRST: AtomicU64 = AtomicU64::new(0);
static LAST: AtomicU64 = AtomicU64::new(0);
static REQUESTS: AtomicU64 = AtomicU64::new(0);
static FIRED: AtomicU64 = AtomicU64::new(0);

/// Which requests fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    /// Only the Nth.
    At(u64),
    /// The Nth and every later one.
    From(u64),
}

/// Counts requests and fails none.
pub const COUNT_ONLY: Plan = Plan::At(u64::MAX);

/// Starts counting anew. With N = 0 it disarms, and keeps the counts for reading.
pub fn arm(plan: Plan) {
    let (first, last) = match plan {
        Plan::At(n) => (n, n),
        Plan::From(n) => (n, u64::MAX),
    };
    FIRST.store(0, Relaxed);
    if first > 0 {
        REQUESTS.store(0, Relaxed);
        FIRED.store(0, Relaxed);
        LAST.store(last, Relaxed);
        FIRST.store(first, Release);
    }
}

pub fn is_armed() -> bool {
    FIRST.load(Relaxed) > 0
}

pub fn requests() -> u64 {
    REQUESTS.load(Relaxed)
}

pub fn fired() -> u64 {
    FIRED.load(Relaxed)
}

fn strikes() -> bool {
    let first = FIRST.load(Acquire);
    let strikes = first > 0 && (first..=LAST.load(Relaxed)).contains(&(REQUESTS.fetch_add(1, Relaxed) + 1));
    if strikes {
        FIRED.fetch_add(1, Relaxed);
    }
    strikes
}

/// The inner backend, with the planned requests failing.
pub struct Faulty(pub &'static dyn Backend);

impl Backend for Faulty {
    fn start(&self) -> bool {
        self.0.start()
    }

    fn round_up(&self, request: usize) -> usize {
        self.0.round_up(request)
    }

    fn allocate(&self, size: usize) -> Option<Block> {
        if strikes() { None } else { self.0.allocate(size) }
    }

    unsafe fn resize(&self, block: Block, size: usize) -> Option<Block> {
        // SAFETY: the caller's promise, passed on.
        if strikes() { None } else { unsafe { self.0.resize(block, size) } }
    }

    unsafe fn free(&self, block: Block) {
        // SAFETY: the caller's promise, passed on.
        unsafe { self.0.free(block) }
    }

    fn trim(&self) {
        self.0.trim();
    }

    fn owns(&self, block: Block) -> bool {
        self.0.owns(block)
    }

    fn check(&self, block: Block) {
        self.0.check(block);
    }

    fn held(&self) -> usize {
        self.0.held()
    }
}
