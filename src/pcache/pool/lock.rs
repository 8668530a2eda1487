//! A biased lock: free for a cache's own calls, and open to a second thread while the cache is idle.
//!
//! The user, which is whichever thread SQLite calls the cache on, raises `busy` and then reads the state.
//! A reclaimer changes the state and then reads `busy`. The barrier between the two steps on each side means that
//! at least one sees the other. The reclaimer never waits, and until it is inside, the user may turn it away. It
//! leaves the bias revoked until the user next comes, so an idle cache costs the heavy barrier only once.
//!
//! Where the light side of the barrier does not suffice, a lock is never `BIASED`, only `FENCED`. The fast paths
//! then turn away, and the slow one pays for a fence.
//!
//! `tests/pool_model.rs` compiles this file against loom's version of `sync`.

use super::sync::{AtomicBool, AtomicU8, Backoff, barrier};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

const BIASED: u8 = 0;
const FENCED: u8 = 1;
/// The user has to take the slow path, but may still be inside.
const REVOKING: u8 = 2;
/// The user is not inside.
const REVOKED: u8 = 3;
/// A reclaimer is inside.
const LOCKED: u8 = 4;

fn biased() -> u8 {
    if barrier::light_suffices() { BIASED } else { FENCED }
}

pub struct BiasedLock {
    busy: AtomicBool,
    state: AtomicU8,
}

/// The user is inside, and reclaimers are turned away until this is dropped.
pub struct UserGuard<'a>(&'a BiasedLock);

/// A reclaimer is inside, and the user waits until this is dropped.
pub struct ReclaimerGuard<'a>(&'a BiasedLock);

impl BiasedLock {
    pub fn new() -> Self {
        Self { busy: AtomicBool::new(false), state: AtomicU8::new(biased()) }
    }

    /// For the user, which is not inside already. `None` if a reclaimer has been here, or it takes a fence.
    #[inline(always)]
    pub fn try_enter(&self) -> Option<UserGuard<'_>> {
        self.busy.store(true, Relaxed);
        barrier::light();
        let guard = UserGuard(self);
        if self.state.load(Acquire) == BIASED { Some(guard) } else { None }
    }

    /// For the user, which is not inside already.
    #[cold]
    pub fn enter(&self) -> UserGuard<'_> {
        // Raised during the wait too, so that the reclaimer does not come straight back.
        self.busy.store(true, Relaxed);
        let backoff = Backoff::default();
        loop {
            barrier::full();
            match self.state.load(Acquire) {
                BIASED | FENCED => return UserGuard(self),
                LOCKED => backoff.wait(),
                revoked => _ = self.state.compare_exchange(revoked, biased(), AcqRel, Relaxed),
            }
        }
    }

    /// Whether the user is inside. The answer lasts only if the user has stopped.
    pub fn is_busy(&self) -> bool {
        self.busy.load(Relaxed)
    }

    /// For assertions by a thread that should be inside.
    pub fn is_held(&self) -> bool {
        self.is_busy() || self.state.load(Relaxed) == LOCKED
    }

    /// For the one reclaimer, which is not inside: sends the user's next call to the slow path.
    pub fn revoke(&self) {
        self.state.swap(REVOKING, AcqRel);
    }

    /// For the one reclaimer. `None` if the user is inside, or came meanwhile.
    pub fn try_lock(&self) -> Option<ReclaimerGuard<'_>> {
        // This only saves the barrier, and proves nothing.
        if self.is_busy() {
            return None;
        }
        let mut expected = REVOKED;
        if self.state.load(Relaxed) != REVOKED {
            self.revoke();
            barrier::heavy();
            expected = REVOKING;
        }
        if self.busy.load(Acquire) {
            return None;
        }
        self.state.compare_exchange(expected, LOCKED, Acquire, Relaxed).ok()?;
        Some(ReclaimerGuard(self))
    }
}

impl Drop for UserGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.busy.store(false, Release);
    }
}

impl Drop for ReclaimerGuard<'_> {
    fn drop(&mut self) {
        self.0.state.store(REVOKED, Release);
    }
}
