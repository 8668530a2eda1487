//! Evicts idle pages from all caches: for a bound that is passed, before a refusal, and on request.
//!
//! One order serves them all. Borrowed pages go first, then shares down to their floors, and then the floors. Within
//! each of these, the caches that were used longest ago go first.

use super::bounds::Bounds;
use super::registry::{self, Entry};
use super::request::{IfBusy, Pick, Request};
use super::visit::visit;
use super::{clock, quota};
use crate::account::ledger::Domain;
use crate::alloc::hooks::{Reason, Reclaimed};
use crate::alloc::pressure::{self, HardLimit, MARGIN};
use crate::pcache::counters;
use crate::pcache::policy::balance::{self, Usage};
use crate::pcache::policy::tuning::TUNING;
use core::cmp::Reverse;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// The entries that are compared at a time, and the group that is next.
const GROUP: usize = 16;
static NEXT_GROUP: AtomicUsize = AtomicUsize::new(0);

/// What each cache keeps in one pass.
#[derive(Clone, Copy)]
enum Keep {
    /// Its `PRAGMA cache_size`.
    Asked,
    Share,
    Floor,
    Nothing,
}

/// Passes over the caches, for one purpose.
struct Sweep {
    request: Request,
    if_busy: IfBusy,
    /// The one whose caches are visited, if not all are.
    domain: Option<Domain>,
    bound: usize,
    done: Reclaimed,
    /// What busy caches have been left to evict.
    posted: usize,
}

impl Sweep {
    /// The shares are those under the bounds of the domain that it is for.
    fn new(origin: Domain, pick: Pick, if_busy: IfBusy) -> Self {
        let bound = Bounds::of(origin, true, None).tightest();
        Self { request: Request::new(0, pick), if_busy, domain: None, bound, done: Reclaimed::default(), posted: 0 }
    }

    fn within(self, domain: Option<Domain>) -> Self {
        Self { domain, ..self }
    }

    fn kept(&self, keep: Keep, usage: Usage) -> usize {
        let floor = balance::floor(&TUNING, usage.page_bytes);
        match keep {
            Keep::Asked => usage.asked,
            Keep::Share => balance::share(usage.asked, self.bound).max(floor),
            Keep::Floor => floor,
            Keep::Nothing => 0,
        }
    }

    fn rest_of(&self, bytes: usize) -> usize {
        bytes.saturating_sub(self.done.bytes + self.posted)
    }

    /// Goes on until the whole sweep has made room for `bytes`.
    fn pass(&mut self, keep: Keep, bytes: usize) {
        let (groups, first, now) = (registry::len().div_ceil(GROUP), NEXT_GROUP.load(Relaxed), clock::now());
        for group in (first..first + groups).map(|group| group % groups) {
            if self.rest_of(bytes) == 0 {
                return NEXT_GROUP.store(group, Relaxed);
            }
            let mut victims: [_; GROUP] = core::array::from_fn(|at| {
                let entry = registry::entry(group * GROUP + at).filter(|entry| self.is_victim(entry, keep))?;
                Some((clock::between(entry.used_at.load(Relaxed), now), entry))
            });
            victims.sort_unstable_by_key(|victim| Reverse(victim.map(|(age, _)| age)));
            for (_, entry) in victims.into_iter().flatten() {
                self.take_from(entry, keep, self.rest_of(bytes));
            }
        }
    }

    fn is_victim(&mut self, entry: &Entry, keep: Keep) -> bool {
        if !entry.is_in(self.domain) || !entry.may_have_pages_of(self.request.owner()) {
            return false;
        }
        self.done.is_pending |= entry.freeing.load(Relaxed) > 0;
        let usage = entry.usage();
        // The hint may be out of date, so a reclaimer that can afford to wait goes to see.
        let pinned = if self.if_busy == IfBusy::Post { usage.pinned } else { 0 };
        entry.claim.is_occupied() && usage.held > self.kept(keep, usage).max(pinned)
    }

    fn take_from(&mut self, entry: &Entry, keep: Keep, bytes: usize) {
        if bytes == 0 {
            return;
        }
        let kept = self.kept(keep, entry.usage());
        let outcome = visit(entry, Request { bytes, kept, ..self.request }, self.if_busy, bytes);
        self.done.bytes += outcome.freed;
        if outcome.was_blocked {
            let usage = entry.usage();
            let left = usage.held.saturating_sub(kept.max(usage.pinned));
            self.done.is_pending |= left > 0;
            if self.if_busy == IfBusy::Post {
                self.posted += left.min(bytes.saturating_sub(outcome.freed));
            }
        }
    }

    fn in_order(mut self, bytes: usize) -> Reclaimed {
        for keep in [Keep::Share, Keep::Floor, Keep::Nothing] {
            self.pass(keep, bytes);
        }
        self.done
    }

    /// The same for `bytes` and a margin, but the floors give up only what is needed, and keep a reserve among them.
    fn with_reserve(mut self, bytes: usize, margin: usize, reserve: usize) -> Reclaimed {
        self.pass(Keep::Share, bytes.saturating_add(margin));
        self.pass(Keep::Floor, bytes.saturating_add(margin));
        self.pass(Keep::Nothing, bytes.min(self.done.bytes + quota::total().saturating_sub(reserve)));
        self.done
    }
}

/// Evicts one SQLite's idle pages until that frees `bytes`, from any thread, and returns how many bytes it was.
pub fn release_at_least(domain: Domain, bytes: usize) -> usize {
    Sweep::new(Domain::STANDALONE, Pick::Coldest, IfBusy::Wait).within(Some(domain)).in_order(bytes).bytes
}

