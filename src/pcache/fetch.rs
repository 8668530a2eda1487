//! What both kinds of cache do at a miss, when they are emptied, and when a transaction ends.
//!
//! A miss grows the cache if the policy entitles it to and the room is there or can be moved to it. Otherwise it reuses
//! a page. If it has none to spare, SQLite writes one out and asks again, and then gets a page whatever the bounds.

use super::ownership;
use super::policy::balance::{Entitlement, Recipient, Usage};
use super::policy::refault::{Extent, Seen};
use super::policy::tuning::TUNING;
use super::pool::bounds::Bounds;
use super::pool::member::{Evict, Inside};
use super::pool::registry::{self, Entry};
use super::pool::request::BATCH_BYTES;
use super::pool::{clock, transfer};
use crate::account::owners::payer::Payer;
use crate::backends::fault;
use core::ffi::c_int;
use core::sync::atomic::Ordering::Relaxed;

/// The page that SQLite holds from the start of each transaction to its end.
pub const FIRST_PAGE: u32 = 1;

/// What SQLite would do if it got no page.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// Write a dirty page out, and ask again.
    CanSpill = 1,
    /// Fail.
    Urgent = 2,
}

impl Need {
    /// From `xFetch`'s flag. `None` if SQLite only wants to know whether the page is there.
    #[inline(always)]
    pub fn of(create: c_int) -> Option<Self> {
        match create {
            0 => None,
            1 => Some(Self::CanSpill),
            _ => Some(Self::Urgent),
        }
    }
}

/// A cache whose pages can be read again.
pub trait Pages: Evict {
    type Page: Copy;

    /// The number of the connection that opened it.
    fn home(&self) -> u16;
    /// Has it spill before it pins more bytes than this.
    fn limit_pins(&mut self, bytes: usize);
    /// Whether it holds a page's memory that it has not put to use.
    fn has_spare(&self) -> bool;
    /// Adds a pinned page in new memory, or in a spare. It is an optional request.
    fn grow(&mut self, key: u32, need: Need, payer: Option<Payer>) -> Option<Self::Page>;
    /// The same in the memory of an idle page. `None` if it has none, or so few that it should spill.
    fn reuse(&mut self, key: u32, need: Need, payer: Option<Payer>) -> Option<Self::Page>;
    /// As `reuse`, for a cache that can't go on without the page, and so may reclaim and wait. It keeps any new memory only while that is pinned.
    fn overflow(&mut self, key: u32, payer: Option<Payer>) -> Option<Self::Page>;
    /// For how long the page that it would reuse has been idle.
    fn victim_age(&mut self) -> u32;
    /// Counts a miss, and whether more memory would have saved it.
    fn count_miss(&mut self, is_reread: bool);
}

/// One miss, as the policy sees it.
#[derive(Clone, Copy)]
struct Miss {
    key: u32,
    need: Need,
    payer: Option<Payer>,
    entry: Option<&'static Entry>,
    bounds: Bounds,
    usage: Usage,
    has_evidence: bool,
}

/// The page that a miss got.
pub struct Fetched<P> {
    pub page: P,
    pub source: Source,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    FreeRoom,
    IdlePage,
    /// Room that others may not have given up yet. `reclaim::keep_to_bounds` has to follow, outside the cache.
    Overdraft,
}

#[inline(always)]
pub fn miss<C: Pages>(inside: &mut Inside<'_, C>, key: u32, need: Need) -> Option<Fetched<C::Page>> {
    let payer = ownership::payer(inside.cache.home());
    let seen = inside.demand.refaults.seen(key);
    let usage = inside.cache.usage();
    let miss = Miss {
        key,
        need,
        payer,
        entry: inside.entry_or_new(),
        bounds: Bounds::of(inside.domain(), C::IS_NATIVE, payer),
        usage,
        has_evidence: inside.demand.refaults.is_evidence(&TUNING, seen),
    };
    if !may_pin_missed(inside.cache, miss) {
        inside.publish();
        return None;
    }
    let faults_fired = fault::fired();
    let found = grow_or_reuse(inside, miss, faults_fired);
    let fetched = match found {
        Some(fetched) => fetched,
        // A simulated failure has to reach SQLite, where its own cache would pass it on.
        None if need == Need::CanSpill || fault::fired() != faults_fired => {
            inside.publish();
            return None;
        }
        None => {
            let overflow = |cache: &mut C| cache.overflow(key, payer);
            Fetched { page: inside.while_stuck(overflow)?, source: Source::Overdraft }
        }
    };
    note_miss(inside, miss, seen, fetched.source);
    Some(fetched)
}

