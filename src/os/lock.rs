//! The library's locks: parking_lot mutexes that never park.
//!
//! Parking goes through a process-wide table that allocates, so it can abort when memory is out, and
//! that `fork` copies in whatever state it finds it. Waiters here sleep on a word of their own.

use super::sleepers::Sleepers;
use super::{thread, tls};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicUsize, compiler_fence};
use core::{hint, mem};
use parking_lot::lock_api::{GuardNoSend, Mutex, MutexGuard, RawMutex};

const SPINS: usize = 100;

/// Whether this thread holds or awaits a lock. A signal handler that finds so must take none.
pub fn any_is_held() -> bool {
    tls::storage().locks_held.get() != 0
}

#[inline]
fn count_held(change: isize) {
    compiler_fence(SeqCst);
    debug_assert!(change > 0 || any_is_held());
    tls::storage().locks_held.update(|held| held.wrapping_add(change));
    compiler_fence(SeqCst);
}

pub struct RawLock {
    sleepers: Sleepers,
    mutex: parking_lot::RawMutex,
}

impl RawLock {
    #[cold]
    fn wait(&self) {
        for _ in 0..SPINS {
            hint::spin_loop();
            if self.mutex.try_lock() {
                return;
            }
        }
        self.sleepers.sleep_until(|| self.mutex.try_lock());
    }
}

// SAFETY: whoever holds this lock holds the mutex inside it.
unsafe impl RawMutex for RawLock {
    const INIT: Self = Self { sleepers: Sleepers(AtomicU32::new(0)), mutex: RawMutex::INIT };
    type GuardMarker = GuardNoSend;

    #[inline]
    fn lock(&self) {
        count_held(1);
        if !self.mutex.try_lock() {
            self.wait();
        }
    }

    /// [`Lock`] does not offer it.
    fn try_lock(&self) -> bool {
        false
    }

    #[inline]
    unsafe fn unlock(&self) {
        debug_assert!(self.mutex.is_locked());
        // SAFETY: the caller holds the lock.
        unsafe { self.mutex.unlock() };
        self.sleepers.after_unlocking();
        count_held(-1);
    }
}

/// Aligned, so that taking one never evicts the flags that every call reads.
#[repr(align(64))]
pub struct Lock<T>(Mutex<RawLock, T>);

pub type Guard<'a, T> = MutexGuard<'a, RawLock, T>;

impl<T> Lock<T> {
    pub const fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        self.0.lock()
    }
}

/// A lock that is held across `fork`, so that the child finds its data consistent.
pub trait ForkLock {
    fn hold(&self);
    /// # Safety
    /// This thread, or its copy in the child, called `hold`.
    unsafe fn release(&self);
}

impl<T> ForkLock for Lock<T> {
    fn hold(&self) {
        mem::forget(self.lock());
    }

    unsafe fn release(&self) {
        // SAFETY: `hold` forgot the guard.
        unsafe { self.0.force_unlock() }
    }
}

/// Work that any number of threads may do at once, but that `fork` must not copy half done.
pub struct ForkBarrier(AtomicUsize);

pub struct BarrierGuard<'a>(&'a ForkBarrier);

impl ForkBarrier {
    const FORKING: usize = 1 << (usize::BITS / 2);

    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    /// `None` while a fork is under way.
    pub fn try_enter(&self) -> Option<BarrierGuard<'_>> {
        count_held(1);
        if self.0.try_update(SeqCst, SeqCst, |state| (state < Self::FORKING).then_some(state + 1)).is_err() {
            count_held(-1);
            return None;
        }
        Some(BarrierGuard(self))
    }

    /// In a forked child: forgets the forks that the parent's other threads had begun.
    pub fn reset(&self) {
        self.0.store(0, SeqCst);
    }
}

impl Drop for BarrierGuard<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, SeqCst);
        count_held(-1);
    }
}

impl ForkLock for ForkBarrier {
    fn hold(&self) {
        self.0.fetch_add(Self::FORKING, SeqCst);
        let backoff = thread::Backoff::default();
        while !self.0.load(SeqCst).is_multiple_of(Self::FORKING) {
            backoff.wait();
        }
    }

    unsafe fn release(&self) {
        self.0.fetch_sub(Self::FORKING, SeqCst);
    }
}

/// A lock round calls that may come back into the library on the same thread.
pub struct ReentrantLock {
    lock: Lock<()>,
    /// The id of the thread that is inside, or 0.
    holder: AtomicUsize,
}

impl ReentrantLock {
    pub const fn new() -> Self {
        Self { lock: Lock::new(()), holder: AtomicUsize::new(0) }
    }

    /// Runs `work` under the lock, or returns `None` if this thread is already inside.
    pub fn unless_held<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        if self.holder.load(Relaxed) == thread::id() {
            return None;
        }
        let _held = self.lock.lock();
        debug_assert_eq!(self.holder.load(Relaxed), 0);
        self.holder.store(thread::id(), Relaxed);
        let result = work();
        self.holder.store(0, Relaxed);
        Some(result)
    }

    /// Runs `work` under the lock, whether or not this thread is already inside.
    pub fn with<T>(&self, mut work: impl FnMut() -> T) -> T {
        self.unless_held(&mut work).unwrap_or_else(work)
    }

    pub fn fork_lock(&self) -> &dyn ForkLock {
        &self.lock
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sleepers_are_woken_and_exclude_each_other() {
        let counter = Lock::new(0);
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    for _ in 0..2000 {
                        let mut held = counter.lock();
                        let seen = *held;
                        std::thread::yield_now();
                        *held = seen + 1;
                    }
                });
            }
        });
        assert_eq!(*counter.lock(), 16_000);
    }

    #[test]
    fn a_fork_barrier_is_closed_while_it_is_held() {
        let barrier = ForkBarrier::new();
        assert!(barrier.try_enter().is_some_and(|_guard| any_is_held() && barrier.try_enter().is_some()));
        barrier.hold();
        assert!(barrier.try_enter().is_none() && !any_is_held());
        // SAFETY: held above.
        unsafe { barrier.release() };
        assert!(barrier.try_enter().is_some());
    }

    #[test]
    fn a_reentrant_lock_turns_its_own_thread_away() {
        let lock = ReentrantLock::new();
        assert_eq!(lock.unless_held(|| lock.unless_held(|| ())), Some(None));
        assert_eq!(lock.unless_held(|| 1), Some(1));
    }
}
