//! What both kinds of cache do at a miss, and how many pages they may pin.
//!
//! A miss grows the cache if the policy entitles it to and the room is there or can be moved to it. Otherwise it reuses
//! a page. If it has none to spare, SQLite writes one out and asks again, and then gets a page whatever the bounds.

use super::methods::Cache;
use super::policy::balance::{Bounds, Entitlement, Recipient, Usage};
use super::policy::refault::{Extent, Recency};
use super::policy::tuning::{TICK, TUNING};
use super::pool::member::Locked;
use super::pool::request::BATCH_BYTES;
use super::pool::room::CacheRoom;
use super::pool::{clock, closing, transfer};
use crate::account::owners::current;
use crate::account::owners::payer::Payer;
use crate::account::owners::table::{self, NOBODY};
use crate::alloc::{self, threads};
use crate::backends::fault;
use core::ffi::{c_int, c_void};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

/// The page that SQLite holds from the start of each transaction to its end.
pub const FIRST_PAGE: u32 = 1;

/// A `sqlite3_pcache_page *`.
pub type RawPage = NonNull<c_void>;

/// What SQLite would do if it got no page. The values are those of `xFetch`'s `create`, where 0 is no need.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// Write a dirty page out, and ask again.
    CanSpill = 1,
    /// Fail.
    Urgent = 2,
}

/// For a new cache: the owner's number of the connection that opens it, if that is known.
pub fn opening_connection() -> u16 {
    if current::connection().is_none() && !table::has_overflowed() && !table::has_untracked_connections() {
        current::let_threads_own();
    }
    current::sole_connection().map_or(NOBODY, |row| row.id())
}

/// Who pays for the next page of a cache that this connection opened.
#[inline]
pub fn payer(connection: u16) -> Option<Payer> {
    if !table::is_tracking() {
        return None;
    }
    if alloc::payer(0).is_none() {
        threads::leave_fast_paths();
        threads::make_own_row();
        current::set_in_unknown_connection(true);
    }
    Payer::for_cache_of(connection)
}

#[inline(always)]
fn room_for<C: Cache>(locked: &Locked<C>) -> CacheRoom {
    CacheRoom::of(locked.member.domain, C::IS_NATIVE, payer(locked.cache.connection()))
}

/// One miss, with the cache's usage from before it.
#[derive(Clone, Copy)]
struct Miss {
    key: u32,
    need: Need,
    room: CacheRoom,
    usage: Usage,
    has_evidence: bool,
}

/// Adds a pinned page to a cache whose pages can be read again. `None` makes SQLite spill, or fail.
#[inline(never)]
pub fn miss<C: Cache>(locked: &mut Locked<C>, key: u32, create: c_int) -> Option<RawPage> {
    debug_assert!(create != 0);
    let need = if create == Need::CanSpill as c_int { Need::CanSpill } else { Need::Urgent };
    match room_for(locked) {
        // The same code, from which the compiler drops all that concerns bounds.
        CacheRoom { domain, payer: None, bounds: Bounds::NONE } => {
            miss_in(locked, key, need, CacheRoom { domain, payer: None, bounds: Bounds::NONE })
        }
        room => miss_in(locked, key, need, room),
    }
}

#[inline(always)]
fn miss_in<C: Cache>(locked: &mut Locked<C>, key: u32, need: Need, room: CacheRoom) -> Option<RawPage> {
    let recency = locked.working_set.refaults.recency(key);
    let usage = locked.cache.usage();
    let has_evidence = locked.working_set.refaults.is_evidence(&TUNING, recency)
        && (!usage.is_full() || locked.cache.life().is_none_or(|life| closing::has_waited(life.misses)));
    let miss = Miss { key, need, room, usage, has_evidence };
    locked.register();
    if !may_pin_missed(locked, miss) {
        locked.publish();
        return None;
    }
    let faults_fired = fault::fired();
    let (page, is_reused) = match grow_or_reuse(locked, miss, faults_fired) {
        Some(found) => found,
        // A simulated failure has to reach SQLite, where its own cache would pass it on.
        None if need == Need::CanSpill || fault::fired() != faults_fired => {
            locked.publish();
            return None;
        }
        None => {
            let page = locked.while_stalled(|cache| cache.grow_urgently(key, room.payer))?;
            locked.may_exceed_bounds = true;
            (page, false)
        }
    };
    note_miss(locked, miss, recency, is_reused);
    Some(page)
}

