//! The bounds that are in force, and how far the caches have gone towards them.

use super::{quota, registry};
use crate::account::ledger::Domain;
use crate::account::owners::payer::Payer;
use crate::alloc::pressure;
use crate::pcache::policy::balance::{self, UNBOUNDED};
use crate::pcache::policy::tuning::TUNING;
use core::ops::Deref;

/// Those on a cache in one domain.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub domain: Domain,
    bytes: balance::Bounds,
}

impl Deref for Bounds {
    type Target = balance::Bounds;

    fn deref(&self) -> &balance::Bounds {
        &self.bytes
    }
}

impl Bounds {
    /// The cache size applies only to our own caches.
    #[inline]
    pub fn of(domain: Domain, is_native: bool, payer: Option<Payer>) -> Self {
        let bound = |bytes: usize| if bytes == 0 { UNBOUNDED } else { bytes };
        let size = if is_native { bound(pressure::cache_size()) } else { UNBOUNDED };
        let owner = bound(payer.map_or(0, |payer| payer.limit().try_into().unwrap_or(0)));
        Self { domain, bytes: balance::Bounds { size, soft: bound(pressure::soft_threshold(domain)), owner } }
    }

    /// Caches fill the size up to its headroom. The rest is for pages that are taken before others have made way.
    fn headroom(self) -> usize {
        balance::slack(&TUNING, self.size).min(1 << 20)
    }

    /// By how much `bytes` more would run into the size's headroom.
    #[inline]
    pub fn excess_over_size(self, bytes: usize) -> usize {
        if self.lends() { (quota::total() + bytes).saturating_sub(self.size - self.headroom()) } else { 0 }
    }

    #[inline]
    pub fn is_size_overrun(self) -> bool {
        self.excess_over_size(0) > self.headroom() / 2
    }

    /// By how much `bytes` more would pass the soft limit.
    #[inline]
    pub fn excess_over_soft(self, bytes: usize) -> usize {
        if self.soft == UNBOUNDED {
            return 0;
        }
        pressure::excess_over_soft_limit(self.domain, bytes + quota::total_promised()).unwrap_or(0)
    }

    #[inline]
    pub fn is_soft_overrun(self, bytes: usize) -> bool {
        self.excess_over_soft(bytes) > balance::slack(&TUNING, self.soft)
    }

    /// Whether the soft limit has room that no thread is waiting for.
    #[inline]
    pub fn has_room_under_soft(self, bytes: usize) -> bool {
        self.soft == UNBOUNDED || self.excess_over_soft(bytes + pressure::wanted()) == 0
    }

    /// What is pinned beyond the caches' shares. It can't be called back, so it does not keep others from their shares:
    /// those pass the cache size by this much.
    pub fn pinned_beyond_shares(self) -> usize {
        let usages = registry::entries().map(registry::Entry::usage);
        usages.map(|usage| usage.pinned.saturating_sub(balance::share(usage.asked, self.tightest()))).sum()
    }

    /// The domain, if its own soft limit has no room for `bytes` more, and is the one that is passed the most.
    pub fn domain_at_soft_limit(self, bytes: usize) -> Option<Domain> {
        pressure::domain_at_soft_limit(self.domain, bytes + quota::total_promised())
    }

    /// By how much the tighter of the size and the soft limit is passed.
    pub fn excess(self) -> usize {
        self.excess_over_size(0).max(self.excess_over_soft(0))
    }
}
