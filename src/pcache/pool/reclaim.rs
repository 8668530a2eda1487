//! Evicts idle pages from all caches: for a bound that is passed, before a refusal, and on request.
//!
//! One order serves them all. Borrowed pages go first, then shares down to their floors, and then the floors. Within
//! each of these, the caches that were used longest ago go first.

use super::registry::{self, Entry};
use super::request::{IfBusy, Request, WhichPages};
use super::room::CacheRoom;
use super::{POOL, clock, quota};
use crate::account::ledger::Domain;
use crate::alloc::hooks::{Reason, Reclaimed};
use crate::alloc::pressure::{self, HardLimit, MARGIN};
use crate::pcache::counters;
use crate::pcache::policy::balance::{self, Usage};
use crate::pcache::policy::tuning::SOFT_RESERVE_BYTES;
use core::cmp::Reverse;
use core::sync::atomic::Ordering::Relaxed;

/// The entries that are compared at a time.
const GROUP: usize = 16;

/// What each cache keeps in one pass.
#[derive(Clone, Copy)]
enum ShrinkTo {
    /// Its `PRAGMA cache_size`.
    Asked,
    Share,
    Floor,
    Nothing,
}

/// Passes over the caches for one purpose, like Linux's `scan_control`.
struct ScanControl {
    request: Request,
    if_busy: IfBusy,
    /// The domain whose caches give up pages, if not all do.
    only: Option<Domain>,
    bound: usize,
    done: Reclaimed,
    /// What busy caches have been left to evict.
    posted: usize,
}

impl ScanControl {
    /// The shares are those under the bounds of the domain that it is for.
    fn new(domain: Domain, only: Option<Domain>, which: WhichPages, if_busy: IfBusy) -> Self {
        let bound = CacheRoom::of(domain, true, None).bounds.tightest();
        Self { request: Request::new(0, which), if_busy, only, bound, done: Reclaimed::default(), posted: 0 }
    }

    fn kept(&self, target: ShrinkTo, usage: Usage) -> usize {
        let floor = balance::floor(usage.page_bytes);
        match target {
            ShrinkTo::Asked => usage.asked,
            ShrinkTo::Share => balance::share(usage.asked, self.bound).max(floor),
            ShrinkTo::Floor => floor,
            ShrinkTo::Nothing => 0,
        }
    }

    fn rest_of(&self, bytes: usize) -> usize {
        bytes.saturating_sub(self.done.bytes + self.posted)
    }

    /// Goes on until all the passes together have made room for `bytes`.
    fn pass(&mut self, target: ShrinkTo, bytes: usize) {
        let groups = POOL.entries.len().div_ceil(GROUP);
        let (first, now) = (POOL.next_group.load(Relaxed), clock::now());
        for group in (first..first + groups).map(|group| group % groups) {
            if self.rest_of(bytes) == 0 {
                POOL.next_group.store(group, Relaxed);
                return;
            }
            let mut victims: [_; GROUP] = core::array::from_fn(|at| {
                let entry = POOL.entries.get(group * GROUP + at).filter(|entry| self.is_victim(entry, target))?;
                Some((clock::between(entry.used_at.load(Relaxed), now), entry))
            });
            victims.sort_unstable_by_key(|victim| Reverse(victim.map(|(age, _)| age)));
            for (_, entry) in victims.into_iter().flatten() {
                self.take_from(entry, target, self.rest_of(bytes));
            }
        }
    }

    fn is_victim(&mut self, entry: &Entry, target: ShrinkTo) -> bool {
        let is_anothers = matches!(self.request.which, WhichPages::OfOwner(owner) if !entry.may_have_pages_of(owner));
        if is_anothers || !entry.is_in(self.only) {
            return false;
        }
        self.done.is_pending |= entry.freeing.load(Relaxed) > 0;
        let usage = entry.usage();
        // The hint may be out of date, so a reclaimer that can afford to wait goes to see.
        let pinned = if self.if_busy == IfBusy::Post { usage.pinned } else { 0 };
        entry.claim.is_occupied() && usage.held > self.kept(target, usage).max(pinned)
    }

    fn take_from(&mut self, entry: &Entry, target: ShrinkTo, bytes: usize) {
        if bytes == 0 {
            return;
        }
        let kept = self.kept(target, entry.usage());
        let outcome = Request { bytes, kept, ..self.request }.send(entry, self.if_busy, bytes);
        self.done.bytes += outcome.freed;
        if outcome.was_blocked {
            let left = entry.usage().idle_above(kept);
            self.done.is_pending |= left > 0;
            if self.if_busy == IfBusy::Post {
                self.posted += left.min(bytes.saturating_sub(outcome.freed));
            }
        }
    }

    fn down_to_floors(&mut self, bytes: usize) -> Reclaimed {
        self.pass(ShrinkTo::Share, bytes);
        self.pass(ShrinkTo::Floor, bytes);
        self.done
    }

    fn down_to_nothing(mut self, bytes: usize) -> Reclaimed {
        self.down_to_floors(bytes);
        self.pass(ShrinkTo::Nothing, bytes);
        self.done
    }

    /// The same for `bytes` and a margin, but the floors give up only what is needed, and keep a reserve among them.
    fn down_to_reserve(mut self, bytes: usize, margin: usize, reserve: usize) -> Reclaimed {
        self.down_to_floors(bytes.saturating_add(margin));
        self.pass(ShrinkTo::Nothing, bytes.min(self.done.bytes + quota::total().saturating_sub(reserve)));
        self.done
    }
}

