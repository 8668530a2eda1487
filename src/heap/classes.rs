//! Size classes, worked out at compile time.
//!
//! A stride is a block with its prefix. Strides step by 16 bytes up to 512, then by at most 1/16 up to
//! 8 KiB and 1/8 up to 16 KiB, placed so that 2^k and 2^k + 8 fit exactly, then by whole units. Each
//! SQLite page size has a class of its own: a cached page is a request of 2^k plus about 270 bytes.

use super::block::{Block, OWNER_SHIFT, PREFIX};
use super::chunk::UNIT;
use super::large::COLOUR_ROOM;
use super::span::{GRANULE as STEP, header_size};
use super::{Use, asan};

/// Up to this request every step is a class, so no table is needed.
const MAX_LINEAR: usize = 512 + STEP - PREFIX;
/// A live block's tag is this plus its class.
const FIRST_TAG: u32 = 0xA110_C800;
/// The same for a block that has an owner, whose number is added too.
const FIRST_OWNED_TAG: u32 = 0x9B00_0000;
/// Room for our prefix and the headers of a page, in SQLite's page cache and in ours.
const PAGE_EXTRAS: [usize; 2] = [288, 304];
const LARGEST_STRIDE: usize = 33 * UNIT - header_size(33) - COLOUR_ROOM;
/// The fewest units of a span of small blocks. One live block keeps a whole span from the OS.
const SMALL_SPAN_UNITS: usize = 8;
const MAX_SMALL_STRIDE: usize = 1024 + STEP;
/// The largest request that has a class.
pub const MAX_CLASS_SIZE: usize = LARGEST_STRIDE - PREFIX;

const fn is_database_page(stride: usize) -> bool {
    const fn with(extra: usize, stride: usize) -> bool {
        stride >= 512 + extra && stride <= 65536 + extra && (stride - extra).is_power_of_two()
    }
    with(PAGE_EXTRAS[0], stride) || with(PAGE_EXTRAS[1], stride)
}

const fn is_stride(stride: usize) -> bool {
    let above = stride - STEP;
    let is_regular = match above {
        0..=512 => true,
        513..=8192 => above.is_multiple_of(above.next_power_of_two() / 32),
        8193..=16384 => above.is_multiple_of(1024),
        _ => (stride + header_size(stride.div_ceil(UNIT)) + COLOUR_ROOM).is_multiple_of(UNIT),
    };
    is_regular || is_database_page(stride)
}

/// The smallest span that wastes little.
const fn span_units(stride: usize) -> usize {
    if stride > 16384 + STEP && !is_database_page(stride) {
        return stride.div_ceil(UNIT);
    }
    let mut units = SMALL_SPAN_UNITS;
    loop {
        let room = units * UNIT - header_size(units);
        if room >= stride && room % stride * if units <= 16 { 192 } else { 100 } <= room {
            return units;
        }
        units += 1;
    }
}

pub const COUNT: usize = TABLES.count;

/// A class is one byte of a tag, so there are at most 256.
struct ClassTables {
    count: usize,
    sizes: [u32; 256],
    span_units: [u8; 256],
    /// The class, by stride in steps, less one.
    by_stride: [u8; LARGEST_STRIDE / STEP],
}

