//! How our cache meets a request for pages.

use super::cache::NativeCache;
use super::page::Page;
use super::store::FreedPages;
use super::table::PageTable;
use crate::account::ledger::Domain;
use crate::alloc::AllocFlags;
use crate::pcache::policy::balance::Usage;
use crate::pcache::policy::replacement::Frame;
use crate::pcache::pool::clock;
use crate::pcache::pool::member::Evict;
use crate::pcache::pool::request::{Request, WhichPages};

/// How much of the table one batch searches for an owner's pages.
const BUCKETS_AT_ONCE: usize = 512;

#[derive(Default)]
pub struct Progress {
    freed: FreedPages,
    buckets_searched: usize,
    /// The cache would like a smaller table, for this many pages; and the one that was made for it.
    wants_table: Option<usize>,
    table: Option<PageTable>,
}

impl Evict for NativeCache {
    const IS_NATIVE: bool = true;
    type Progress = Progress;

    fn is_evictable(&self) -> bool {
        self.is_purgeable
    }

    #[inline(always)]
    fn usage(&self) -> Usage {
        let page_bytes = self.store.cost.bytes;
        let (held, pinned) = (self.store.bytes(), self.pinned * page_bytes);
        Usage { page_bytes, held, pinned, asked: self.asked.saturating_mul(page_bytes) }
    }

    fn cold_since(&self) -> u32 {
        let oldest = self.lru.oldest().filter(|page| !page.is_pinned());
        oldest.map_or_else(clock::now, |page| page.idle_since.get())
    }

    fn evict(&mut self, request: Request, progress: &mut Progress) -> bool {
        let before = self.store.pages;
        let goal = before - request.batch_pages(self.usage());
        let is_finished = goal == before || self.evict_down_to(goal, request, progress);
        let is_met = (before - self.store.pages) * self.store.cost.bytes >= request.bytes;
        // Purging waits for the last batch, since until then more slabs may come free whole.
        let has_more = !is_finished && !is_met || self.store.purge_some();
        progress.freed = self.store.take_freed();
        self.fit();
        match progress.table.take() {
            Some(table) => self.table.move_to(table),
            None if !has_more && self.table.is_too_large() => progress.wants_table = Some(self.table.len),
            None => {}
        }
        has_more
    }

    fn finish_batch(progress: &mut Progress, domain: Domain) -> bool {
        core::mem::take(&mut progress.freed).release(domain);
        let make = |pages: usize| PageTable::new(pages, AllocFlags::optional(domain));
        progress.table = progress.wants_table.take().and_then(make);
        progress.table.is_some()
    }
}

impl NativeCache {
    /// Returns true if there is no point in going on.
    fn evict_down_to(&mut self, goal: usize, request: Request, progress: &mut Progress) -> bool {
        self.store.free_spares_down_to(goal);
        let now = clock::now();
        let is_cold = |page: Page| !page.is_pinned() && clock::between(page.idle_since.get(), now) >= request.min_age;
        while self.store.pages > goal {
            if !self.lru.prepare() {
                return false;
            }
            let page = match request.min_age {
                0 => self.lru.victim(self.table.len).map(|(page, _)| page),
                _ => self.lru.oldest().filter(|&page| is_cold(page)),
            };
            let Some(page) = page else { return true };
            match request.which {
                WhichPages::OfOwner(owner) if page.owner.get() != owner => {
                    return self.search_for(owner, goal, progress);
                }
                WhichPages::BySlab if let Some(pages) = self.store.slab_victims(page, is_cold) => {
                    pages.take(self.store.pages - goal).for_each(|page| self.drop_page(page));
                }
                _ => self.drop_page(page),
            }
        }
        false
    }

    /// A cache has the pages of several owners if it is shared, or used in several budgets or on several threads. Those
    /// that lie behind another's are found by going once round the table.
    fn search_for(&mut self, owner: u16, goal: usize, progress: &mut Progress) -> bool {
        for _ in 0..BUCKETS_AT_ONCE {
            for page in self.table.pages_in(self.next_bucket) {
                if page.owner.get() == owner && !page.is_pinned() {
                    if self.store.pages <= goal {
                        return false;
                    }
                    self.drop_page(page);
                }
            }
            self.next_bucket = self.next_bucket.wrapping_add(1);
            progress.buckets_searched += 1;
            if progress.buckets_searched >= self.table.buckets.len() {
                return true;
            }
        }
        false
    }
}