/// Finds the page if that takes no refusal and no wait.
#[inline(always)]
fn grow_or_reuse<C: Pages>(inside: &mut Inside<'_, C>, miss: Miss, faults_fired: u64) -> Option<Fetched<C::Page>> {
    let Miss { key, need, payer, usage, .. } = miss;
    let miss = Miss { has_evidence: miss.has_evidence || need == Need::CanSpill && usage.would_spill_early(), ..miss };
    let entitlement = usage.entitlement(&TUNING, *miss.bounds, miss.has_evidence);
    let is_affordable = || ownership::has_room(payer, usage.page_bytes);
    let is_free = inside.cache.has_spare() || entitlement != Entitlement::Nothing && is_affordable() && miss.has_room();
    if is_free || entitlement != Entitlement::Nothing && make_room(inside, miss, entitlement) {
        let page = inside.cache.grow(key, need, payer);
        if page.is_some() || fault::fired() != faults_fired {
            return Some(Fetched { page: page?, source: if is_free { Source::FreeRoom } else { Source::Overdraft } });
        }
        // The room was not there after all, so the next miss has to make some.
        miss.entry.into_iter().for_each(|entry| entry.quota.set_promised(0));
    }
    if let Some(page) = inside.cache.reuse(key, need, payer) {
        return Some(Fetched { page, source: Source::IdlePage });
    }
    if need == Need::CanSpill && usage.is_owed_room(&TUNING, inside.demand.most_held) && is_affordable() {
        return Some(Fetched { page: inside.cache.grow(key, need, payer)?, source: Source::Overdraft });
    }
    None
}

impl Miss {
    /// Whether the size and the soft limit have room for one more page.
    #[inline(always)]
    fn has_room(self) -> bool {
        let bytes = self.usage.page_bytes;
        self.bounds.excess_over_size(bytes) == 0 && self.bounds.has_room_under_soft(bytes)
            || self.entry.is_some_and(|entry| entry.quota.promised() >= bytes)
    }
}

/// For a cache that some bound has no room for. Returns whether it may grow after all.
#[inline(never)]
fn make_room<C: Pages>(inside: &mut Inside<'_, C>, miss: Miss, entitlement: Entitlement) -> bool {
    let Miss { payer, bounds, usage, has_evidence, .. } = miss;
    let Some(entry) = miss.entry.filter(|_| entitlement != Entitlement::FreeRoom) else { return false };
    let is_affordable = || ownership::has_room(payer, usage.page_bytes);
    let is_floor = entitlement == Entitlement::Floor;
    // Most temporary tables never outgrow the floor, and are not worth a visit while the bounds are hardly passed.
    if is_floor && bounds.excess() < BATCH_BYTES && is_affordable() {
        return true;
    }
    if !inside.demand.may_scan() {
        return is_floor && is_affordable();
    }
    let mut recipient = Recipient {
        usage,
        entitlement: if is_floor { Entitlement::Share } else { entitlement },
        has_evidence,
        bound: bounds.tightest(),
        victim_age: inside.cache.victim_age(),
        patience: inside.demand.patience(),
        is_overrun: false,
        largest_step: BATCH_BYTES,
    };
    let mut may_grow = is_affordable()
        || payer.is_some_and(|payer| transfer::within_owner(entry, recipient, payer)) && is_affordable();
    if may_grow && !miss.has_room() {
        recipient.bound = bounds.size.min(bounds.soft);
        recipient.is_overrun = bounds.is_soft_overrun(0);
        may_grow = transfer::within_pool(entry, recipient, bounds) && miss.has_room();
    }
    if !may_grow {
        inside.demand.back_off(&TUNING, registry::len().min(transfer::WINDOW));
    }
    may_grow || is_floor && is_affordable()
}

