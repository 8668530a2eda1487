//! An entry for each cache that has pages to evict, by which reclaimers find it. Nothing here takes a lock.
//!
//! Entries are never freed, so any thread may read the hints in any of them at any time.

use super::claim::Claim;
use super::member::Member;
use super::quota::Quota;
use super::{POOL, clock};
use crate::account::ledger::Domain;
use crate::account::owners::table::NOBODY;
use crate::os::cell::EnumCell;
use crate::pcache::policy::balance::{Neighbour, Usage};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU16, AtomicU32, AtomicUsize};

/// All zeros is a vacant entry.
#[repr(align(64))]
pub struct Entry {
    pub claim: Claim,
    /// Valid for whoever has the claim.
    pub member: AtomicPtr<Member>,
    domain: EnumCell<Domain>,
    pub quota: Quota,
    /// The bytes that have been evicted from it, and are not yet freed.
    pub freeing: AtomicUsize,
    /// Hints, which whoever is in the cache publishes: the rest of its [`Usage`], its patience, and the times at which
    /// it was last used, and since which its coldest page may have been idle.
    page_bytes: AtomicUsize,
    pinned: AtomicUsize,
    asked: AtomicUsize,
    pub patience: AtomicU32,
    pub used_at: AtomicU32,
    pub cold_since: AtomicU32,
    /// Hints too: who paid for its newest page, and whether anyone else has paid for one.
    owner: AtomicU16,
    has_several_owners: AtomicBool,
    /// See [`note_emptying`](Self::note_emptying).
    pub is_emptying: AtomicBool,
    /// Its own place, and that of the next vacant entry. Places count from 1.
    place: AtomicU32,
    next_vacant: AtomicU32,
}

impl Entry {
    /// For a vacant one that the caller has taken.
    pub fn occupy(&self, member: *mut Member, domain: Domain) {
        let now = clock::now();
        self.domain.set(domain);
        self.member.store(member, Relaxed);
        self.owner.store(NOBODY, Relaxed);
        self.has_several_owners.store(false, Relaxed);
        self.patience.store(0, Relaxed);
        self.used_at.store(now, Relaxed);
        self.cold_since.store(now, Relaxed);
        self.claim.occupy();
    }

    /// For whoever is in the cache.
    #[inline]
    pub fn publish(&self, usage: Usage) {
        self.page_bytes.store(usage.page_bytes, Relaxed);
        self.pinned.store(usage.pinned, Relaxed);
        self.asked.store(usage.asked, Relaxed);
        self.quota.set_held(usage.held);
        self.is_emptying.store(false, Relaxed);
    }

    /// For the user of a cache that frees its pages one by one: until it next publishes, they are on their way out.
    pub fn note_emptying(&self) {
        self.pinned.store(0, Relaxed);
        self.is_emptying.store(true, Relaxed);
    }

    /// Room that it has been promised counts as held.
    pub fn usage(&self) -> Usage {
        let [page_bytes, pinned, asked] = [&self.page_bytes, &self.pinned, &self.asked].map(|hint| hint.load(Relaxed));
        Usage { page_bytes: page_bytes.max(1), held: self.quota.bytes(), pinned, asked }
    }

    pub fn as_neighbour(&self, now: u32) -> Neighbour {
        let coldest_age = clock::between(self.cold_since.load(Relaxed), now);
        let idle_for = clock::between(self.used_at.load(Relaxed), now);
        Neighbour { usage: self.usage(), coldest_age, idle_for, patience: self.patience.load(Relaxed) }
    }

    /// For the cache's user: notes who has paid for its newest page.
    pub fn note_owner(&self, owner: u16) {
        let before = self.owner.load(Relaxed);
        if owner != NOBODY && owner != before {
            self.owner.store(owner, Relaxed);
            self.has_several_owners.store(before != NOBODY, Relaxed);
        }
    }

    pub fn may_have_pages_of(&self, owner: u16) -> bool {
        self.owner.load(Relaxed) == owner || self.has_several_owners.load(Relaxed)
    }

    /// With no domain named, any will do.
    pub fn is_in(&self, domain: Option<Domain>) -> bool {
        domain.is_none_or(|domain| domain == self.domain.get())
    }

    pub fn sole_owner(&self) -> u16 {
        if self.has_several_owners.load(Relaxed) { NOBODY } else { self.owner.load(Relaxed) }
    }

    pub fn index(&self) -> usize {
        self.place.load(Relaxed) as usize - 1
    }
}

/// The entries that are occupied.
pub fn entries() -> impl Iterator<Item = &'static Entry> {
    POOL.entries.iter().filter(|entry| entry.claim.is_occupied())
}

/// A vacant entry that is the caller's alone. `None` if the OS has no memory for more.
pub fn take() -> Option<&'static Entry> {
    let first = |head: u64| POOL.entries.get((head as u32 as usize).checked_sub(1)?);
    let without_first = |head: u64| Some(with_place(head, first(head)?.next_vacant.load(Relaxed)));
    if let Ok(head) = POOL.vacant.fetch_update(Acquire, Acquire, without_first) {
        return first(head);
    }
    // SAFETY: all zeros is a vacant entry, and this is the only push.
    let (index, new) = unsafe { POOL.entries.push_zeroed() }?;
    new.place.store(index as u32 + 1, Relaxed);
    Some(new)
}

/// For whoever frees the entry's cache.
pub fn give(entry: &Entry) {
    debug_assert!(!entry.claim.is_occupied() && entry.quota.bytes() == 0 && entry.quota.pin_loan() == 0);
    // The stand-in for targets without 64-bit atomics has no `update` or `try_update`.
    let _ = POOL.vacant.fetch_update(Release, Relaxed, |head| {
        entry.next_vacant.store(head as u32, Relaxed);
        Some(with_place(head, entry.place.load(Relaxed)))
    });
}

fn with_place(head: u64, place: u32) -> u64 {
    (head >> 32).wrapping_add(1) << 32 | u64::from(place)
}
