//! Where a reclaimer leaves a request for a cache's user, and finds the answer.
//!
//! `tests/pool_model.rs` compiles this file against loom's version of `sync`.

use super::sync::{AtomicU8, UnsafeCell};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The contents are the reclaimer's when it is empty, nobody's when posted, and the user's when opened.
const EMPTY: u8 = 0;
const POSTED: u8 = 1;
const OPENED: u8 = 2;

pub struct Mailbox<T> {
    state: AtomicU8,
    request: UnsafeCell<Option<T>>,
    answer: UnsafeCell<usize>,
}

impl<T> Mailbox<T> {
    pub fn new() -> Self {
        Self { state: AtomicU8::new(EMPTY), request: UnsafeCell::new(None), answer: UnsafeCell::new(0) }
    }

    /// Returns false if an earlier request is still there.
    ///
    /// # Safety
    /// The caller is the one reclaimer.
    pub unsafe fn post(&self, request: T) -> bool {
        if self.state.load(Acquire) != EMPTY {
            return false;
        }
        // SAFETY: it is empty, and only the caller can change that.
        self.request.with_mut(|place| unsafe { *place = Some(request) });
        self.state.store(POSTED, Release);
        true
    }

    /// For the reclaimer. Returns false if the user has opened the request.
    pub fn withdraw(&self) -> bool {
        self.state.compare_exchange(POSTED, EMPTY, Relaxed, Relaxed).is_ok()
    }

    /// # Safety
    /// The caller is the one reclaimer, which has posted a request and not withdrawn it.
    pub unsafe fn answer(&self) -> Option<usize> {
        if self.state.load(Acquire) != EMPTY {
            return None;
        }
        // SAFETY: the user has emptied it, and only the caller can change that.
        Some(self.answer.with_mut(|answer| unsafe { *answer }))
    }

    pub fn has_request(&self) -> bool {
        self.state.load(Relaxed) == POSTED
    }

    /// For the user: has `serve` deal with the request, if there is one.
    pub fn serve(&self, serve: impl FnOnce(T) -> usize) {
        if self.state.compare_exchange(POSTED, OPENED, Acquire, Relaxed).is_err() {
            return;
        }
        // SAFETY: while it is open, the reclaimer leaves both cells alone.
        let answer = self.request.with_mut(|request| unsafe { (*request).take() }).map_or(0, serve);
        // SAFETY: as above.
        self.answer.with_mut(|place| unsafe { *place = answer });
        self.state.store(EMPTY, Release);
    }
}
