//! The ledger's own source, run by loom through every interleaving of a few threads.

#![allow(dead_code)]

#[path = "../src/account/ledger/account.rs"]
mod account;
#[path = "../src/account/ledger/central.rs"]
mod central;
#[path = "../src/account/ledger/domain.rs"]
mod domain;
#[path = "../src/account/ledger/operations.rs"]
mod operations;
#[path = "../src/account/ledger/totals.rs"]
mod totals;

#[path = "../src/util"]
mod util {
    pub mod list;
}

#[path = "model/sync.rs"]
mod sync;

use account::{Account, AccountRef, WINDOW};
use central::{Central, Change};
use domain::Domain;
use loom::thread;
use sync::check;
use totals::Mark;

const BLOCK: i64 = 10_000;

/// The cache stands for the thread's cache: loom fails if two threads' accesses to it are unordered.
type Ledger = operations::Ledger<u32>;

#[derive(Clone, Copy)]
struct Thread {
    ledger: &'static Ledger,
    account: &'static Account<u32>,
    domain: Domain,
}

// SAFETY: each is used by one loom thread at a time.
unsafe impl Send for Thread {}

fn new_ledger() -> &'static Ledger {
    Box::leak(Box::new(Ledger::with_lock(
        sync::Lock(loom::sync::Mutex::new(Central::new())),
        std::array::from_fn(|_| sync::AtomicI64::new(0)),
    )))
}

impl Thread {
    /// With credit, as after a first allocation and free.
    fn warm(ledger: &'static Ledger) -> Self {
        let thread = Self { ledger, account: Box::leak(Box::new(Account::new(0))), domain: Domain::STANDALONE };
        // SAFETY: new, and never moved.
        unsafe { ledger.join(thread.account) };
        assert!(thread.allocate(BLOCK));
        ledger.charge(Some(thread.caller()), Change { domain: thread.domain, bytes: -BLOCK, blocks: -1, request: 0 });
        thread
    }

    fn caller(self) -> AccountRef<'static, u32> {
        // SAFETY: it joined this ledger, and the calls below do not nest.
        unsafe { AccountRef::new(self.account, self.domain) }
    }

    /// The same three steps as the allocator's.
    fn allocate(self, bytes: i64) -> bool {
        let touch = |cache: &mut u32| {
            *cache += 1;
            Some(())
        };
        let (caller, size) = (self.caller(), bytes as usize);
        let on_credit = caller.enter_for(size).and_then(|mut guard| guard.try_spend(size, touch));
        let on_credit = on_credit.or_else(|| caller.enter_slowly_for(size)?.try_charge(bytes, 1, touch));
        on_credit.is_some()
            || self.ledger.charge(Some(self.caller()), Change { domain: self.domain, bytes, blocks: 1, request: bytes })
    }

    fn free(self, bytes: i64) {
        let touch = |cache: &mut u32| std::mem::replace(cache, 1) < 100;
        let slowly = || self.caller().enter()?.try_charge(-bytes, -1, |cache| touch(cache).then_some(()));
        if !self.caller().try_refund(bytes as usize, touch) && slowly().is_none() {
            self.ledger
                .charge(Some(self.caller()), Change { domain: self.domain, bytes: -bytes, blocks: -1, request: 0 });
        }
    }
}

#[test]
#[ignore = "slow"]
fn a_thread_keeps_its_account_with_either_barrier() {
    check(|| {
        let ledger = new_ledger();
        let worker = Thread::warm(ledger);
        // Taking the lock would deadlock, which loom reports.
        let _held = ledger.central.lock();
        assert!(worker.allocate(BLOCK));
        worker.free(BLOCK);
        assert_eq!(worker.caller().enter_for(1).is_some(), sync::barrier::light_suffices());
    });
}

#[test]
#[ignore = "slow"]
fn a_recall_loses_no_spending_and_never_shares_the_cache() {
    check(|| {
        let ledger = new_ledger();
        let worker = Thread::warm(ledger);
        let busy = thread::spawn(move || {
            assert!(worker.allocate(BLOCK) && worker.allocate(BLOCK));
            worker.free(BLOCK);
        });
        ledger.recall(|cache| *cache = 0);
        busy.join().unwrap();
        let figures = ledger.figures(None);
        assert_eq!((figures.bytes, figures.blocks), (BLOCK, 1));
    });
}

