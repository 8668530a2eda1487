//! Loom's stand-in for `src/account/ledger/sync.rs`.

#![allow(unused_imports)]

pub use loom::cell::UnsafeCell;
pub use loom::sync::atomic::{AtomicBool, AtomicI64, AtomicU8};

pub struct Lock<T>(pub loom::sync::Mutex<T>);

impl<T> Lock<T> {
    pub fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}

#[derive(Default)]
pub struct Backoff(());

impl Backoff {
    pub fn wait(&self) {
        loom::thread::yield_now();
    }
}

pub mod barrier {
    thread_local! {
        /// Loom runs all the threads of a model on one real thread.
        pub(super) static LIGHT_SUFFICES: std::cell::Cell<bool> = const { std::cell::Cell::new(true) };
    }

    pub fn light_suffices() -> bool {
        LIGHT_SUFFICES.get()
    }

    /// With the OS's help the two sides promise what two fences do. Without, this one promises nothing.
    pub fn light() {
        light_suffices().then(full);
    }

    pub fn full() {
        loom::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
    }

    pub use full as heavy;
}

/// Runs the scenario through its interleavings, with and without the OS's barrier.
pub fn check(scenario: impl Fn() + Copy + Send + Sync + 'static) {
    for (light_suffices, preemptions) in [(true, 3), (false, 2)] {
        barrier::LIGHT_SUFFICES.set(light_suffices);
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(preemptions);
        model.check(scenario);
    }
}
