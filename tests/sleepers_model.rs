//! The source of the locks' sleeping and waking, run by loom, which reports a thread that is never woken.

#[path = "../src/os/sleepers.rs"]
mod sleepers;

/// Loom's stand-in for `os::sync`, with a futex.
mod sync {
    pub use loom::sync::atomic::{AtomicU32, fence};
    use loom::sync::{Condvar, Mutex};
    use std::sync::atomic::Ordering::Relaxed;

    loom::lazy_static! {
        pub static ref QUEUE: (Mutex<()>, Condvar) = (Mutex::new(()), Condvar::new());
    }

    pub fn wait_while_one(word: &AtomicU32) {
        let queue = QUEUE.0.lock().unwrap();
        if word.load(Relaxed) == 1 {
            drop(QUEUE.1.wait(queue));
        }
    }

    pub fn wake_one(_word: &AtomicU32) {
        let _queue = QUEUE.0.lock().unwrap();
        QUEUE.1.notify_one();
    }
}

use loom::sync::atomic::{AtomicBool, AtomicU32};
use sleepers::Sleepers;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

struct Counter {
    is_locked: AtomicBool,
    sleepers: Sleepers,
    count: AtomicU32,
}

impl Counter {
    fn add_one(&self) {
        let try_lock = || self.is_locked.compare_exchange(false, true, Acquire, Relaxed).is_ok();
        if !try_lock() {
            self.sleepers.sleep_until(try_lock);
        }
        self.count.store(self.count.load(Relaxed) + 1, Relaxed);
        self.is_locked.swap(false, Release);
        self.sleepers.after_unlocking();
    }
}

#[test]
fn every_sleeper_is_woken() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(|| {
        let _made_before_the_threads = &*sync::QUEUE;
        let (sleepers, count) = (Sleepers(AtomicU32::new(0)), AtomicU32::new(0));
        let counter = Arc::new(Counter { is_locked: AtomicBool::new(false), sleepers, count });
        let others = [counter.clone(), counter.clone()].map(|counter| loom::thread::spawn(move || counter.add_one()));
        counter.add_one();
        others.into_iter().for_each(|other| other.join().unwrap());
        assert_eq!(counter.count.load(Relaxed), 3);
    });
}
