//! The bounds that are in force, and how far the caches have gone towards them.

use super::{quota, registry};
use crate::allocator::pressure;
use crate::ledger::Part;
use crate::owners::payer::Payer;
use crate::pagecache::policy::balance::{self, Bounds, UNBOUNDED};
use crate::pagecache::policy::tuning::TUNING;

/// The cache size applies only to our own caches.
#[inline]
pub fn of(is_native: bool, payer: Option<Payer>) -> Bounds {
    let bound = |bytes: usize| if bytes == 0 { UNBOUNDED } else { bytes };
    Bounds {
        size: if is_native { bound(pressure::cache_size()) } else { UNBOUNDED },
        soft: bound(pressure::soft_threshold()),
        owner: bound(payer.map_or(0, |payer| payer.limit().try_into().unwrap_or(0))),
    }
}

/// Caches fill the size up to its headroom. The rest is for pages that are taken before others have made way.
fn headroom(size: usize) -> usize {
    balance::slack(&TUNING, size).min(1 << 20)
}

/// By how much `bytes` more would run into the size's headroom.
#[inline]
pub fn excess_over_size(bounds: Bounds, bytes: usize) -> usize {
    if bounds.lends() { (quota::total() + bytes).saturating_sub(bounds.size - headroom(bounds.size)) } else { 0 }
}

#[inline]
pub fn is_size_overrun(bounds: Bounds) -> bool {
    excess_over_size(bounds, 0) > headroom(bounds.size) / 2
}

/// By how much `bytes` more would pass the soft limit.
#[inline]
pub fn excess_over_soft(bounds: Bounds, bytes: usize) -> usize {
    if bounds.soft == UNBOUNDED {
        return 0;
    }
    pressure::excess_over_soft_limit(bytes + quota::total_promised()).unwrap_or(0)
}

#[inline]
pub fn is_soft_overrun(bounds: Bounds, bytes: usize) -> bool {
    excess_over_soft(bounds, bytes) > balance::slack(&TUNING, bounds.soft)
}

/// Whether the soft limit has room that no thread is waiting for.
#[inline]
pub fn has_room_under_soft(bounds: Bounds, bytes: usize) -> bool {
    bounds.soft == UNBOUNDED || excess_over_soft(bounds, bytes + pressure::wanted()) == 0
}

/// What is pinned beyond the caches' shares. It can't be called back, so it does not keep others from their shares:
/// those pass the cache size by this much.
pub fn pinned_beyond_shares(bounds: Bounds) -> usize {
    let usages = registry::entries().map(registry::Entry::usage);
    usages.map(|usage| usage.pinned.saturating_sub(balance::share(usage.asked, bounds.tightest()))).sum()
}

/// The part whose own soft limit has no room for `bytes` more, if that is the one that is passed the most.
pub fn part_at_soft_limit(bytes: usize) -> Option<Part> {
    pressure::part_at_soft_limit(bytes + quota::total_promised())
}

pub fn idle_bytes(part: Option<Part>) -> usize {
    let usages = registry::entries().filter(|entry| entry.is_in(part)).map(registry::Entry::usage);
    usages.map(|usage| usage.held.saturating_sub(usage.pinned)).sum()
}

/// By how much the tighter of the size and the soft limit is passed.
pub fn excess(bounds: Bounds) -> usize {
    excess_over_size(bounds, 0).max(excess_over_soft(bounds, 0))
}