/// Finds the page if that takes no refusal and no wait, and says whether it is in an idle page's memory.
#[inline(always)]
fn grow_or_reuse<C: Cache>(locked: &mut Locked<C>, miss: Miss, faults_fired: u64) -> Option<(RawPage, bool)> {
    let Miss { key, need, room, usage, .. } = miss;
    let has_evidence = miss.has_evidence || need == Need::CanSpill && usage.would_spill_early();
    let entitlement = usage.entitlement(room.bounds, has_evidence);
    let is_entitled = entitlement != Entitlement::Nothing;
    let is_free = locked.cache.has_spare() || is_entitled && miss.is_affordable() && miss.fits(locked);
    if is_free || is_entitled && make_room(locked, Miss { has_evidence, ..miss }, entitlement) {
        if let Some(page) = locked.cache.grow(key, need, room.payer) {
            // Others may not have given that room up yet.
            locked.may_exceed_bounds = !is_free;
            return Some((page, false));
        }
        if fault::fired() != faults_fired {
            return None;
        }
        // The room was not there after all, so the next miss has to make some.
        locked.give_up_promise();
    }
    if let Some(page) = locked.cache.reuse(key, need, room.payer) {
        return Some((page, true));
    }
    if need == Need::CanSpill && usage.is_owed_room(locked.working_set.most_held) && miss.is_affordable() {
        let page = locked.cache.grow(key, need, room.payer)?;
        locked.may_exceed_bounds = true;
        return Some((page, false));
    }
    None
}

impl Miss {
    /// Whether its payer's limit has room for one more page.
    #[inline(always)]
    fn is_affordable(self) -> bool {
        self.room.fits_owner(self.usage.page_bytes)
    }

    /// Whether the size and the soft limit have room for one more page, or the cache has been promised that.
    #[inline(always)]
    fn fits<C: Cache>(self, locked: &Locked<C>) -> bool {
        let bytes = self.usage.page_bytes;
        self.room.excess_over_size(bytes) == 0 && self.room.fits_soft(bytes)
            || locked.entry().is_some_and(|entry| entry.quota.promised() >= bytes)
    }
}

/// For a cache that some bound has no room for. Returns whether it may grow after all.
#[inline(never)]
fn make_room<C: Cache>(locked: &mut Locked<C>, miss: Miss, entitlement: Entitlement) -> bool {
    let Miss { room, usage, has_evidence, .. } = miss;
    let Some(entry) = locked.entry().filter(|_| entitlement != Entitlement::FreeRoom) else { return false };
    let is_floor = entitlement == Entitlement::Floor;
    // Most temporary tables never outgrow the floor, and are not worth a request while the bounds are hardly passed.
    if is_floor && room.excess() < BATCH_BYTES && miss.is_affordable() {
        return true;
    }
    if !locked.working_set.may_scan() {
        return is_floor && miss.is_affordable();
    }
    let mut recipient = Recipient {
        usage,
        entitlement: if is_floor { Entitlement::Share } else { entitlement },
        has_evidence,
        bound: room.bounds.tightest(),
        reuse_age: locked.cache.reuse_age(),
        patience: locked.working_set.patience,
        is_overrun: false,
        largest_step: BATCH_BYTES,
    };
    let mut may_grow = miss.is_affordable() || transfer::within_owner(entry, recipient, room) && miss.is_affordable();
    if may_grow && !miss.fits(locked) {
        recipient.bound = room.bounds.size.min(room.bounds.soft);
        recipient.is_overrun = room.is_soft_overrun(0);
        may_grow = transfer::within_pool(entry, recipient, room) && miss.fits(locked);
    }
    if !may_grow {
        locked.working_set.back_off(&TUNING, transfer::scan_length());
    }
    may_grow || is_floor && miss.is_affordable()
}

