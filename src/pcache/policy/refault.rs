//! The refault estimator: whether a cache would miss less if it had more room.
//!
//! A *refault* is a miss of a page that the cache has had before. It is evidence only if the page could have stayed,
//! that is, if fewer other pages came in between than the cache could ever get: its *horizon*. So each page number has
//! two bits, for having been missed ever and lately, and the second kind is cleared whenever a horizon's worth are
//! set. A cycle that would fit is then seen within two turns, and one that would not is never taken for one.
//!
//! A scan is one use, however many pages it has, and many jobs read a table twice and no more. So a page that is missed
//! in a run gets only the first bit at first, and one that is appended gets none. That is a page beyond the end of the
//! file at its latest commit or, before any commit, a new highest page in a cache that is mostly changed. A first miss
//! also sets only the first bit in a cache that SQLite has emptied before, since it may be emptied again before the
//! page's third use.
//!
//! The pages of a file that is too large for that share the bits by a hash.

use super::Arrays;
use super::tuning::{BITS_PER_PAGE, DENSEST_EVER, DENSEST_LATELY, LEAST_BITS, Tuning};

/// When a page was last missed.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Recency {
    Never,
    LongAgo,
    Lately,
}

/// The cache that has missed, in pages.
#[derive(Clone, Copy)]
pub struct Extent {
    pub held: usize,
    pub pinned: usize,
    pub horizon: usize,
}

#[derive(Clone, Copy, Default)]
struct Word {
    ever: u64,
    lately: u64,
}

pub struct Refaults<A: Arrays> {
    arrays: A,
    words: Option<A::Array<Word>>,
    /// The bits that it was last sized for, or failed to be: 0, or a power of two.
    bits: usize,
    is_hashed: bool,
    highest: u32,
    /// The latest miss that may be part of a scan.
    last: u32,
    /// The first page beyond the file at its latest commit.
    end: u32,
    set_ever: u32,
    set_lately: u32,
    score: u32,
    was_emptied: bool,
}

impl<A: Arrays> Refaults<A> {
    pub fn new(arrays: A) -> Self {
        Self {
            arrays,
            words: None,
            bits: 0,
            is_hashed: false,
            highest: 0,
            last: 0,
            end: u32::MAX,
            set_ever: 0,
            set_lately: 0,
            score: 0,
            was_emptied: false,
        }
    }

    pub fn is_recording(&self) -> bool {
        self.bits > 0
    }