/// Evicts one SQLite's idle pages until that frees `bytes`, from any thread, and returns how many bytes it was.
pub fn release_at_least(domain: Domain, bytes: usize) -> usize {
    ScanControl::new(Domain::STANDALONE, Some(domain), WhichPages::Coldest, IfBusy::Wait).down_to_nothing(bytes).bytes
}

/// The same for all, but it stops before it would free more.
pub fn release_at_most(bytes: usize) -> usize {
    let mut scan = ScanControl::new(Domain::STANDALONE, None, WhichPages::Coldest, IfBusy::Wait);
    scan.request.rounds_up = false;
    scan.down_to_nothing(bytes).bytes
}

/// Sets the size that all caches share, and returns the prior one. The pages beyond it go at once.
pub fn set_cache_size(bytes: u64) -> u64 {
    let prior = pressure::set_cache_size(bytes);
    let has_native_caches = counters::totals().1 > 0;
    if bytes == 0 && prior > 0 {
        let mut scan = ScanControl::new(Domain::STANDALONE, None, WhichPages::Coldest, IfBusy::WaitThenPost);
        scan.request.is_for_excess = false;
        scan.pass(ShrinkTo::Asked, usize::MAX);
    } else if has_native_caches {
        for _ in 0..pressure::ROUNDS_AT_A_LOWER_LIMIT {
            keep_to_size(CacheRoom::of(Domain::STANDALONE, true, None), IfBusy::WaitThenPost);
        }
    }
    prior
}

/// For a cache's user, outside it, once it may have passed a bound or unpinned pages that were beyond one.
#[inline]
pub(super) fn keep_to_bounds(domain: Domain, is_native: bool) {
    let room = CacheRoom::of(domain, is_native, None);
    if room.is_size_overrun() {
        keep_to_size(room, IfBusy::Post);
    }
    if room.is_soft_overrun(0) {
        keep_to_soft_limit(room, 0);
    }
}

#[inline(never)]
fn keep_to_size(room: CacheRoom, if_busy: IfBusy) {
    let mut scan = ScanControl::new(room.domain, None, WhichPages::BySlab, if_busy);
    let excess = room.excess_over_size(0);
    scan.pass(ShrinkTo::Share, excess);
    if scan.rest_of(excess) > 0 {
        let excess = excess.saturating_sub(room.pinned_beyond_shares());
        scan.pass(ShrinkTo::Floor, excess);
        scan.pass(ShrinkTo::Nothing, excess);
    }
}

/// Makes room for `bytes` more, as far as that leaves the caches their reserve.
#[inline(never)]
fn keep_to_soft_limit(room: CacheRoom, bytes: usize) -> Reclaimed {
    if quota::total() <= SOFT_RESERVE_BYTES + MARGIN {
        return Reclaimed::default();
    }
    let only = room.domain_at_soft_limit(bytes);
    let entries = registry::entries().filter(|entry| entry.is_in(only));
    let most = entries.map(|entry| entry.usage().idle_above(0)).sum::<usize>().saturating_sub(SOFT_RESERVE_BYTES);
    if most <= MARGIN {
        return Reclaimed::default();
    }
    let scan = ScanControl::new(room.domain, only, WhichPages::BySlab, IfBusy::Post);
    scan.down_to_nothing(room.excess_over_soft(bytes).min(most))
}

/// Makes room for a request of `bytes` in that domain.
pub fn for_request(domain: Domain, bytes: usize, reason: Reason) -> Reclaimed {
    let room = CacheRoom::of(domain, false, None);
    let hard = || usize::try_from(pressure::limits(domain).hard).unwrap_or(usize::MAX);
    let scan = |only, which, if_busy| ScanControl::new(domain, only, which, if_busy);
    match reason {
        Reason::Owner(owner) => scan(None, WhichPages::OfOwner(owner), IfBusy::Wait).down_to_nothing(bytes),
        Reason::LoweredLimit => {
            let reserve = if hard() == 0 { 0 } else { balance::hard_reserve(hard()) };
            let only = room.domain_at_soft_limit(0);
            scan(only, WhichPages::Coldest, IfBusy::WaitThenPost).down_to_reserve(bytes, 0, reserve)
        }
        Reason::SoftLimit { is_strict: true } => {
            scan(room.domain_at_soft_limit(bytes), WhichPages::BySlab, IfBusy::Post).down_to_floors(bytes)
        }
        Reason::SoftLimit { is_strict: false }
            if quota::total() > SOFT_RESERVE_BYTES && room.is_soft_overrun(bytes) && !is_beyond_help(domain, bytes) =>
        {
            keep_to_soft_limit(room, bytes)
        }
        Reason::NoRoom | Reason::NoPage if !is_beyond_help(domain, bytes) => {
            let reserve = if reason == Reason::NoPage { 0 } else { balance::hard_reserve(hard()) };
            // If no limit is near, it is the system that refuses, and any pages help.
            let is_near = |limit: &HardLimit| limit.in_use + (bytes + MARGIN) as i64 >= limit.bytes;
            let only = pressure::hard_limit(domain).filter(is_near).and_then(|limit| limit.domain);
            scan(only, WhichPages::BySlab, IfBusy::Wait).down_to_reserve(bytes, MARGIN, reserve)
        }
        _ => Reclaimed::default(),
    }
}

/// Whether a hard limit would refuse the request even with no page left. It must not cost the caches their pages.
fn is_beyond_help(domain: Domain, bytes: usize) -> bool {
    let Some(limit) = pressure::hard_limit(domain) else { return false };
    let pages = quota::total() + registry::entries().map(|entry| entry.freeing.load(Relaxed)).sum::<usize>();
    (limit.in_use - (pages + MARGIN) as i64).max(0) + bytes as i64 >= limit.bytes
}
