//! Caches that follow the policy, on one thread, under a cache size or none. It takes the steps of
//! `src/pcache/fetch.rs`, with no pins and no limits.

use crate::policy::Vectors;
use crate::policy::balance::{Bounds, Entitlement, Neighbour, Recipient, Transfer, UNBOUNDED, Usage};
use crate::policy::refault::Extent;
use crate::policy::replacement::{Frame, LruState, SegmentedLru};
use crate::policy::tuning::{TICK, Tuning};
use crate::policy::working_set::WorkingSet;
use crate::trace::{Event, Trace};
use crate::util::list::{Linked, Links};
use std::cell::Cell;

const PAGE_BYTES: usize = 4096;

#[derive(Clone, Copy, Default, Debug, PartialEq)]
pub struct Costs {
    pub misses: usize,
    /// Those of the last cache alone.
    pub last_misses: usize,
    /// The misses of a cache that had lost part of its share, which stock's would have kept.
    pub refills: usize,
    /// The most pages that all caches had at once, and those that they were left with.
    pub peak: usize,
    pub left: usize,
    /// Pages that went from one cache to another, the requests for that, and the scans for a victim.
    pub moved: usize,
    pub requests: usize,
    pub scans: usize,
}

struct Page<'a> {
    key: u32,
    lru: LruState,
    links: Links<&'a Page<'a>>,
    /// A page is in its cache exactly while it is listed.
    is_listed: Cell<bool>,
    idle_since: Cell<u32>,
}

impl PartialEq for Page<'_> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl<'a> Linked for &'a Page<'a> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl<'a> Frame for &'a Page<'a> {
    fn key(self) -> u32 {
        self.key
    }

    fn is_pinned(self) -> bool {
        false
    }

    fn lru(&self) -> &LruState {
        &self.lru
    }

    fn set_listed(self, is_listed: bool) -> bool {
        self.is_listed.replace(is_listed)
    }
}

struct Cache<'a> {
    replacement: SegmentedLru<&'a Page<'a>, Vectors>,
    working_set: WorkingSet<Vectors>,
    asked: usize,
    held: usize,
    promised: usize,
    cold_since: u32,
    used_at: u32,
}

struct Pool<'a> {
    tuning: &'a Tuning,
    bounds: Bounds,
    caches: Vec<Cache<'a>>,
    /// The pages that are held, and those that are promised.
    held: usize,
    promised: usize,
    now: u32,
    costs: Costs,
}

/// `size` is in pages.
pub fn replay(trace: &Trace, tuning: &Tuning, size: Option<usize>) -> Costs {
    let pages: Vec<Page> = (trace.pages.iter())
        .map(|&(_, key)| {
            let (lru, is_listed, idle_since) = Default::default();
            Page { key, lru, links: Links::none(), is_listed, idle_since }
        })
        .collect();
    let cache = |&asked: &usize| {
        let (replacement, working_set) = (SegmentedLru::new(Vectors), WorkingSet::new(Vectors));
        Cache { replacement, working_set, asked, held: 0, promised: 0, cold_since: 0, used_at: 0 }
    };
    let bounds = Bounds { size: size.map_or(UNBOUNDED, |size| size * PAGE_BYTES), soft: UNBOUNDED, owner: UNBOUNDED };
    let caches = trace.asked.iter().map(cache).collect();
    let mut pool = Pool { tuning, bounds, caches, held: 0, promised: 0, now: 0, costs: Costs::default() };
    for &event in &trace.events {
        match event {
            Event::Fetch { page, is_changing } => pool.fetch(trace.pages[page].0, &pages[page], is_changing),
            Event::Empty { cache } => {
                pool.evict(cache, usize::MAX, 0);
                pool.caches[cache].working_set.forget();
            }
        }
    }
    assert_eq!(pool.held, pages.iter().filter(|page| page.is_listed.get()).count());
    Costs { left: pool.held, ..pool.costs }
}

impl Cache<'_> {
    fn usage(&self) -> Usage {
        Usage { page_bytes: PAGE_BYTES, held: self.held * PAGE_BYTES, pinned: 0, asked: self.asked * PAGE_BYTES }
    }

    fn coldest_since(&self, now: u32) -> u32 {
        self.replacement.oldest().map_or(now, |page| page.idle_since.get())
    }
}

impl<'a> Pool<'a> {
    fn fetch(&mut self, index: usize, page: &'a Page<'a>, is_changing: bool) {
        if page.is_listed.get() {
            self.caches[index].replacement.note_hit(page);
        } else {
            self.miss(index, page, is_changing);
        }
        page.idle_since.set(self.now);
        self.caches[index].used_at = self.now;
    }

