//! Sums over all owners, of figures that can change while the memory in use hardly does.

use crate::os::sync::AtomicI64;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy)]
pub enum Total {
    OpenConnections,
    Statements,
    /// In caches whose pages can be read again.
    PinnedBytes,
}

pub const TOTALS: usize = 3;
pub type Totals = [i64; TOTALS];

static SUMS: [AtomicI64; TOTALS] = [const { AtomicI64::new(0) }; _];
static HAS_UNCOUNTED_CONNECTIONS: AtomicBool = AtomicBool::new(false);

pub fn add(total: Total, change: i64) {
    if change != 0 {
        SUMS[total as usize].fetch_add(change, Relaxed);
    }
}

pub fn all() -> Totals {
    SUMS.each_ref().map(|sum| sum.load(Relaxed))
}

/// For one whose closing we would not hear of.
pub fn note_uncounted_connection() {
    HAS_UNCOUNTED_CONNECTIONS.store(true, Relaxed);
}

pub fn open_connections() -> Option<u64> {
    let count = SUMS[Total::OpenConnections as usize].load(Relaxed);
    debug_assert!(count >= 0);
    (!HAS_UNCOUNTED_CONNECTIONS.load(Relaxed)).then_some(count as u64)
}
