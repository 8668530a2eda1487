//! A fixed set of bits, searched by runs.

use core::iter;
use core::ops::Range;

pub struct Bitmap<const WORDS: usize>([u64; WORDS]);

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
    const BITS: usize = WORDS * 64;

    pub fn set(&mut self, range: Range<usize>) {
        masks(range).for_each(|(word, mask)| self.0[word] |= mask);
    }

    pub fn clear(&mut self, range: Range<usize>) {
        masks(range).for_each(|(word, mask)| self.0[word] &= !mask);
    }

    pub fn count(&self, range: Range<usize>) -> usize {
        masks(range).map(|(word, mask)| (self.0[word] & mask).count_ones() as usize).sum()
    }

    pub fn all(&self, range: Range<usize>) -> bool {
        masks(range).all(|(word, mask)| self.0[word] & mask == mask)
    }

    /// The first bit at or after `from` that equals `value`, or the end.
    pub fn next(&self, from: usize, value: bool) -> usize {
        let flip = if value { 0 } else { u64::MAX };
        let mut mask = u64::MAX << (from % 64);
        for word in from / 64..WORDS {
            let found = (self.0[word] ^ flip) & mask;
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
            let ones = (self.0[(end - 1) / 64] << (64 - in_word)).leading_ones() as usize;
            end -= ones;
            if ones < in_word {
                break;
            }
        }
        end
    }

    /// The start of the first run of at least `len` set bits.
    pub fn find(&self, len: usize) -> Option<usize> {
        let mut start = self.next(0, true);
        while start + len <= Self::BITS {
            if self.all(start..start + len) {
                return Some(start);
            }
            start = self.next(self.next(start, false), true);
        }
        None
    }

    /// The runs of set bits from `from` on.
    pub fn runs(&self, mut from: usize) -> impl Iterator<Item = Range<usize>> {
        iter::from_fn(move || {
            let start = self.next(from, true);
            from = self.next(start, false);
            (start < from).then_some(start..from)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_list_of_booleans() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut bitmap, mut model) = (Bitmap([0; 4]), [false; 256]);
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
            assert!(bitmap.runs(0).flatten().eq((0..256).filter(|&bit| model[bit])));
        }
    }
}