    fn miss(&mut self, index: usize, page: &'a Page<'a>, is_changing: bool) {
        let (tuning, cache) = (self.tuning, &self.caches[index]);
        let (usage, recency) = (cache.usage(), cache.working_set.refaults.recency(page.key));
        let has_evidence = cache.working_set.refaults.is_evidence(tuning, recency);
        let entitlement = usage.entitlement(self.bounds, has_evidence);
        let has_room = cache.promised > 0 || self.excess(1) == 0;
        let may_grow = match entitlement {
            Entitlement::Nothing => false,
            Entitlement::FreeRoom => has_room,
            Entitlement::Borrow | Entitlement::Share => has_room || self.make_room(index, entitlement, has_evidence),
            Entitlement::Floor => true,
        };

        let cache = &mut self.caches[index];
        self.costs.refills += usize::from(cache.held < cache.working_set.most_held.min(cache.asked - 1));
        let victim = if may_grow { None } else { cache.replacement.replace(cache.held) };
        if victim.is_none() {
            let redeemed = cache.promised.min(1);
            (cache.held, cache.promised) = (cache.held + 1, cache.promised - redeemed);
            (self.held, self.promised) = (self.held + 1, self.promised - redeemed);
        }
        cache.replacement.admit(tuning, page, cache.held);
        page.idle_since.set(self.now);

        let (held, horizon) = (cache.held, self.bounds.horizon(usage) / PAGE_BYTES);
        let extent = Extent { held, pinned: if is_changing { held } else { 0 }, horizon };
        cache.working_set.record(tuning, page.key, recency, extent, victim.is_some());
        if cache.working_set.note_miss(tuning, self.now) {
            self.now += TICK;
            let coldest_since = cache.coldest_since(self.now);
            cache.cold_since = cache.working_set.cold_since(tuning, coldest_since, self.now);
        }
        while self.excess(0) > 0 {
            let largest = (0..self.caches.len()).max_by_key(|&other| self.caches[other].held).unwrap();
            self.costs.moved += self.evict(largest, 1, 0);
        }
        self.costs.misses += 1;
        self.costs.last_misses += usize::from(index == self.caches.len() - 1);
        self.costs.peak = self.costs.peak.max(self.held);
    }

    fn excess(&self, pages: usize) -> usize {
        (self.held + self.promised + pages).saturating_sub(self.bounds.size / PAGE_BYTES)
    }

    fn make_room(&mut self, index: usize, entitlement: Entitlement, has_evidence: bool) -> bool {
        let (tuning, bound, cache) = (self.tuning, self.bounds.size, &mut self.caches[index]);
        if !cache.working_set.may_scan() {
            return false;
        }
        let recipient = Recipient {
            usage: cache.usage(),
            entitlement,
            has_evidence,
            bound,
            reuse_age: cache.replacement.victim(cache.held).map_or(0, |(page, _)| self.now - page.idle_since.get()),
            patience: cache.working_set.patience,
            is_overrun: false,
            largest_step: 64 * PAGE_BYTES,
        };
        self.costs.scans += 1;
        let others = self.caches.iter().enumerate().filter(|&(other, _)| other != index).map(|(other, cache)| {
            let (coldest_age, patience) = (self.now - cache.cold_since, cache.working_set.patience);
            (other, Neighbour { usage: cache.usage(), coldest_age, idle_for: self.now - cache.used_at, patience })
        });
        let mut moved = 0;
        if let Some((victim, Transfer { bytes, min_age, .. })) = recipient.choose_victim(tuning, others) {
            self.costs.requests += 1;
            moved = self.evict(victim, bytes / PAGE_BYTES, min_age);
        }
        let (count, cache) = (self.caches.len(), &mut self.caches[index]);
        if moved == 0 {
            cache.working_set.back_off(tuning, count);
        }
        (cache.promised, self.promised) = (moved, self.promised + moved);
        self.costs.moved += moved;
        moved > 0
    }

    /// Returns how many pages went.
    fn evict(&mut self, index: usize, most: usize, min_age: u32) -> usize {
        let cache = &mut self.caches[index];
        let before = cache.held;
        while before - cache.held < most {
            let victim = cache.replacement.victim(cache.held).map(|(page, _)| page);
            let page = if min_age == 0 { victim } else { cache.replacement.oldest() };
            let Some(page) = page.filter(|page| self.now - page.idle_since.get() >= min_age) else { break };
            cache.replacement.remove(page);
            cache.held -= 1;
        }
        cache.replacement.fit(cache.held);
        cache.working_set.refaults.fit(cache.held);
        cache.cold_since = cache.coldest_since(self.now);
        self.held -= before - cache.held;
        self.promised -= std::mem::take(&mut cache.promised);
        before - cache.held
    }
}
