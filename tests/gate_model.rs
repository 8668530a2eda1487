//! The source of the page caches' gate, run by loom through every interleaving of an owner and takers.

#[path = "../src/pagecache/gate.rs"]
mod gate;
#[path = "model/sync.rs"]
mod sync;

use gate::Gate;
use loom::thread;
use std::sync::Arc;
use sync::{Lock, UnsafeCell};

/// The pages stand for the whole cache: loom fails if two threads' accesses to them are unordered.
struct Cache {
    gate: Gate,
    pages: UnsafeCell<u32>,
    takers: Lock<()>,
}

// SAFETY: that the gate makes this so is what the tests check.
unsafe impl Sync for Cache {}

impl Cache {
    fn new() -> Arc<Self> {
        Arc::new(Self { gate: Gate::new(), pages: UnsafeCell::new(0), takers: Lock(loom::sync::Mutex::new(())) })
    }

    fn replace(&self, change: impl FnOnce(u32) -> u32) -> u32 {
        // SAFETY: the caller is inside the gate.
        self.pages.with_mut(|pages| unsafe { pages.replace(change(*pages)) })
    }

    fn add_a_page(&self) {
        let _inside = self.gate.enter();
        self.replace(|pages| pages + 1);
    }

    fn take_all(&self, patience: u32) -> Option<u32> {
        let _one_at_a_time = self.takers.lock();
        self.gate.seize(patience).map(|_seized| self.replace(|_| 0))
    }
}

fn check(patience: u32, takes: usize) {
    sync::check(move || {
        let cache = Cache::new();
        let owned = cache.clone();
        let owner = thread::spawn(move || (0..2).for_each(|_| owned.add_a_page()));
        let taken: u32 = (0..takes).filter_map(|_| cache.take_all(patience)).sum();
        owner.join().unwrap();
        assert!(!cache.gate.is_busy());
        assert_eq!(cache.take_all(0), Some(2 - taken));
    });
}

#[test]
fn a_taker_and_the_owner_are_never_inside_together() {
    check(u32::MAX, 1);
}

#[test]
fn a_second_take_needs_no_barrier_unless_the_owner_came_between() {
    check(u32::MAX, 2);
}

#[test]
fn a_taker_that_gives_up_leaves_the_gate_as_it_was() {
    check(0, 2);
}
