//! Statistics and the hard limit: totals under a mutex, with per-thread credit in front.
//!
//! The [`central`] totals count every byte that is in use *or* given to a thread as credit, and keep that sum under
//! the hard limit. A thread spends and regains credit in its own [`account`] with plain loads and stores,
//! and takes the lock when it has none left or more than its window. Before a request is refused,
//! all credit is recalled, so idle threads never cause a refusal.
//!
//! Current figures are those totals less the accounts' credit. The peak is exact with one account; each
//! further one adds an error of at most [`WINDOW`].
//!
//! Each call is counted and limited twice: in the [`totals`] of all memory, and in those of its SQLite's [`domain`].
//!
//! `tests/ledger_model.rs` compiles the files behind `operations` against loom's version of [`sync`].

mod account;
mod central;
mod domain;
mod limits;
mod operations;

pub mod sync;
mod totals;

pub use account::{Account, AccountRef, WINDOW};
pub use central::Change;
pub use domain::{DOMAINS, Domain};
pub use limits::{Limit, Limits};
pub use operations::Ledger;

pub use totals::{Figures, Mark, Status};

use crate::ffi::{SQLITE_STATUS_MALLOC_COUNT, SQLITE_STATUS_MALLOC_SIZE, SQLITE_STATUS_MEMORY_USED};
use crate::os::lock::ForkLock;

/// The codes of `sqlite3_status` that a ledger answers.
pub const STATUS_CODES: [(core::ffi::c_int, Mark); 3] = [
    (SQLITE_STATUS_MEMORY_USED, Mark::Bytes),
    (SQLITE_STATUS_MALLOC_COUNT, Mark::Blocks),
    (SQLITE_STATUS_MALLOC_SIZE, Mark::Request),
];

impl<C> Ledger<C> {
    pub const fn new() -> Self {
        Self::with_lock(sync::Lock::new(central::Central::new()), [const { sync::AtomicI64::new(0) }; _])
    }
}

impl<C> ForkLock for Ledger<C> {
    fn hold(&self) {
        self.hold_for_fork();
    }

    unsafe fn release(&self) {
        // SAFETY: the caller's promise, and `hold` kept that lock.
        unsafe { self.central.release() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readings_stop_visiting_idle_accounts_and_stay_exact() {
        let (ledger, accounts) = (Ledger::<()>::new(), [(); 40].map(Account::new));
        for account in &accounts {
            // SAFETY: it is new, outlives the ledger's last use, and only this thread uses it.
            let caller = unsafe {
                ledger.join(account);
                AccountRef::new(account, Domain::STANDALONE)
            };
            assert!(
                ledger.charge(Some(caller), Change { domain: Domain::STANDALONE, bytes: 100, blocks: 1, request: 100 })
            );
        }
        let dormant = || accounts.iter().filter(|account| account.is_dormant.get()).count();
        assert_eq!(dormant(), 0);
        for _ in 0..1000 {
            assert_eq!(ledger.figures(None).bytes, 4000);
        }
        assert_eq!(dormant(), accounts.len());
    }
}
