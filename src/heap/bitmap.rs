//! A fixed set of bits, searched by runs.

use core::iter;
use core::ops::Range;

/// All zeros is an empty one.
#[derive(Clone, Copy)]
pub struct Bitmap<const WORDS: usize> {
    /// No run of set bits is longer. It spares searches that would fail again.
    longest: usize,
    words: [u64; WORDS],
}

/// The words that a range touches, each with the mask of its part.
fn masks(range: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    let mut bit = range.start;
    iter::from_fn(move || {
        let (word, first) = (bit / 64, bit % 64);
        let len = range.end.saturating_sub(bit).min(64 - first);
        bit += len;
        (len > 0).then(|| (word, u64::MAX >> (64 - len) << first))
    })
}

impl<const WORDS: usize> Bitmap<WORDS> {
    pub const EMPTY: Self = Self { longest: 0, words: [0; _] };
    const BITS: usize = WORDS * 64;

    pub fn set(&mut self, range: Range<usize>) {
        masks(range).for_each(|(word, mask)| self.words[word] |= mask);
        self.longest = Self::BITS;
    }

    pub fn clear(&mut self, range: Range<usize>) {
        masks(range).for_each(|(word, mask)| self.words[word] &= !mask);
    }

    pub fn count(&self, range: Range<usize>) -> usize {
        masks(range).map(|(word, mask)| (self.words[word] & mask).count_ones() as usize).sum()
    }

    pub fn all(&self, range: Range<usize>) -> bool {
        masks(range).all(|(word, mask)| self.words[word] & mask == mask)
    }

    /// The first bit at or after `from` that equals `value`, or the end.
    pub fn next(&self, from: usize, value: bool) -> usize {
        let flip = if value { 0 } else { u64::MAX };
        let mut mask = u64::MAX << (from % 64);
        for word in from / 64..WORDS {
            let found = (self.words[word] ^ flip) & mask;
            if found != 0 {
                return word * 64 + found.trailing_zeros() as usize;
            }
            mask = u64::MAX;
        }
        Self::BITS
    }

    /// Where the run of set bits that ends at `end` starts.
    pub fn run_before(&self, mut end: usize) -> usize {
        while end > 0 {
            let in_word = (end - 1) % 64 + 1;
            let ones = (self.words[(end - 1) / 64] << (64 - in_word)).leading_ones() as usize;
            end -= ones;
            if ones < in_word {
                break;
            }
        }
        end
    }

    /// The start of the first run of at least `len` set bits.
    pub fn find(&mut self, len: usize) -> Option<usize> {
        if len > self.longest {
            return None;
        }
        let mut start = self.next(0, true);
        while start + len <= Self::BITS {
            if self.all(start..start + len) {
                return Some(start);
            }
            start = self.next(self.next(start, false), true);
        }
        self.longest = len - 1;
        None
    }

    /// The first run of set bits in a range, cut to that range.
    pub fn first_run(&self, range: Range<usize>) -> Option<Range<usize>> {
        if self.longest == 0 {
            return None;
        }
        let start = self.next(range.start, true);
        (start < range.end).then(|| start..self.next(start, false).min(range.end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_list_of_booleans() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut bitmap, mut model) = (Bitmap::<4>::EMPTY, [false; 256]);
        for _ in 0..20_000 {
            let start = random.usize(0..256);
            let range = start..random.usize(start..=256.min(start + 130));
            assert_eq!(bitmap.count(range.clone()), model[range.clone()].iter().filter(|&&bit| bit).count());
            let value = random.bool();
            model[range.clone()].fill(value);
            if value {
                bitmap.set(range)
            } else {
                bitmap.clear(range)
            }
            let len = random.usize(1..100);
            assert_eq!(bitmap.find(len), model.windows(len).position(|run| !run.contains(&false)));
            assert_eq!(bitmap.run_before(start), model[..start].iter().rposition(|&bit| !bit).map_or(0, |at| at + 1));
            let within = start..256.min(start + len);
            let run = within.clone().skip_while(|&bit| !model[bit]).take_while(|&bit| model[bit]);
            assert!(bitmap.first_run(within).into_iter().flatten().eq(run));
        }
    }
}
