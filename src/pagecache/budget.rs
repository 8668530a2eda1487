//! The one budget: every cache that holds pages it could drop, and the taking of those pages.
//!
//! Time is counted in epochs, which pass as caches grow. Each member shows an epoch that none of its idle
//! pages is older than. A taker looks at a few members, and takes from the coldest first, so what it costs
//! does not depend on how many there are. Only before a refusal does it go round them all.

use super::gate::{Gate, Inside};
use super::list::{Linked, Links, List};
use crate::allocator::pressure::{self, MARGIN};
use crate::os::lock::{ForkLock, Lock};
use crate::os::sync::AtomicU64;
use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

/// The members that a taker compares at a time.
const SAMPLE: usize = 16;
/// How long a taker waits for a cache's owner to leave it: about two seconds.
const PATIENCE: u32 = 20_000;
/// A cache that found nothing colder than itself reuses this many of its own pages before it looks again.
const MISSES_BETWEEN_LOOKS: u8 = 16;

/// Apart from other variables, since every unpin reads it.
#[repr(align(64))]
struct Epoch(AtomicU32);

static EPOCH: Epoch = Epoch(AtomicU32::new(0));
static PAGES_TAKEN: AtomicU64 = AtomicU64::new(0);
static MEMBERS: Lock<List<Listed>> = Lock::new(List::EMPTY);

pub fn fork_lock() -> &'static dyn ForkLock {
    &MEMBERS
}

#[inline(always)]
pub fn epoch() -> u32 {
    EPOCH.0.load(Relaxed)
}

pub fn next_epoch() {
    EPOCH.0.fetch_add(1, Relaxed);
}

/// The epochs since that one.
pub fn age(epoch_then: u32) -> u32 {
    epoch().wrapping_sub(epoch_then)
}

pub fn pages_taken() -> u64 {
    PAGES_TAKEN.load(Relaxed)
}

/// What a taker asks of a cache.
#[derive(Clone, Copy)]
pub struct Demand {
    pub bytes: usize,
    /// Whether to round that up to whole pages, or down.
    pub rounds_up: bool,
    /// Only pages that have been idle for at least this many epochs.
    pub min_age: u32,
}

impl Demand {
    pub fn pages(self, page_bytes: usize) -> usize {
        if self.rounds_up { self.bytes.div_ceil(page_bytes) } else { self.bytes / page_bytes }
    }
}

/// What it got.
pub struct Shed {
    pub bytes: usize,
    pub pages: usize,
    /// No idle page that is left is older. `None` if the cache has no page at all.
    pub cold_since: Option<u32>,
}

/// Drops idle pages of the cache that starts with this member. The caller has seized its gate.
pub type ShedFn = unsafe fn(NonNull<Member>, Demand) -> Shed;

/// The part of a cache that other threads reach.
pub struct Member {
    gate: Gate,
    /// Changed only under the list's lock. A taker clears it only with the gate seized.
    is_listed: AtomicBool,
    /// The owner's.
    misses_until_look: Cell<u8>,
    /// The rest is guarded by the list's lock.
    was_stuck: Cell<bool>,
    cold_since: Cell<u32>,
    links: Links<Listed>,
    shed: ShedFn,
}

/// A member that is in the list, or about to be. It has the right to the whole cache.
#[derive(Clone, Copy, PartialEq)]
struct Listed(NonNull<Member>);

// SAFETY: other threads reach a listed cache only under the list's lock, and as its gate allows.
unsafe impl Send for Listed {}

impl Listed {
    fn member(&self) -> &Member {
        // SAFETY: a cache leaves the list before it is freed.
        unsafe { self.0.as_ref() }
    }
}

impl Linked for Listed {
    fn links(&self) -> &Links<Self> {
        &self.member().links
    }
}

impl Member {
    pub fn new(shed: ShedFn) -> Self {
        Self {
            gate: Gate::new(),
            is_listed: AtomicBool::new(false),
            misses_until_look: Cell::new(0),
            was_stuck: Cell::new(false),
            cold_since: Cell::new(0),
            links: Links::none(),
            shed,
        }
    }

    /// For the owner. While inside, it may allocate only through [`pressure::persist_between`], and may
    /// call none of the functions below: a taker holds the list's lock while it waits for the owner.
    #[inline(always)]
    pub fn enter(&self) -> Inside<'_> {
        self.gate.enter()
    }

    #[inline(always)]
    pub fn try_enter(&self) -> Option<Inside<'_>> {
        self.gate.try_enter()
    }

    /// For an owner that needs a page at the soft limit: takes `excess` and a little more from caches
    /// that are colder than its own coldest page. Returns the bytes taken.
    pub fn take_from_colder(&self, excess: usize, own_age: Option<u32>) -> usize {
        if let (Some(left), Some(_)) = (self.misses_until_look.get().checked_sub(1), own_age) {
            self.misses_until_look.set(left);
            return 0;
        }
        next_epoch();
        // Its own page just aged by one too.
        let demand =
            Demand { bytes: excess + MARGIN, rounds_up: true, min_age: own_age.map_or(0, |age| age.saturating_add(2)) };
        let taken = take(demand, Some(self), SAMPLE);
        self.misses_until_look.set(if taken == 0 { MISSES_BETWEEN_LOOKS } else { 0 });
        taken
    }
}