#[inline(always)]
fn note_miss<C: Cache>(locked: &mut Locked<C>, miss: Miss, recency: Recency, is_reused: bool) {
    let (usage, bounds) = (locked.cache.usage(), miss.room.bounds);
    let [held, pinned, horizon] =
        [usage.held, usage.pinned, bounds.horizon(usage)].map(|bytes| bytes / usage.page_bytes);
    locked.working_set.record(&TUNING, miss.key, recency, Extent { held, pinned, horizon }, is_reused);
    // While there is room to lend, a refault is the price of the evidence, which no larger size would save.
    let is_evidence_for_free_room =
        || bounds.lends() && locked.working_set.refaults.is_within(horizon, recency) && miss.fits(locked);
    let is_reread = recency != Recency::Never && !is_evidence_for_free_room();
    locked.cache.count_miss(is_reread);

    let Some(entry) = locked.entry() else { return };
    entry.publish(usage);
    entry.note_owner(miss.room.payer_id());
    let now = clock::now();
    entry.used_at.store(now, Relaxed);
    if locked.working_set.note_miss(&TUNING, now) {
        clock::advance(TICK);
        entry.cold_since.store(locked.working_set.cold_since(&TUNING, locked.cache.cold_since(), now), Relaxed);
    }
    entry.patience.store(locked.working_set.patience, Relaxed);
}

/// Whether a miss may pin one more page. It spills where stock would, unless it is evidence and gets a loan.
#[inline(always)]
fn may_pin_missed<C: Cache>(locked: &mut Locked<C>, miss: Miss) -> bool {
    let Miss { need, room, usage, .. } = miss;
    let pinnable = room.bounds.pinnable(usage.asked);
    if !C::IS_NATIVE {
        locked.cache.limit_pins(pinnable);
        return true;
    }
    let has_few_pins = usage.pinned < pinnable / 2;
    let may_borrow = miss.has_evidence && room.bounds.lends() && need == Need::CanSpill;
    if (has_few_pins || !may_borrow) && locked.entry().is_none_or(|entry| entry.quota.pin_loan() == 0) {
        locked.cache.limit_pins(usage.pins_by_hits(pinnable, 0));
        return has_few_pins || need == Need::Urgent || usage.pins_to_borrow(pinnable) == 0;
    }
    let loan = fit_pin_loan(locked, room, may_borrow);
    need == Need::Urgent || usage.pins_to_borrow(pinnable) <= if may_borrow { loan } else { 0 }
}

/// Whether a hit may pin an idle page beyond the cache's limit for that. Borrowed pages that are changed in place
/// would otherwise all become memory that can't be called back. The page was last used `age` misses ago.
pub fn may_pin_idle<C: Cache>(locked: &mut Locked<C>, can_spill: bool, age: u32) -> bool {
    let (room, usage) = (room_for(locked), locked.cache.usage());
    let loan = fit_pin_loan(locked, room, can_spill);
    locked.publish();
    !can_spill || usage.may_pin_hit(room.bounds.pinnable(usage.asked), loan, age)
}

/// Lowers the pin loan to what one more page needs, or tries to raise it to that, and returns it.
fn fit_pin_loan<C: Cache>(locked: &mut Locked<C>, room: CacheRoom, may_borrow: bool) -> usize {
    let usage = locked.cache.usage();
    let pinnable = room.bounds.pinnable(usage.asked);
    let needed = usage.pins_to_borrow(pinnable);
    let loan = locked.entry().map_or(0, |entry| {
        let in_steps = needed.next_multiple_of(BATCH_BYTES);
        if may_borrow && needed > entry.quota.pin_loan() {
            entry.quota.try_raise_pin_loan(in_steps, room);
        }
        entry.quota.lower_pin_loan(in_steps);
        entry.quota.pin_loan()
    });
    locked.cache.limit_pins(usage.pins_by_hits(pinnable, loan));
    loan
}

/// The pages that the transaction had pinned are idle now, and may be beyond a bound.
#[inline]
pub fn end_transaction<C: Cache>(locked: &mut Locked<C>) {
    locked.cache.note_unpins();
    if let Some(entry) = locked.entry() {
        locked.publish();
        entry.used_at.store(clock::now(), Relaxed);
        if entry.quota.pin_loan() > 0 {
            fit_pin_loan(locked, room_for(locked), false);
        }
    }
    locked.cache.publish_lookups();
    locked.may_exceed_bounds = true;
}