static TABLES: ClassTables = {
    let mut tables = ClassTables { count: 0, sizes: [0; _], span_units: [0; _], by_stride: [0; _] };
    let mut stride = STEP;
    while stride <= LARGEST_STRIDE {
        tables.by_stride[stride / STEP - 1] = tables.count as u8;
        if is_stride(stride) {
            assert!(span_units(stride) <= u8::MAX as usize);
            tables.span_units[tables.count] = span_units(stride) as u8;
            tables.sizes[tables.count] = (stride - PREFIX) as u32;
            tables.count += 1;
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
        let steps = (request <= MAX_CLASS_SIZE).then(|| (request + PREFIX - 1) / STEP)?;
        Some(Self(if request <= MAX_LINEAR { steps } else { TABLES.by_stride[steps].into() }))
    }

    /// The class that a live block's tag names. The caller still has to compare the sizes.
    #[inline(always)]
    pub fn claimed_by(block: Block) -> Option<Self> {
        // With `then_some`, `free` takes one more instruction.
        Some(block.tag().wrapping_sub(FIRST_TAG) as usize).filter(|&index| index < COUNT).map(Self)
    }

    /// The class of a live block whose prefix is intact.
    #[inline(always)]
    pub fn of(block: Block) -> Option<Self> {
        Self::claimed_by(block).filter(|class| class.size() == block.size())
    }

    /// Makes a live block of some class, which has no owner, that owner's.
    #[inline(always)]
    pub fn give_to(block: Block, owner: u16) {
        debug_assert!(Self::of(block).is_some());
        block.set_tag(block.tag().wrapping_sub(FIRST_TAG) + FIRST_OWNED_TAG + (u32::from(owner) << OWNER_SHIFT));
    }

    /// As [`claimed_by`](Self::claimed_by), for a block of that owner's.
    #[inline(always)]
    pub fn claimed_for(block: Block, owner: u16) -> Option<Self> {
        let index = block.tag().wrapping_sub(FIRST_OWNED_TAG + (u32::from(owner) << OWNER_SHIFT)) as usize;
        (index < COUNT).then_some(Self(index))
    }

    /// The class and the owner of a live block that has both, and whose prefix is intact.
    #[inline(always)]
    pub fn owned(block: Block) -> Option<(Self, u16)> {
        let class = Self::claimed_for(block, block.claimed_owner())?;
        (class.size() == block.size()).then(|| (class, block.claimed_owner()))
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
        debug_assert!(size == self.size());
        if block.size() != size {
            block.overwritten_while_free();
        }
        block.set_tag(FIRST_TAG + self.0 as u32);
        asan::unpoison(block.start(), size);
        block
    }

    /// Makes a live block of this class free.
    #[inline(always)]
    pub fn retire(self, block: Block) {
        debug_assert!(block.size() == self.size());
        block.mark_freed();
        asan::poison(block.start(), self.size());
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        TABLES.sizes[self.index()] as usize
    }

    pub fn stride(self) -> usize {
        self.size() + PREFIX
    }

    /// The size of a new span, when `out` blocks of the class are out. While that is few, a span of large
    /// blocks is small, so that a class in light use holds little.
    pub fn span_units(self, out: usize) -> usize {
        let room = (1 + out / 4) * self.stride();
        let enough = (room + header_size(0)).div_ceil(UNIT - (header_size(1) - header_size(0)));
        let ample = TABLES.span_units[self.index()].into();
        if self.stride() <= MAX_SMALL_STRIDE { SMALL_SPAN_UNITS } else { enough.min(ample) }
    }

    /// Dense if SQLite writes to all of such a block, or at least to each unit of it.
    pub fn expected_use(self) -> Use {
        if self.stride() <= UNIT || is_database_page(self.stride()) { Use::Dense } else { Use::Sparse }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_request_gets_the_smallest_class_that_holds_it() {
        for request in 1..=MAX_CLASS_SIZE {
            assert_eq!(Class::for_request(request), Class::all().find(|class| class.size() >= request));
        }
        assert_eq!(Class::for_request(MAX_CLASS_SIZE + 1), None);
    }

    #[test]
    fn every_span_holds_a_block_and_fits_its_header() {
        for (class, out) in Class::all().flat_map(|class| [0, 3, 4, 100, 1 << 10].map(|out| (class, out))) {
            let units = class.span_units(out);
            assert!(units <= 255 && header_size(units) + class.stride() <= units * UNIT, "{class:?} with {out} out");
        }
    }

    #[test]
    fn pages_of_every_size_waste_little() {
        for page in (9..=16).map(|shift| 1 << shift) {
            for request in [page + 264, page + 272] {
                let class = Class::for_request(request).unwrap();
                let units = class.span_units(1 << 20);
                let cost = (units * UNIT) as f64 / ((units * UNIT - header_size(units)) / class.stride()) as f64;
                assert!(cost <= (request + 24) as f64 * 1.03, "{request} costs {cost}");
            }
        }
    }
}
