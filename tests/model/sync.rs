//! Loom's stand-in for `src/ledger/sync.rs`.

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

/// The two sides together promise what two fences do.
pub mod barrier {
    pub fn light() {
        loom::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
    }
    pub use light as heavy;
}
