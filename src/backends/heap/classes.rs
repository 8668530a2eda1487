//! Size classes, worked out at compile time.
//!
//! A stride is a block with its prefix. Strides step by 16 bytes up to 512, then by at most 1/16 up to
//! 8 KiB and 1/8 up to 16 KiB, placed so that 2^k and 2^k + 8 fit exactly, then by whole units. Each
//! SQLite page size has a class of its own: a cached page is a request of 2^k plus about 270 bytes.

use super::chunk::UNIT;
use super::span::HEADER;
use crate::backends::block::{Block, PREFIX};

const STEP: usize = 16;
/// Room for the headers that SQLite adds to a page, and for our prefix.
const PAGE_EXTRA: usize = 288;
const LARGEST_STRIDE: usize = 33 * UNIT - HEADER - PREFIX;
/// The largest request that has a class.
pub const MAX_SIZE: usize = LARGEST_STRIDE - PREFIX;

const fn is_stride(stride: usize) -> bool {
    let is_page = stride > PAGE_EXTRA && (stride - PAGE_EXTRA).is_power_of_two() && stride - PAGE_EXTRA >= 512;
    let above = stride - STEP;
    let is_regular = match above {
        0..=512 => true,
        513..=8192 => above.is_multiple_of(above.next_power_of_two() / 32),
        8193..=16384 => above.is_multiple_of(1024),
        _ => (stride + HEADER + PREFIX).is_multiple_of(UNIT),
    };
    is_regular || (is_page && stride <= 65536 + PAGE_EXTRA)
}

/// The smallest span that wastes little. Small spans matter, since one live block keeps a whole span.
const fn span_units(stride: usize) -> usize {
    let mut units = 4;
    loop {
        let bytes = units * UNIT;
        let waste = HEADER + (bytes - HEADER) % stride;
        if bytes - HEADER >= stride && waste * if units <= 16 { 192 } else { 80 } <= bytes {
            return units;
        }
        units += 1;
    }
}

pub const COUNT: usize = {
    let (mut count, mut stride) = (0, STEP);
    while stride <= LARGEST_STRIDE {
        count += is_stride(stride) as usize;
        stride += STEP;
    }
    count
};

struct Tables {
    /// The prefix of a live block, by the prefix's fifth byte. Entries from `COUNT` on match no prefix.
    prefixes: [u64; 256],
    span_units: [u8; COUNT],
    /// The class, by stride in steps, less one.
    by_stride: [u8; LARGEST_STRIDE / STEP],
}

static TABLES: Tables = {
    assert!(COUNT <= 256);
    let mut tables = Tables { prefixes: [0; _], span_units: [0; _], by_stride: [0; _] };
    let (mut class, mut stride) = (0, STEP);
    while stride <= LARGEST_STRIDE {
        tables.by_stride[stride / STEP - 1] = class as u8;
        if is_stride(stride) {
            assert!(span_units(stride) <= u8::MAX as usize);
            tables.span_units[class] = span_units(stride) as u8;
            tables.prefixes[class] = 0xA1_10C8 << 40 | (class as u64) << 32 | (stride - PREFIX) as u64;
            class += 1;
        }
        stride += STEP;
    }
    tables
};

/// An index below [`COUNT`].
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Class(u8);

impl Class {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..COUNT).map(|index| Self(index as u8))
    }

    #[inline(always)]
    pub fn for_request(request: usize) -> Option<Self> {
        (request <= MAX_SIZE).then(|| Self(TABLES.by_stride[(request + PREFIX - 1) / STEP]))
    }

    /// The class of a live block whose prefix is intact.
    #[inline(always)]
    pub fn of(block: Block) -> Option<Self> {
        let prefix = block.prefix();
        let index = (prefix >> 32) as u8;
        (TABLES.prefixes[usize::from(index)] == prefix).then_some(Self(index))
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        // SAFETY: the constructors give only indexes that the tables were filled for.
        unsafe { core::hint::assert_unchecked(usize::from(self.0) < COUNT) };
        self.0.into()
    }

    #[inline(always)]
    pub fn prefix(self) -> u64 {
        TABLES.prefixes[self.index()]
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        self.prefix() as u32 as usize
    }

    pub fn stride(self) -> usize {
        self.size() + PREFIX
    }

    pub fn span_units(self) -> usize {
        TABLES.span_units[self.index()].into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_request_gets_the_smallest_class_that_holds_it() {
        for request in 1..=MAX_SIZE {
            assert_eq!(Class::for_request(request), Class::all().find(|class| class.size() >= request));
        }
        assert_eq!(Class::for_request(MAX_SIZE + 1), None);
    }

    #[test]
    fn pages_of_every_size_waste_little() {
        for page in (9..=16).map(|shift| 1 << shift) {
            for request in [page + 264, page + 272] {
                let class = Class::for_request(request).unwrap();
                let span = class.span_units() * UNIT;
                let cost = span as f64 / ((span - HEADER) / class.stride()) as f64;
                assert!(cost <= (request + 24) as f64 * 1.013, "{request} costs {cost}");
            }
        }
    }

    #[test]
    fn unused_table_entries_match_no_prefix() {
        assert!((COUNT..256).all(|index| (TABLES.prefixes[index] >> 32) as u8 != index as u8));
    }
}
