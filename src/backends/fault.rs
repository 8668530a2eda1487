//! Simulated out-of-memory over any backend. Allocations and resizes count as requests.

use crate::os::sync::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

struct Injector {
    /// The requests that fail, counted from 1. `first` is 0 while disarmed.
    first: AtomicU64,
    last: AtomicU64,
    requests: AtomicU64,
    fired: AtomicU64,
}

static FAULTS: Injector = Injector {
    first: AtomicU64::new(0),
    last: AtomicU64::new(0),
    requests: AtomicU64::new(0),
    fired: AtomicU64::new(0),
};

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
    FAULTS.first.store(0, Relaxed);
    if first > 0 {
        FAULTS.requests.store(0, Relaxed);
        FAULTS.fired.store(0, Relaxed);
        FAULTS.last.store(last, Relaxed);
        FAULTS.first.store(first, Release);
    }
}

pub fn is_armed() -> bool {
    FAULTS.first.load(Relaxed) > 0
}

pub fn requests() -> u64 {
    FAULTS.requests.load(Relaxed)
}

pub fn fired() -> u64 {
    FAULTS.fired.load(Relaxed)
}

/// Counts a request.
pub fn should_fail() -> bool {
    let first = FAULTS.first.load(Acquire);
    let fails = first > 0 && (first..=FAULTS.last.load(Relaxed)).contains(&(FAULTS.requests.fetch_add(1, Relaxed) + 1));
    if fails {
        FAULTS.fired.fetch_add(1, Relaxed);
    }
    fails
}