    /// The index of a page's word, and its mask.
    fn place(&self, key: u32) -> (usize, u64) {
        let mut bit = key as usize;
        if self.is_hashed {
            // Two rounds, or scans that run side by side could collide on every page.
            let mixed = u64::from(key).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            bit = ((mixed ^ mixed >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as usize & (self.bits - 1);
        }
        (bit / 64, 1 << (bit % 64))
    }

    #[inline]
    pub fn recency(&self, key: u32) -> Recency {
        let (index, mask) = self.place(key);
        match self.words.as_ref().and_then(|words| words.get(index)) {
            Some(word) if word.lately & mask != 0 => Recency::Lately,
            Some(word) if word.ever & mask != 0 => Recency::LongAgo,
            _ => Recency::Never,
        }
    }

    /// Whether this miss shows, with those before it, that one more page would be used again.
    pub fn is_evidence(&self, tuning: &Tuning, recency: Recency) -> bool {
        recency == Recency::Lately && self.score >= tuning.evidence_score
    }

    /// Whether a larger horizon would have shown nothing more about a page that is missed again.
    pub fn is_within(&self, horizon: usize, recency: Recency) -> bool {
        recency == Recency::Lately || self.set_ever as usize <= horizon
    }

    /// Notes a miss. It may allocate.
    #[inline]
    pub fn record(&mut self, tuning: &Tuning, key: u32, recency: Recency, Extent { held, pinned, horizon }: Extent) {
        if recency == Recency::Lately {
            self.score = (self.score + tuning.refault_score).min(tuning.highest_score);
            return;
        }
        self.score = self.score.saturating_sub(1);
        let is_in_run = key.abs_diff(self.last) < tuning.run_gap;
        let is_beyond_end = key > self.highest && key >= self.end;
        let is_appended =
            tuning.ignores_appends && (is_beyond_end || is_in_run && key > self.highest && 2 * pinned > held);
        // A scan goes on between the appends and the refaults of the table and the index that it fills.
        if !is_beyond_end {
            self.last = key;
        }
        self.highest = self.highest.max(key);
        let marks = (self.set_lately as usize).max(horizon.min(self.set_ever as usize));
        let needed = if self.is_hashed { marks * DENSEST_LATELY } else { key as usize };
        if needed >= self.bits {
            self.resize(held.max(marks / 2));
        }
        debug_assert!(self.bits.is_power_of_two() && (self.is_hashed || (key as usize) < self.bits));
        let (index, mask) = self.place(key);
        let Some(words) = self.words.as_mut().filter(|_| !is_appended) else { return };
        if self.is_hashed && self.set_ever as usize * DENSEST_EVER >= self.bits {
            words.iter_mut().for_each(|word| word.ever = word.lately);
            self.set_ever = self.set_lately;
        }
        if self.set_lately as usize >= horizon.saturating_mul(tuning.horizon) {
            words.iter_mut().for_each(|word| word.lately = 0);
            self.set_lately = 0;
        }
        self.set_ever += u32::from(recency == Recency::Never);
        words[index].ever |= mask;
        if recency == Recency::LongAgo || !(is_in_run || tuning.doubts_emptied && self.was_emptied) {
            self.set_lately += 1;
            words[index].lately |= mask;
        }
    }

    /// At a commit, after which the file has no page from `end` on.
    pub fn note_end(&mut self, end: u32) {
        self.end = end;
    }

    /// Sizes it for this many pages. Only bits that are not shared carry over. Others would make pages look as if they
    /// had been missed.
    #[cold]
    fn resize(&mut self, pages: usize) {
        let for_all = (u64::from(self.highest) + 1).next_power_of_two().max(LEAST_BITS as u64);
        let affordable = pages.saturating_mul(BITS_PER_PAGE).max(LEAST_BITS);
        let was_hashed = self.is_hashed;
        self.bits = 1 << for_all.min(affordable as u64 * 3 / 2).ilog2();
        self.is_hashed = (self.bits as u64) < for_all;
        let old = core::mem::replace(&mut self.words, self.arrays.array(self.bits / 64, Word::default()));
        match (old, &mut self.words) {
            (Some(old), Some(new)) if !was_hashed && !self.is_hashed => new[..old.len()].copy_from_slice(&old),
            _ => (self.set_ever, self.set_lately) = (0, 0),
        }
    }

    /// For a cache that SQLite has emptied. That says nothing of one that had not filled yet, as after it is opened.
    pub fn forget(&mut self) {
        *self = Self { was_emptied: self.was_emptied || self.is_recording(), ..Self::new(self.arrays) };
    }

    /// For a cache that has shrunk to this many pages: gives up a table that is large beside them.
    pub fn fit(&mut self, pages: usize) {
        if self.bits > pages.saturating_mul(16 * BITS_PER_PAGE).max(16 * LEAST_BITS) {
            *self = Self { was_emptied: self.was_emptied, ..Self::new(self.arrays) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Vectors;
    use super::super::tuning::TUNING;
    use super::*;

    /// Misses each of 200 pages, `step` apart, and returns how many of these misses were evidence.
    fn turn(refaults: &mut Refaults<Vectors>, step: u32, pinned: usize, horizon: usize) -> usize {
        let is_evidence = |key: &u32| {
            let recency = refaults.recency(*key);
            let is_evidence = refaults.is_evidence(&TUNING, recency);
            refaults.record(&TUNING, *key, recency, Extent { held: 100, pinned, horizon });
            is_evidence
        };
        (0..200).map(|index| index * step + 100).filter(is_evidence).count()
    }

    #[test]
    fn evidence_comes_at_a_later_turn_for_scans_and_appends_and_never_beyond_the_horizon() {
        // The step between pages, those pinned in the first turn, the horizon, and the evidence in each turn.
        let cases = [
            (50, 0, 1000, [0, 190, 200, 200]),
            (1, 0, 1000, [0, 0, 190, 200]),
            (1, 100, 1000, [0, 0, 0, 190]),
            (50, 0, 70, [0, 0, 0, 0]),
        ];
        for (step, pinned, horizon, expected) in cases {
            let mut refaults = Refaults::new(Vectors);
            let evidence = [pinned, 0, 0, 0].map(|pinned| turn(&mut refaults, step, pinned, horizon));
            assert_eq!(evidence, expected, "{step}, {pinned}, {horizon}");
        }
    }

    #[test]
    fn a_scan_is_one_use_even_between_the_appends_that_it_causes() {
        let mut refaults = Refaults::new(Vectors);
        refaults.note_end(1000);
        for index in 0..200 {
            for key in [100 + index, 1000 + index] {
                refaults.record(&TUNING, key, Recency::Never, Extent { held: 100, pinned: 0, horizon: 1000 });
            }
        }
        assert_eq!([150, 1150].map(|key| refaults.recency(key)), [Recency::LongAgo, Recency::Never]);
    }

    #[test]
    fn a_cache_that_was_emptied_waits_for_the_third_miss() {
        let mut refaults = Refaults::new(Vectors);
        turn(&mut refaults, 50, 0, 1000);
        refaults.forget();
        assert_eq!([(); 3].map(|()| turn(&mut refaults, 50, 0, 1000)), [0, 0, 190]);
    }

    #[test]
    fn a_huge_file_shares_the_bits_and_still_shows_refaults() {
        let mut refaults = Refaults::new(Vectors);
        let evidence = [(); 3].map(|()| turn(&mut refaults, 1_000_003, 0, 1000));
        assert!(refaults.is_hashed && refaults.bits == 1 << 15 && evidence[0] == 0 && evidence[2] == 200);
        refaults.fit(1);
        assert!(!refaults.is_recording());
    }
}
