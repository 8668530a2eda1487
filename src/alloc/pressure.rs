//! The limits in force on the allocator, and how near to them it is.
//!
//! The operator's caps apply to the whole heap. The program's limits apply to one SQLite's domain.

use super::LEDGER;
use super::hooks::{self, Event, Reason};
use crate::account::ledger::{DOMAINS, Domain, Limits};
use crate::heap;
use crate::os::lock::{ForkLock, Lock};
use crate::os::sync::{AtomicI64, AtomicU64};
use core::mem;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

/// Reclaim frees this much more than is needed. It is above any page, and any one thread's credit.
pub const MARGIN: usize = 72 << 10;
/// Busy caches fill again, so going on until the use is under the limit might never end.
pub const ROUNDS_AT_A_LOWER_LIMIT: usize = 2;

pub(super) struct Pressure {
    in_force: Lock<InForce>,
    /// The use of all domains at which caches should stop growing; 0 for never.
    caps_threshold: AtomicI64,
    domains: [DomainPressure; DOMAINS],
    /// What the pages of all file and temporary caches may use together; 0 leaves that to each cache.
    cache_size: AtomicUsize,
    /// What threads that would otherwise be refused are making room for. Caches leave that room alone.
    pub wanted: AtomicUsize,
    /// When a wait for idle pages was last in vain.
    pub waited_in_vain_at: AtomicU64,
}

struct InForce {
    caps: Limits,
    programs: [Limits; DOMAINS],
}

pub(super) struct DomainPressure {
    /// The use at which its caches should stop growing; 0 for never.
    threshold: AtomicI64,
    /// Whether its SQLite was built to free pages at once at the soft limit.
    pub is_strict: AtomicBool,
    /// Whether its SQLite does its own counting. It then calls us under its global lock, and its other threads wait
    /// while this one does.
    pub holds_lock: AtomicBool,
}

pub(super) static PRESSURE: Pressure = Pressure {
    in_force: Lock::new(InForce { caps: Limits::NONE, programs: [Limits::NONE; _] }),
    caps_threshold: AtomicI64::new(0),
    domains: [const {
        DomainPressure {
            threshold: AtomicI64::new(0),
            is_strict: AtomicBool::new(false),
            holds_lock: AtomicBool::new(false),
        }
    }; _],
    cache_size: AtomicUsize::new(0),
    wanted: AtomicUsize::new(0),
    waited_in_vain_at: AtomicU64::new(0),
};

/// The hard limit that has the least room left.
pub struct HardLimit {
    pub bytes: i64,
    pub in_use: i64,
    /// `None` for the cap.
    pub domain: Option<Domain>,
}

pub fn fork_lock() -> &'static dyn ForkLock {
    &PRESSURE.in_force
}

#[inline(always)]
pub(super) fn of(domain: Domain) -> &'static DomainPressure {
    &PRESSURE.domains[domain.index()]
}

/// See [`DomainPressure`].
pub fn describe_sqlite(domain: Domain, is_strict: bool, holds_lock: bool) {
    of(domain).is_strict.store(is_strict, Relaxed);
    of(domain).holds_lock.store(holds_lock, Relaxed);
}

/// The tighter of the program's limits and the caps.
pub fn limits(domain: Domain) -> Limits {
    let in_force = PRESSURE.in_force.lock();
    in_force.programs[domain.index()].capped(in_force.caps)
}

pub fn hard_limit(domain: Domain) -> Option<HardLimit> {
    let InForce { caps, programs } = &*PRESSURE.in_force.lock();
    let cap = HardLimit { bytes: caps.hard, in_use: LEDGER.estimate(), domain: None };
    let own =
        HardLimit { bytes: programs[domain.index()].hard, in_use: LEDGER.estimate_of(domain), domain: Some(domain) };
    [cap, own].into_iter().filter(|limit| limit.bytes > 0).min_by_key(|limit| limit.bytes.saturating_sub(limit.in_use))
}

pub fn set_caps(caps: Limits) {
    replace(None, caps);
}

