//! Applies the policy across threads. docs/architecture.md has its rules.
//!
//! Each cache is a [`member`], with an entry in the [`registry`] and a [`quota`] of the [`room`] under the bounds. Its
//! *user* is whichever thread SQLite calls it on. Any other thread that needs its pages is a *reclaimer*: to
//! [`transfer`] room to a cache, or to [`reclaim`] it for a bound. That takes the entry's [`claim`] and sends a
//! [`request`], which is met through the cache's biased [`lock`] or left in its [`mailbox`].

mod claim;
pub mod clock;
pub mod closing;
pub mod fork;
mod lock;
mod mailbox;
pub mod member;
pub mod quota;
pub mod reclaim;
mod registry;
pub mod request;
pub mod room;
pub mod transfer;

use crate::account::ledger::sync;
use crate::os::lock::ForkBarrier;
use crate::os::sync::AtomicU64;
use crate::util::stable_vec::StableVec;
use core::sync::atomic::{AtomicU32, AtomicUsize};

/// It starts as all zeros. The first three fields each have cache lines of their own.
struct CachePool {
    clock: clock::Clock,
    totals: quota::QuotaTotals,
    entries: StableVec<registry::Entry, 512>,
    /// The place of the first vacant entry, below a count of changes that keeps a late exchange from succeeding.
    vacant: AtomicU64,
    /// Reclaimers are inside this while they are in a cache.
    fork_barrier: ForkBarrier,
    /// Where the next scan of the entries starts: for [`reclaim`] a group, and for [`transfer`] an index.
    next_group: AtomicUsize,
    next_index: AtomicUsize,
    payback: closing::Payback,
}

static POOL: CachePool = CachePool {
    clock: clock::Clock(AtomicU32::new(0)),
    // SAFETY: it holds only atomic numbers.
    totals: unsafe { core::mem::zeroed() },
    entries: StableVec::new(),
    vacant: AtomicU64::new(0),
    fork_barrier: ForkBarrier::new(),
    next_group: AtomicUsize::new(0),
    next_index: AtomicUsize::new(0),
    // SAFETY: it holds only atomic numbers.
    payback: unsafe { core::mem::zeroed() },
};
