//! Sums over all owners, of figures that can change while the memory in use hardly does.

use super::OWNERS;
use core::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy)]
pub enum Sum {
    OpenConnections,
    Statements,
    /// In caches whose pages can be read again.
    PinnedBytes,
}

pub const SUMS: usize = 3;
pub type Sums = [i64; SUMS];

pub fn add(sum: Sum, change: i64) {
    if change != 0 {
        OWNERS.sums[sum as usize].fetch_add(change, Relaxed);
    }
}

pub fn all() -> Sums {
    OWNERS.sums.each_ref().map(|sum| sum.load(Relaxed))
}

/// For one whose closing we would not notice.
pub fn note_uncounted_connection() {
    OWNERS.has_uncounted.store(true, Relaxed);
}

pub fn open_connections() -> Option<u64> {
    let count = OWNERS.sums[Sum::OpenConnections as usize].load(Relaxed);
    debug_assert!(count >= 0);
    (!OWNERS.has_uncounted.load(Relaxed)).then_some(count as u64)
}
