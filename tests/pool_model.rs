//! The source of the protocol between a page cache's user and its reclaimers, run by loom through every
//! interleaving: the lock, the mailbox, and the claim on an entry.

#![allow(dead_code)]

#[path = "../src/pcache/pool/claim.rs"]
mod claim;
#[path = "../src/pcache/pool/lock.rs"]
mod lock;
#[path = "../src/pcache/pool/mailbox.rs"]
mod mailbox;
#[path = "model/sync.rs"]
mod sync;

use claim::Claim;
use lock::BiasedLock;
use loom::thread;
use mailbox::Mailbox;
use std::sync::Arc;
use sync::{AtomicU8, UnsafeCell};

/// Loom fails if two threads' accesses to the pages are unordered, or if the block is freed beside any use.
struct Cache {
    claim: Claim,
    lock: BiasedLock,
    mailbox: Mailbox<usize>,
    pages: UnsafeCell<usize>,
    is_freed: UnsafeCell<bool>,
}

// SAFETY: that the protocol makes this so is what the tests check.
unsafe impl Sync for Cache {}

impl Cache {
    fn with(pages: usize) -> Arc<Self> {
        let (pages, is_freed) = (UnsafeCell::new(pages), UnsafeCell::new(false));
        let cache =
            Self { claim: Claim(AtomicU8::new(0)), lock: BiasedLock::new(), mailbox: Mailbox::new(), pages, is_freed };
        cache.claim.occupy();
        Arc::new(cache)
    }

    /// Returns how many there were.
    fn change_pages(&self, change: impl FnOnce(usize) -> usize) -> usize {
        // SAFETY: the caller is inside the lock.
        self.pages.with_mut(|pages| unsafe { pages.replace(change(*pages)) })
    }

    fn drop_pages(&self, most: usize) -> usize {
        self.change_pages(|pages| pages.saturating_sub(most)).min(most)
    }

    fn use_block(&self) {
        // SAFETY: loom checks it.
        assert!(!self.is_freed.with(|is_freed| unsafe { *is_freed }));
    }

    fn free_block(&self) {
        // SAFETY: loom checks it.
        assert!(!self.is_freed.with_mut(|is_freed| unsafe { is_freed.replace(true) }));
    }

    /// The same steps as the user's. Returns the pages that it dropped for a reclaimer.
    fn add_a_page(&self) -> usize {
        let mut dropped = 0;
        let inside = self.lock.try_enter().unwrap_or_else(|| {
            drop(self.lock.enter());
            self.mailbox.serve(|most| {
                let _inside = self.lock.enter();
                dropped = self.drop_pages(most);
                dropped
            });
            self.lock.enter()
        });
        self.change_pages(|pages| pages + 1);
        drop(inside);
        dropped
    }

    fn close(&self) {
        std::mem::forget(self.lock.enter());
        self.drop_pages(usize::MAX);
        if self.claim.leave() {
            self.free_block();
        }
    }

    /// Runs `work` as the one reclaimer, if the caller can be that.
    fn claiming(&self, work: impl FnOnce() -> usize) -> usize {
        if !self.claim.try_take() {
            return 0;
        }
        let taken = work();
        self.use_block();
        if self.claim.release() {
            self.free_block();
        }
        taken
    }

    fn reclaim(&self, most: usize) -> usize {
        self.claiming(|| self.lock.try_lock().map_or(0, |_guard| self.drop_pages(most)))
    }
}

fn spawn<T: 'static>(cache: &Arc<Cache>, work: impl FnOnce(&Cache) -> T + 'static) -> thread::JoinHandle<T> {
    let cache = cache.clone();
    thread::spawn(move || work(&cache))
}

#[test]
fn a_reclaimer_and_the_user_are_never_inside_together() {
    sync::check(|| {
        let cache = Cache::with(0);
        let user = spawn(&cache, |cache| cache.add_a_page() + cache.add_a_page());
        let taken = cache.reclaim(9) + cache.reclaim(9);
        user.join().unwrap();
        assert_eq!(cache.reclaim(9), 2 - taken, "an idle cache can always be locked");
    });
}

/// A wait for a user that never leaves would be a deadlock, which loom reports.
#[test]
fn a_reclaimer_does_not_wait_for_a_user_that_is_stopped() {
    sync::check(|| {
        let cache = Cache::with(2);
        let user = spawn(&cache, |cache| std::mem::forget(cache.lock.enter()));
        let taken = cache.reclaim(1);
        user.join().unwrap();
        assert!(taken <= 1 && cache.reclaim(1) == 0);
    });
}

#[test]
fn a_request_is_either_withdrawn_or_answered() {
    sync::check(|| {
        let cache = Cache::with(5);
        let user = spawn(&cache, Cache::add_a_page);
        let answer = cache.claiming(|| {
            // SAFETY: this is the one reclaimer.
            assert!(unsafe { cache.mailbox.post(2) });
            cache.lock.revoke();
            if cache.mailbox.withdraw() {
                return 0;
            }
            loop {
                // SAFETY: as above, and the request was not withdrawn.
                match unsafe { cache.mailbox.answer() } {
                    Some(answer) => return answer,
                    None => thread::yield_now(),
                }
            }
        });
        assert_eq!(user.join().unwrap(), answer);
        assert_eq!(cache.reclaim(9), 6 - answer);
    });
}

#[test]
fn a_request_that_is_left_is_served_once_beside_the_next_reclaimer() {
    sync::check(|| {
        let cache = Cache::with(5);
        // SAFETY: no other thread has started.
        assert!(unsafe { cache.mailbox.post(2) });
        cache.lock.revoke();
        let user = spawn(&cache, Cache::add_a_page);
        let taken = cache.reclaim(1);
        assert_eq!(user.join().unwrap(), 2);
        assert_eq!(cache.reclaim(9), 4 - taken);
    });
}

#[test]
fn a_cache_that_closes_among_reclaimers_is_freed_once_and_last() {
    sync::check(|| {
        let cache = Cache::with(2);
        let (user, other) = (spawn(&cache, Cache::close), spawn(&cache, |cache| cache.reclaim(1)));
        cache.reclaim(1);
        user.join().unwrap();
        other.join().unwrap();
        // SAFETY: the other threads have ended.
        assert!(cache.is_freed.with(|is_freed| unsafe { *is_freed }));
    });
}