#[inline(always)]
fn note_miss<C: Pages>(inside: &mut Inside<'_, C>, miss: Miss, seen: Seen, source: Source) {
    let (usage, demand) = (inside.cache.usage(), &mut *inside.demand);
    let [held, pinned, horizon] =
        [usage.held, usage.pinned, miss.bounds.horizon(usage)].map(|bytes| bytes / usage.page_bytes);
    let (extent, is_reused) = (Extent { held, pinned, horizon }, source == Source::IdlePage);
    demand.record(&TUNING, miss.key, seen, extent, is_reused);
    // While there is room to lend, a refault is the price of the evidence, which no larger size would save.
    let is_evidence_for_free_room = || seen == Seen::Lately && miss.bounds.lends() && miss.has_room();
    inside.cache.count_miss(seen != Seen::Never && !is_evidence_for_free_room());

    let Some(entry) = miss.entry else { return };
    entry.publish(usage);
    entry.note_owner(miss.payer.map_or(0, |payer| payer.row.id()));
    let now = clock::now();
    entry.used_at.store(now, Relaxed);
    if demand.note_miss(&TUNING, now) {
        clock::advance(TUNING.tick);
        entry.cold_since.store(demand.cold_since(&TUNING, inside.cache.cold_since(), now), Relaxed);
    }
    entry.patience.store(demand.patience(), Relaxed);
}

/// Whether a miss may pin one more page. It spills where stock would, unless it is evidence and gets a loan.
#[inline(always)]
fn may_pin_missed<C: Pages>(cache: &mut C, miss: Miss) -> bool {
    let Miss { usage, bounds, .. } = miss;
    let pinnable = bounds.pinnable(&TUNING, usage.asked);
    if !C::IS_NATIVE {
        cache.limit_pins(pinnable);
        return true;
    }
    if usage.pinned < pinnable / 2 && miss.entry.is_none_or(|entry| entry.quota.pin_loan() == 0) {
        cache.limit_pins(usage.pins_by_hits(pinnable, 0));
        return true;
    }
    let may_borrow = miss.has_evidence && bounds.lends() && miss.need == Need::CanSpill;
    let loan = fit_pin_loan(cache, miss.entry, bounds, miss.payer, may_borrow);
    miss.need == Need::Urgent || usage.pins_to_borrow(pinnable) <= if may_borrow { loan } else { 0 }
}

/// Whether a hit may pin an idle page beyond the cache's limit for that. Borrowed pages that are changed in place
/// would otherwise all become memory that can't be called back. The page was last used `age` misses ago.
pub fn may_pin_idle<C: Pages>(inside: &mut Inside<'_, C>, need: Option<Need>, age: u32) -> bool {
    let (payer, entry, usage) = (ownership::payer(inside.cache.home()), inside.entry(), inside.cache.usage());
    let (bounds, can_spill) = (Bounds::of(inside.domain(), C::IS_NATIVE, payer), need == Some(Need::CanSpill));
    let loan = fit_pin_loan(inside.cache, entry, bounds, payer, can_spill);
    inside.publish();
    !can_spill || usage.may_pin_hit(bounds.pinnable(&TUNING, usage.asked), loan, age)
}

/// Lowers the pin loan to what one more page needs, or tries to raise it to that, and returns it.
fn fit_pin_loan<C: Pages>(
    cache: &mut C,
    entry: Option<&Entry>,
    bounds: Bounds,
    payer: Option<Payer>,
    may_borrow: bool,
) -> usize {
    let usage = cache.usage();
    let pinnable = bounds.pinnable(&TUNING, usage.asked);
    let needed = usage.pins_to_borrow(pinnable);
    let loan = entry.map_or(0, |entry| {
        let in_steps = needed.next_multiple_of(BATCH_BYTES);
        if may_borrow && needed > entry.quota.pin_loan() {
            let most_of_payer = payer.map_or(0, |payer| bounds.most_pin_loans_of_owner(&TUNING, payer.reserve()));
            entry.quota.try_raise_pin_loan(in_steps, bounds.most_pin_loans(&TUNING), payer, most_of_payer);
        }
        entry.quota.lower_pin_loan(in_steps);
        entry.quota.pin_loan()
    });
    cache.limit_pins(usage.pins_by_hits(pinnable, loan));
    loan
}

/// At the end of a transaction. `reclaim::keep_to_bounds` has to follow, outside the cache.
#[inline]
pub fn check_in<C: Pages>(inside: &mut Inside<'_, C>) {
    let Some(entry) = inside.entry() else { return };
    inside.publish();
    entry.used_at.store(clock::now(), Relaxed);
    if entry.quota.pin_loan() > 0 {
        let payer = ownership::payer(inside.cache.home());
        fit_pin_loan(inside.cache, Some(entry), Bounds::of(inside.domain(), C::IS_NATIVE, payer), payer, false);
    }
}

/// After SQLite has truncated a cache to the pages below this number, or shrunk it to none.
pub fn note_truncated<C: Pages>(inside: &mut Inside<'_, C>, first_dropped: u32) {
    if first_dropped <= FIRST_PAGE + 1 {
        inside.demand.forget();
    }
    inside.publish();
}
