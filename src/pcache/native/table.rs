//! Finds a page by its number: a hash table with chains, of at least as many buckets as pages.
//!
//! The low bits of a number are its bucket, so the pages of a database that fits never collide. The high
//! bits shift that, so numbers that are far apart do not collide either.

use super::page::Page;
use crate::alloc::AllocFlags;
use crate::os::memory;
use crate::pcache::array::Array;
use core::{iter, mem};

const LEAST_BITS: u32 = 4;

pub struct Table {
    buckets: Array<Option<Page>>,
    bits: u32,
    len: usize,
    /// No page has a higher number.
    highest: u32,
}

impl Table {
    /// An empty one, with buckets for more than this many pages.
    pub fn new(pages: usize, flags: AllocFlags) -> Option<Self> {
        let bits = (pages + 1).next_power_of_two().ilog2().clamp(LEAST_BITS, 27);
        Some(Self { buckets: Array::new(1 << bits, None, flags)?, bits, len: 0, highest: 0 })
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn bucket(&self, key: u32) -> usize {
        let shift = (u64::from(key >> self.bits).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32;
        key.wrapping_add(shift) as usize & (self.buckets.len() - 1)
    }

    #[inline(always)]
    pub fn find(&self, key: u32) -> Option<Page> {
        // SAFETY: the number of buckets is a power of two, and `bucket` masks by one less.
        let mut page = unsafe { *self.buckets.get_unchecked(self.bucket(key)) }?;
        while page.key.get() != key {
            page = page.chain.get()?;
        }
        Some(page)
    }

    #[inline]
    pub fn prefetch(&self, key: u32) {
        memory::prefetch(self.buckets.as_ptr().wrapping_add(self.bucket(key)).cast());
    }

    /// For a page that is not in it, with a number that none has.
    pub fn insert(&mut self, page: Page, key: u32) {
        let bucket = self.bucket(key);
        page.key.set(key);
        page.chain.set(self.buckets[bucket].replace(page));
        (self.len, self.highest) = (self.len + 1, self.highest.max(key));
    }

    /// For a page that is in it.
    pub fn remove(&mut self, page: Page) {
        let bucket = self.bucket(page.key.get());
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
                for page in chain(self.buckets[bucket]).filter(|page| page.key.get() >= first) {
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
        let old = mem::replace(self, empty);
        for page in old.pages() {
            self.insert(page, page.key.get());
        }
    }

    pub fn buckets(&self) -> usize {
        self.buckets.len()
    }

    /// As [`pages`](Self::pages), for one bucket. The buckets go round.
    pub fn pages_in(&self, bucket: usize) -> impl Iterator<Item = Page> + use<> {
        chain(self.buckets[bucket % self.buckets.len()])
    }

    /// Each page is left before it is passed on, so the caller may free it.
    pub fn pages(&self) -> impl Iterator<Item = Page> {
        self.buckets.iter().flat_map(|&first| chain(first))
    }
}

fn chain(first: Option<Page>) -> impl Iterator<Item = Page> {
    iter::successors(first, |page| page.chain.get())
}
