//! Finds a page by its number: a hash table with chains, of at least as many buckets as pages.
//!
//! The low bits of a number are its bucket, so the pages of a database that fits never collide. The high
//! bits shift that, so numbers that are far apart do not collide either.

use super::page::Page;
use crate::alloc::AllocFlags;
use crate::os::memory;
use crate::pcache::array::Array;
use crate::pcache::policy::replacement::Frame;
use core::{iter, mem};

const LEAST_BITS: u32 = 4;

pub struct PageTable {
    pub buckets: Array<Option<Page>>,
    bits: u32,
    pub len: usize,
    /// No page has a higher number.
    highest: u32,
}

impl PageTable {
    /// An empty one, with buckets for more than this many pages.
    pub fn new(pages: usize, flags: AllocFlags) -> Option<Self> {
        let bits = (pages + 1).next_power_of_two().ilog2().clamp(LEAST_BITS, 27);
        Some(Self { buckets: Array::new(1 << bits, None, flags)?, bits, len: 0, highest: 0 })
    }

    fn bucket(&self, key: u32) -> usize {
        let shift = (u64::from(key >> self.bits).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32;
        key.wrapping_add(shift) as usize & (self.buckets.len() - 1)
    }

    #[inline(always)]
    pub fn find(&self, key: u32) -> Option<Page> {
        debug_assert!(self.buckets.len() == 1 << self.bits);
        // SAFETY: the number of buckets is a power of two, and `bucket` masks by one less.
        let mut page = unsafe { *self.buckets.get_unchecked(self.bucket(key)) }?;
        while page.key() != key {
            page = page.chain.get()?;
        }
        Some(page)
    }

    pub fn prefetch(&self, key: u32) {
        memory::prefetch(self.buckets.as_ptr().wrapping_add(self.bucket(key)).cast());
    }

    /// For a page that is not in it, with a number that none has.
    pub fn insert(&mut self, page: Page, key: u32) {
        debug_assert!(self.find(key).is_none());
        let bucket = self.bucket(key);
        page.key.set(key);
        page.chain.set(self.buckets[bucket].replace(page));
        self.len += 1;
        self.highest = self.highest.max(key);
    }

    /// For a page that is in it.
    pub fn remove(&mut self, page: Page) {
        debug_assert!(self.find(page.key()) == Some(page));
        let bucket = self.bucket(page.key());
        match chain(self.buckets[bucket]).take_while(|&other| other != page).last() {
            Some(before) => before.chain.set(page.chain.get()),
            None => self.buckets[bucket] = page.chain.get(),
        }
        self.len -= 1;
    }

    /// Takes out the pages numbered `first` and above, and passes each to `removed`.
    pub fn remove_from(&mut self, first: u32, mut removed: impl FnMut(Page)) {
        let Some(span) = self.highest.checked_sub(first) else { return };
        if first > 1 && (span as usize) < self.buckets.len() {
            for key in first..=self.highest {
                if let Some(page) = self.find(key) {
                    self.remove(page);
                    removed(page);
                }
            }
        } else {
            for bucket in 0..self.buckets.len() {
                for page in chain(self.buckets[bucket]).filter(|page| page.key() >= first) {
                    self.remove(page);
                    removed(page);
                }
            }
        }
        self.highest = first.saturating_sub(1);
    }

    /// Whether one more page should have more buckets.
    pub fn is_full(&self) -> bool {
        // Only now and then if growing failed, since each failure is slow.
        self.len >= self.buckets.len() && self.len.is_multiple_of(self.buckets.len())
    }

    pub fn is_too_large(&self) -> bool {
        self.bits > LEAST_BITS + 3 && self.len < self.buckets.len() / 16
    }

    /// Takes the buckets of an empty table in place of its own.
    pub fn move_to(&mut self, empty: Self) {
        debug_assert!(empty.len == 0);
        let old = mem::replace(self, empty);
        for page in old.pages() {
            self.insert(page, page.key());
        }
    }

    /// As [`pages`](Self::pages), for one bucket. The buckets go round.
    pub fn pages_in(&self, bucket: usize) -> impl Iterator<Item = Page> + use<> {
        chain(self.buckets[bucket % self.buckets.len()])
    }

    /// Each page is left before it is passed on, so the caller may free it.
    pub fn pages(&self) -> impl Iterator<Item = Page> {
        self.buckets.iter().flat_map(|&first| chain(first))
    }

    /// For assertions.
    pub fn pinned(&self) -> usize {
        self.pages().filter(|page| page.is_pinned()).count()
    }
}

fn chain(first: Option<Page>) -> impl Iterator<Item = Page> {
    iter::successors(first, |page| page.chain.get())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::account::ledger::Domain;

    fn table_of(pages: usize, keys: impl IntoIterator<Item = u32>) -> PageTable {
        let mut table = PageTable::new(pages, AllocFlags::ordinary(Domain::STANDALONE)).unwrap();
        keys.into_iter().for_each(|key| table.insert(Page::leaked(), key));
        table
    }

    fn keys_in(table: &PageTable) -> Vec<u32> {
        let mut keys: Vec<u32> = table.pages().map(Page::key).collect();
        assert!(keys.len() == table.len && table.pages().all(|page| table.find(page.key()) == Some(page)));
        keys.sort_unstable();
        keys
    }

    #[test]
    fn neither_close_numbers_nor_distant_ones_crowd_a_bucket() {
        for (step, longest) in [(1, 1), (1 << 8, 3), (1 << 20, 3)] {
            let table = table_of(255, (1..256).map(|index| index * step));
            assert!((0..256).all(|bucket| table.pages_in(bucket).count() <= longest), "{step}");
        }
    }

    #[test]
    fn pages_leave_from_anywhere_in_a_chain_and_survive_a_resize() {
        let mut table = table_of(0, 1..=90);
        (1..=90).filter(|key| key % 3 > 0).for_each(|key| table.remove(table.find(key).unwrap()));
        table.move_to(table_of(30, []));
        assert!(keys_in(&table).into_iter().eq((3..=90).step_by(3)) && table.buckets.len() == 32);
    }

    #[test]
    fn truncation_takes_exactly_the_higher_numbers() {
        for (first, kept) in [(0, 0), (1, 0), (2, 1), (20, 19), (39, 38), (40, 39), (41, 40)] {
            let (mut table, mut removed) = (table_of(0, 1..=40), 0);
            table.remove_from(first, |_| removed += 1);
            assert!(keys_in(&table).into_iter().eq(1..=kept) && removed == 40 - kept, "{first}");
        }
    }

    #[test]
    fn it_asks_to_grow_when_full_and_to_shrink_when_nearly_empty() {
        // The pages that it was made for, those that it has, and whether it is full or too large.
        let cases = [(0, 15, false, false), (0, 16, true, false), (0, 17, false, false), (0, 32, true, false)];
        let large = [(127, 0, false, false), (128, 15, false, true), (128, 16, false, false)];
        for (pages, len, is_full, is_too_large) in cases.into_iter().chain(large) {
            let table = table_of(pages, 1..=len);
            assert_eq!((table.is_full(), table.is_too_large()), (is_full, is_too_large), "{pages}, {len}");
        }
    }
}