/// For the owner, once it has added a page: lets takers find the cache.
///
/// # Safety
/// `member` starts a live cache, which calls [`leave`] before it is freed.
#[inline]
pub unsafe fn join(member: NonNull<Member>) {
    let listed = Listed(member);
    if !listed.member().is_listed.load(Relaxed) {
        let mut members = MEMBERS.lock();
        listed.member().cold_since.set(epoch());
        listed.member().is_listed.store(true, Relaxed);
        members.push_last(listed);
        next_epoch();
    }
}

/// For the owner: no taker comes to the cache after this.
///
/// # Safety
/// `member` starts a live cache.
pub unsafe fn leave(member: NonNull<Member>) {
    let listed = Listed(member);
    // Inside, so that a taker which has just unlisted it is done with it.
    let is_listed = (listed.member().enter(), listed.member().is_listed.load(Relaxed)).1;
    if is_listed {
        let mut members = MEMBERS.lock();
        if listed.member().is_listed.swap(false, Relaxed) {
            members.remove(listed);
        }
    }
}

/// In the child of a fork: no taker is to wait for an owner that stayed behind.
pub fn give_up_on_absent_owners() {
    let members = MEMBERS.lock();
    members
        .iter()
        .filter(|listed| listed.member().gate.is_busy())
        .for_each(|listed| listed.member().was_stuck.set(true));
}

/// Drops idle pages until that frees `bytes`, from any thread, and returns how many bytes it was.
pub fn release_at_least(bytes: usize) -> usize {
    take(Demand { bytes, rounds_up: true, min_age: 0 }, None, usize::MAX)
}

/// The same, but it stops before it would free more.
pub fn release_at_most(bytes: usize) -> usize {
    take(Demand { bytes, rounds_up: false, min_age: 0 }, None, usize::MAX)
}

/// Looks at up to `most` members. Those that have nothing more to give go to the end of the list.
fn take(demand: Demand, except: Option<&Member>, most: usize) -> usize {
    let mut members = MEMBERS.lock();
    let (mut unseen, mut taken) = (members.len().min(most), 0);
    while unseen > 0 && demand.bytes > 0 {
        let mut sample = [None; SAMPLE];
        members.iter().take(unseen).zip(&mut sample).for_each(|(listed, place)| *place = Some(listed));
        let age_of = |place: &&mut Option<Listed>| place.map(|listed| age(listed.member().cold_since.get()));
        while let Some(listed) = sample.iter_mut().max_by_key(age_of).and_then(Option::take) {
            let is_candidate = age(listed.member().cold_since.get()) >= demand.min_age
                && except.is_none_or(|own| !core::ptr::eq(own, listed.member()));
            members.remove(listed);
            let mut stays = true;
            if is_candidate {
                let bytes;
                (bytes, stays) = take_from(listed, Demand { bytes: demand.bytes - taken, ..demand });
                taken += bytes;
            }
            // A cache that gave all that was asked may have more, and stays in the sample.
            let is_done = taken >= demand.bytes;
            match (stays, is_done) {
                (true, true) => members.push_first(listed),
                (true, false) => members.push_last(listed),
                (false, _) => {}
            }
            if is_done {
                return taken;
            }
            unseen -= 1;
        }
    }
    taken
}

/// Returns the bytes taken, and whether the member stays listed. If not, it may be freed at any moment.
fn take_from(listed: Listed, demand: Demand) -> (usize, bool) {
    let member = listed.member();
    let seized = member.gate.seize(if member.was_stuck.get() { 0 } else { PATIENCE });
    member.was_stuck.set(seized.is_none());
    if seized.is_none() {
        return (0, true);
    }
    // SAFETY: the gate is seized.
    let shed = pressure::persist_between(|| Some(unsafe { (member.shed)(listed.0, demand) }));
    let Some(Shed { bytes, pages, cold_since }) = shed else { return (0, true) };
    PAGES_TAKEN.fetch_add(pages as u64, Relaxed);
    member.cold_since.set(cold_since.unwrap_or(0));
    member.is_listed.store(cold_since.is_some(), Relaxed);
    (bytes, cold_since.is_some())
}
