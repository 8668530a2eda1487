//! The bounds that are in force on a cache, and how much room is left under them.

use super::{quota, registry};
use crate::account::ledger::Domain;
use crate::account::owners::payer::{Payer, Watermark};
use crate::account::owners::table::NOBODY;
use crate::alloc::pressure;
use crate::pcache::policy::balance::{self, Bounds, UNBOUNDED};
use crate::pcache::policy::tuning::SLACK_PART;
use core::sync::atomic::Ordering::Relaxed;

/// For a cache in that domain, whose next page that payer pays for.
#[derive(Clone, Copy)]
pub struct CacheRoom {
    pub domain: Domain,
    pub payer: Option<Payer>,
    pub bounds: Bounds,
}

impl CacheRoom {
    /// The cache size applies only to our own caches.
    #[inline]
    pub fn of(domain: Domain, is_native: bool, payer: Option<Payer>) -> Self {
        let bound = |bytes: usize| if bytes == 0 { UNBOUNDED } else { bytes };
        let size = if is_native { bound(pressure::cache_size()) } else { UNBOUNDED };
        let owner = bound(payer.map_or(0, |payer| payer.limit().try_into().unwrap_or(0)));
        Self { domain, payer, bounds: Bounds { size, soft: bound(pressure::soft_threshold(domain)), owner } }
    }

    pub fn payer_id(self) -> u16 {
        self.payer.map_or(NOBODY, |payer| payer.row.id())
    }

    /// Whether the payer's limit has room to grow into by choice, which no thread is waiting for.
    #[inline]
    pub fn fits_owner(self, bytes: usize) -> bool {
        self.payer.is_none_or(|payer| payer.excess(bytes + payer.row.wanted.load(Relaxed), Watermark::Growth) == 0)
    }

    /// The same for the soft limit.
    #[inline]
    pub fn fits_soft(self, bytes: usize) -> bool {
        self.bounds.soft == UNBOUNDED || self.excess_over_soft(bytes + pressure::wanted()) == 0
    }

    /// Caches fill the size up to its headroom. The rest is for pages that are taken before others have made way.
    fn headroom(self) -> usize {
        (self.bounds.size / SLACK_PART).min(1 << 20)
    }

    /// By how much `bytes` more would run into the size's headroom.
    pub fn excess_over_size(self, bytes: usize) -> usize {
        let usable = self.bounds.size - self.headroom();
        if self.bounds.lends() { (quota::total() + bytes).saturating_sub(usable) } else { 0 }
    }

    pub fn is_size_overrun(self) -> bool {
        self.excess_over_size(0) > self.headroom() / 2
    }

    /// By how much `bytes` more would pass the soft limit.
    #[inline]
    pub fn excess_over_soft(self, bytes: usize) -> usize {
        if self.bounds.soft == UNBOUNDED {
            return 0;
        }
        pressure::excess_over_soft_limit(self.domain, bytes + quota::total_promised()).unwrap_or(0)
    }

    #[inline]
    pub fn is_soft_overrun(self, bytes: usize) -> bool {
        self.excess_over_soft(bytes) > self.bounds.soft / SLACK_PART
    }

    /// What is pinned beyond the caches' shares. It can't be called back, so it does not keep others from their shares:
    /// those pass the cache size by this much.
    pub fn pinned_beyond_shares(self) -> usize {
        let usages = registry::entries().map(registry::Entry::usage);
        usages.map(|usage| usage.pinned.saturating_sub(balance::share(usage.asked, self.bounds.tightest()))).sum()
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