#[test]
#[ignore = "slow"]
fn racing_threads_get_exactly_what_fits() {
    check(|| {
        let ledger = new_ledger();
        ledger.set_hard_limit(None, 10 * BLOCK + 1);
        let (small, large) = (Thread::warm(ledger), Thread::warm(ledger));
        let other = thread::spawn(move || small.allocate(BLOCK));
        let got = [large.allocate(10 * BLOCK), other.join().unwrap()];
        assert!(got[0] != got[1], "one of the two fits, and credit must not refuse it: {got:?}");
        assert!(ledger.figures(None).peak_bytes <= 10 * BLOCK);
    });
}

#[test]
#[ignore = "slow"]
fn a_lowered_limit_counts_an_allocation_in_flight() {
    check(|| {
        let ledger = new_ledger();
        let (worker, setter) = (Thread::warm(ledger), Thread::warm(ledger));
        let other = thread::spawn(move || worker.allocate(BLOCK));
        ledger.set_hard_limit(None, BLOCK + 1);
        let mine = setter.allocate(BLOCK);
        assert!(mine != other.join().unwrap());
        assert_eq!(ledger.figures(None).bytes, BLOCK);
    });
}

#[test]
#[ignore = "slow"]
fn a_reader_never_sees_more_than_the_limit_or_a_peak_below_the_use() {
    check(|| {
        let ledger = new_ledger();
        ledger.set_hard_limit(None, 8 * BLOCK);
        let worker = Thread::warm(ledger);
        let busy = thread::spawn(move || {
            assert!(worker.allocate(BLOCK) && worker.allocate(BLOCK) && !worker.allocate(6 * BLOCK))
        });
        let figures = ledger.figures(None);
        assert!(figures.bytes <= figures.peak_bytes && figures.peak_bytes < 8 * BLOCK);
        busy.join().unwrap();
    });
}

#[test]
#[ignore = "slow"]
fn a_free_by_an_exiting_thread_and_a_reset_leave_exact_figures() {
    check(|| {
        let ledger = new_ledger();
        let (producer, consumer) = (Thread::warm(ledger), Thread::warm(ledger));
        assert!(producer.allocate(BLOCK));
        let exiting = thread::spawn(move || {
            consumer.free(BLOCK);
            // SAFETY: it joined, and is not used again.
            unsafe { ledger.leave(consumer.account) };
        });
        ledger.reset(None, Mark::Bytes);
        assert!(producer.allocate(BLOCK));
        exiting.join().unwrap();
        let figures = ledger.figures(None);
        assert_eq!((figures.bytes, figures.blocks), (BLOCK, 1));
        assert!(figures.peak_bytes <= 2 * BLOCK + 2 * WINDOW);
    });
}

#[test]
#[ignore = "slow"]
fn a_failed_attempt_holds_its_room_and_sets_no_peak() {
    check(|| {
        let ledger = new_ledger();
        ledger.set_hard_limit(None, 100 * BLOCK);
        let change = Change { domain: Domain::STANDALONE, bytes: 60 * BLOCK, blocks: 1, request: 60 * BLOCK };
        let failing = thread::spawn(move || ledger.attempt(None, change, || None::<((), i64)>));
        let got = ledger.attempt(None, change, || Some(((), change.bytes))).is_some();
        assert!(failing.join().unwrap().is_none());
        assert_eq!(ledger.figures(None).peak_bytes, if got { 60 * BLOCK } else { 0 });
    });
}

#[test]
#[ignore = "slow"]
fn a_thread_that_turns_to_another_domain_is_counted_and_limited_there() {
    check(|| {
        let (ledger, other) = (new_ledger(), Domain::new(1));
        ledger.set_hard_limit(Some(other), 2 * BLOCK);
        let worker = Thread::warm(ledger);
        let busy = thread::spawn(move || {
            let elsewhere = Thread { domain: other, ..worker };
            assert!(worker.allocate(BLOCK) && elsewhere.allocate(BLOCK) && !elsewhere.allocate(BLOCK));
            assert!(worker.allocate(BLOCK));
        });
        ledger.recall(|cache| *cache = 0);
        busy.join().unwrap();
        let bytes = [Some(Domain::STANDALONE), Some(other), None].map(|domain| ledger.figures(domain).bytes);
        assert_eq!(bytes, [2 * BLOCK, BLOCK, 3 * BLOCK]);
    });
}
