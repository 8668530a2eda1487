//! Size classes, worked out at compile time.
//!
//! A stride is a block with its prefix. Strides step by 16 bytes up to 512, then by at most 1/16 up to
//! 8 KiB and 1/8 up to 16 KiB, placed so that 2^k and 2^k + 8 fit exactly, then by whole units. Each
//! SQLite page size has a class of its own: a cached page is a request of 2^k plus about 270 bytes.

use super::chunk::UNIT;
use super::span::HEADER;
use crate::backends::block::{Block, PREFIX};

const STEP: usize = 16;
/// Up to this request every step is a class, so no table is needed.
const MAX_LINEAR: usize = 512 + STEP - PREFIX;
/// A live block's tag is this plus its class.
const FIRST_TAG: u32 = 0xA110_C800;
/// Room for the headers that SQLite adds to a page, and for our prefix.
const PAGE_EXTRA: usize = 288;
const LARGEST_STRIDE: usize = 33 * UNIT - HEADER;
/// The largest request that has a class.
pub const MAX_SIZE: usize = LARGEST_STRIDE - PREFIX;

const fn is_stride(stride: usize) -> bool {
    let is_page = stride > PAGE_EXTRA && (stride - PAGE_EXTRA).is_power_of_two() && stride - PAGE_EXTRA >= 512;
    let above = stride - STEP;
    let is_regular = match above {
        0..=512 => true,
        513..=8192 => above.is_multiple_of(above.next_power_of_two() / 32),
        8193..=16384 => above.is_multiple_of(1024),
        _ => (stride + HEADER).is_multiple_of(UNIT),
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
    sizes: [u32; COUNT],
    span_units: [u8; COUNT],
    /// The class, by stride in steps, less one.
    by_stride: [u8; LARGEST_STRIDE / STEP],
}

static TABLES: Tables = {
    assert!(COUNT <= 256);
    let mut tables = Tables { sizes: [0; _], span_units: [0; _], by_stride: [0; _] };
    let (mut class, mut stride) = (0, STEP);
    while stride <= LARGEST_STRIDE {
        tables.by_stride[stride / STEP - 1] = class as u8;
        if is_stride(stride) {
            assert!(span_units(stride) <= u8::MAX as usize);
            tables.span_units[class] = span_units(stride) as u8;
            tables.sizes[class] = (stride - PREFIX) as u32;
            class += 1;
        }
        stride += STEP;
    }
    tables
};

/// An index below [`COUNT`].
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Class(usize);

impl Class {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..COUNT).map(Self)
    }

    #[inline(always)]
    pub fn for_request(request: usize) -> Option<Self> {
        let steps = (request <= MAX_SIZE).then(|| (request + PREFIX - 1) / STEP)?;
        Some(Self(if request <= MAX_LINEAR { steps } else { TABLES.by_stride[steps].into() }))
    }

    /// The class that a live block's tag names. The caller still has to compare the sizes.
    #[inline(always)]
    pub fn claimed_by(block: Block) -> Option<Self> {
        Some(block.tag().wrapping_sub(FIRST_TAG) as usize).filter(|&index| index < COUNT).map(Self)
    }

    /// The class of a live block whose prefix is intact.
    #[inline(always)]
    pub fn of(block: Block) -> Option<Self> {
        Self::claimed_by(block).filter(|class| class.size() == block.size())
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        // SAFETY: the constructors give only indexes that the tables were filled for.
        unsafe { core::hint::assert_unchecked(self.0 < COUNT) };
        self.0
    }

    /// Makes a free block of this class live. `size` is the class's; an overrun may have changed the block's.
    #[inline(always)]
    pub fn revive(self, block: Block, size: usize) -> Block {
        if block.size() != size {
            block.overwritten_while_free();
        }
        block.set_tag(FIRST_TAG + self.0 as u32);
        block
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        TABLES.sizes[self.index()] as usize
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
}