/// The same for all, but it stops before it would free more.
pub fn release_at_most(bytes: usize) -> usize {
    let mut sweep = Sweep::new(Domain::STANDALONE, Pick::Coldest, IfBusy::Wait);
    sweep.request.rounds_up = false;
    sweep.in_order(bytes).bytes
}

/// Sets the size that all caches share, and returns the prior one. The pages beyond it go at once.
pub fn set_cache_size(bytes: u64) -> u64 {
    let prior = pressure::set_cache_size(bytes);
    let has_native_caches = counters::totals().1 > 0;
    if bytes == 0 && prior > 0 {
        let mut sweep = Sweep::new(Domain::STANDALONE, Pick::Coldest, IfBusy::WaitThenPost);
        sweep.request.is_for_excess = false;
        sweep.pass(Keep::Asked, usize::MAX);
    } else if has_native_caches {
        for _ in 0..pressure::ROUNDS_AT_A_LOWER_LIMIT {
            keep_to_size(Bounds::of(Domain::STANDALONE, true, None), IfBusy::WaitThenPost);
        }
    }
    prior
}

/// For a cache's user, outside it, once it may have passed a bound or unpinned pages that were beyond one.
#[inline]
pub fn keep_to_bounds(domain: Domain, is_native: bool) {
    let bounds = Bounds::of(domain, is_native, None);
    if bounds.is_size_overrun() {
        keep_to_size(bounds, IfBusy::Post);
    }
    if bounds.is_soft_overrun(0) {
        keep_to_soft_limit(bounds, 0);
    }
}

#[inline(never)]
fn keep_to_size(bounds: Bounds, if_busy: IfBusy) {
    let (mut sweep, excess) = (Sweep::new(bounds.domain, Pick::BySlab, if_busy), bounds.excess_over_size(0));
    sweep.pass(Keep::Share, excess);
    if sweep.rest_of(excess) > 0 {
        let excess = excess.saturating_sub(bounds.pinned_beyond_shares());
        sweep.pass(Keep::Floor, excess);
        sweep.pass(Keep::Nothing, excess);
    }
}

/// Makes room for `bytes` more, as far as that leaves the caches their reserve.
#[inline(never)]
fn keep_to_soft_limit(bounds: Bounds, bytes: usize) -> Reclaimed {
    let (reserve, domain) = (TUNING.soft_reserve_bytes, bounds.domain_at_soft_limit(bytes));
    let beyond_reserve = |held: usize| held.checked_sub(reserve).filter(|&rest| rest > MARGIN);
    let Some(most) = beyond_reserve(quota::total()).and_then(|_| beyond_reserve(idle_bytes(domain))) else {
        return Reclaimed::default();
    };
    Sweep::new(bounds.domain, Pick::BySlab, IfBusy::Post)
        .within(domain)
        .in_order(bounds.excess_over_soft(bytes).min(most))
}

fn idle_bytes(domain: Option<Domain>) -> usize {
    let usages = registry::entries().filter(|entry| entry.is_in(domain)).map(Entry::usage);
    usages.map(|usage| usage.held.saturating_sub(usage.pinned)).sum()
}

/// Makes room for a request of `bytes` in that domain.
pub fn for_request(domain: Domain, bytes: usize, reason: Reason) -> Reclaimed {
    let bounds = Bounds::of(domain, false, None);
    let hard = || usize::try_from(pressure::limits(domain).hard).unwrap_or(usize::MAX);
    match reason {
        Reason::Owner(owner) => Sweep::new(domain, Pick::OfOwner(owner), IfBusy::Wait).in_order(bytes),
        Reason::LoweredLimit => {
            let reserve = if hard() == 0 { 0 } else { balance::hard_reserve(&TUNING, hard()) };
            let sweep = Sweep::new(domain, Pick::Coldest, IfBusy::WaitThenPost).within(bounds.domain_at_soft_limit(0));
            sweep.with_reserve(bytes, 0, reserve)
        }
        Reason::SoftLimit { is_strict: true } => {
            let mut sweep = Sweep::new(domain, Pick::BySlab, IfBusy::Post).within(bounds.domain_at_soft_limit(bytes));
            sweep.pass(Keep::Share, bytes);
            sweep.pass(Keep::Floor, bytes);
            sweep.done
        }
        Reason::SoftLimit { is_strict: false } => {
            let may_help = quota::total() > TUNING.soft_reserve_bytes && bounds.is_soft_overrun(bytes);
            if may_help && !is_beyond_help(domain, bytes) {
                return keep_to_soft_limit(bounds, bytes);
            }
            Reclaimed::default()
        }
        Reason::NoRoom | Reason::NoPage if is_beyond_help(domain, bytes) => Reclaimed::default(),
        Reason::NoRoom | Reason::NoPage => {
            let reserve = if reason == Reason::NoPage { 0 } else { balance::hard_reserve(&TUNING, hard()) };
            // If no limit is near, it is the system that refuses, and any pages help.
            let is_near = |limit: &HardLimit| limit.in_use + (bytes + MARGIN) as i64 >= limit.bytes;
            let only = pressure::hard_limit(domain).filter(is_near).and_then(|limit| limit.domain);
            Sweep::new(domain, Pick::BySlab, IfBusy::Wait).within(only).with_reserve(bytes, MARGIN, reserve)
        }
    }
}

/// Whether a hard limit would refuse the request even with no page left. It must not cost the caches their pages.
fn is_beyond_help(domain: Domain, bytes: usize) -> bool {
    let Some(limit) = pressure::hard_limit(domain) else { return false };
    let pages = quota::total() + registry::entries().map(|entry| entry.freeing.load(Relaxed)).sum::<usize>();
    (limit.in_use - (pages + MARGIN) as i64).max(0) + bytes as i64 >= limit.bytes
}