/// Sets the program's limits. If that lowers one, the idle pages above it go at once.
pub fn set_limits(domain: Domain, limits: Limits) {
    let before = replace(Some(domain), limits);
    if before == limits {
        return;
    }
    if before.capped(limits) != before {
        for _ in 0..ROUNDS_AT_A_LOWER_LIMIT {
            if let Some(excess) = excess_over_soft_limit(domain, 0) {
                hooks::reclaim(domain, excess.saturating_add(MARGIN), Reason::LoweredLimit);
            }
        }
    }
    hooks::notify(Event::Adjusted);
}

/// Sets one domain's limits, or the caps, and returns what they were.
fn replace(domain: Option<Domain>, limits: Limits) -> Limits {
    let InForce { caps, programs } = &mut *PRESSURE.in_force.lock();
    let before = mem::replace(domain.map_or(&mut *caps, |domain| &mut programs[domain.index()]), limits);
    if before != limits {
        LEDGER.set_hard_limit(domain, limits.hard);
        domain.map_or(&PRESSURE.caps_threshold, |domain| &of(domain).threshold).store(threshold(limits), Relaxed);
        let tightest = programs.iter().fold(*caps, |tightest, each| each.capped(tightest));
        heap::set_soft_limit(tightest.soft.try_into().unwrap_or(0));
    }
    before
}

/// Pressure must start before refusals do, even though it goes by an estimate.
fn threshold(Limits { soft, hard }: Limits) -> i64 {
    soft.min(if hard > 0 { hard - (hard / 16).min(1 << 20) } else { i64::MAX })
}

#[inline]
pub fn cache_size() -> usize {
    PRESSURE.cache_size.load(Relaxed)
}

/// Returns the prior size. The caches follow at their next miss.
pub fn set_cache_size(bytes: u64) -> u64 {
    PRESSURE.cache_size.swap(bytes.min(isize::MAX as u64) as usize, Relaxed) as u64
}

#[inline]
pub fn wanted() -> usize {
    PRESSURE.wanted.load(Relaxed)
}

#[inline(always)]
fn thresholds(domain: Domain) -> [i64; 2] {
    [PRESSURE.caps_threshold.load(Relaxed), of(domain).threshold.load(Relaxed)]
}

#[inline]
pub fn has_soft_limit(domain: Domain) -> bool {
    thresholds(domain) != [0; 2]
}

/// The use at which caches stop growing; 0 for never.
#[inline]
pub fn soft_threshold(domain: Domain) -> usize {
    let [cap, own] = thresholds(domain);
    (if cap == 0 || own == 0 { cap | own } else { cap.min(own) }).try_into().unwrap_or(0)
}

/// By how much `bytes` more would exceed the cap's soft limit and the domain's, if they would reach them.
#[inline(always)]
fn excesses(domain: Domain, bytes: usize) -> [Option<usize>; 2] {
    let [cap, own] = thresholds(domain);
    if cap | own == 0 {
        return [None; 2];
    }
    let over = |limit: i64, in_use: i64| (in_use + bytes as i64 - limit).try_into().ok().filter(|_| limit > 0);
    [over(cap, LEDGER.estimate()), over(own, LEDGER.estimate_of(domain))]
}

/// By how much `bytes` more would exceed a soft limit, if they would reach one.
#[inline(always)]
pub fn excess_over_soft_limit(domain: Domain, bytes: usize) -> Option<usize> {
    let [cap, own] = excesses(domain, bytes);
    cap.max(own)
}

/// The domain, if that excess is over its own limit, which only its own pages can bring it under.
pub fn domain_at_soft_limit(domain: Domain, bytes: usize) -> Option<Domain> {
    let [cap, own] = excesses(domain, bytes);
    (own > cap).then_some(domain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn caches_stop_growing_before_the_hard_limit() {
        const MIB: i64 = 1 << 20;
        for (soft, hard, expected) in
            [(0, 0, 0), (MIB, 0, MIB), (MIB, 64 * MIB, MIB), (64 * MIB, 64 * MIB, 63 * MIB), (1600, 1600, 1500)]
        {
            assert_eq!(threshold(Limits { soft, hard }), expected);
        }
    }
}
