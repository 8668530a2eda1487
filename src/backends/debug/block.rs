//! What the debug backend keeps round one block, and how it describes the block.
//!
//! ```text
//!   | DebugHeader | redzone | prefix | the bytes asked for | redzone |
//! ```

use crate::heap::block::{Block, PREFIX};
use crate::os::loader::{self, Frame};
use crate::os::memory;
use crate::util::list::{Linked, Links};
use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;
use core::{fmt, slice};

const REDZONE: usize = 32;
const REDZONE_BYTE: u8 = 0xFD;
const NEW_BYTE: u8 = 0xCD;
const FREED_BYTE: u8 = 0xDD;
/// Where the first redzone starts, and where the bytes asked for do.
const HEADER: usize = size_of::<DebugHeader>();
const LEAD: usize = HEADER + REDZONE + PREFIX;

/// A call stack, padded with zeros. It is deep enough to reach through SQLite's parser to the program's call.
#[derive(Clone, Copy)]
pub struct Stack([usize; 40]);

impl Stack {
    pub fn here() -> Self {
        let mut stack = Self([0; _]);
        loader::backtrace(&mut stack.0);
        stack
    }

    /// Linked statically, our frames cannot be told from the program's.
    pub fn own_frames() -> Range<usize> {
        loader::own_module().filter(|module| module.index > 0).map_or(0..0, |module| module.range())
    }

    /// Those that follow our own.
    pub fn frames(&self, own: Range<usize>) -> impl Iterator<Item = usize> {
        self.0.iter().copied().skip_while(move |frame| own.contains(frame)).take_while(|&frame| frame != 0)
    }
}

impl fmt::Display for Stack {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.frames(Self::own_frames()).try_for_each(|frame| write!(out, "\n    {}", Frame(frame)))
    }
}

pub struct DebugHeader {
    links: Links<DebugBlock>,
    pub size: usize,
    pub allocated: Stack,
    freed: Cell<Option<Stack>>,
}

/// A block of the debug backend that libc has not taken back. The backend's lock guards its header.
#[derive(Clone, Copy, PartialEq)]
pub struct DebugBlock(NonNull<DebugHeader>);

// SAFETY: the memory is libc's, not a thread's.
unsafe impl Send for DebugBlock {}

impl Linked for DebugBlock {
    fn links(&self) -> &Links<Self> {
        &self.header().links
    }
}

/// A copy of a block's facts, to print when no lock is held.
pub struct Description {
    block: Block,
    size: usize,
    allocated: Stack,
    freed: Option<Stack>,
}

/// The mistake, the offset of the first byte that shows it, and the block.
pub type Damage = (&'static str, isize, Description);

impl DebugBlock {
    pub fn new(size: usize) -> Option<Self> {
        let new = Self(memory::malloc(LEAD + size + REDZONE)?.cast());
        let header = DebugHeader { links: Links::none(), size, allocated: Stack::here(), freed: Cell::new(None) };
        // SAFETY: new memory from libc, with room for the header.
        unsafe { new.0.write(header) };
        new.fill(HEADER, REDZONE, REDZONE_BYTE);
        new.fill(LEAD, size, NEW_BYTE);
        new.fill(LEAD + size, REDZONE, REDZONE_BYTE);
        new.block().seal(size);
        Some(new)
    }

    /// # Safety
    /// `block` is a live block of the debug backend.
    pub unsafe fn of(block: Block) -> Self {
        Self(block.before(LEAD).cast())
    }

    /// # Safety
    /// It is in no list, and is not used again.
    pub unsafe fn destroy(self) {
        // SAFETY: `new` got it from libc.
        unsafe { memory::free(self.0.cast()) }
    }

    pub fn header(&self) -> &DebugHeader {
        // SAFETY: the type's invariant.
        unsafe { self.0.as_ref() }
    }

    fn fill(self, offset: usize, len: usize, byte: u8) {
        debug_assert!(offset >= HEADER && offset + len <= self.footprint());
        // SAFETY: this file passes only ranges of the layout above.
        unsafe { self.0.cast::<u8>().add(offset).write_bytes(byte, len) }
    }

    /// The distance from the block's start to the first byte of a range that is not `byte`.
    fn first_change(self, offset: usize, len: usize, byte: u8) -> Option<isize> {
        // SAFETY: this file passes only ranges of the layout above that it filled itself.
        let bytes = unsafe { slice::from_raw_parts(self.0.cast::<u8>().add(offset).as_ptr(), len) };
        bytes.iter().position(|&found| found != byte).map(|at| (offset + at) as isize - LEAD as isize)
    }

    pub fn block(self) -> Block {
        // SAFETY: the layout above.
        unsafe { Block::within(self.0.cast(), LEAD) }
    }

    /// The bytes taken from libc.
    pub fn footprint(self) -> usize {
        LEAD + self.header().size + REDZONE
    }

    pub fn mark_freed(self, stack: Stack) {
        self.header().freed.set(Some(stack));
        self.block().mark_freed();
        self.fill(LEAD, self.header().size, FREED_BYTE);
    }

    /// What was written that should not have been.
    pub fn damage(self) -> Option<Damage> {
        let size = self.header().size;
        let overrun = || self.first_change(LEAD + size, REDZONE, REDZONE_BYTE);
        let (mistake, offset) = if self.header().freed.get().is_some() {
            ("write after free", self.first_change(LEAD, size, FREED_BYTE).or_else(overrun)?)
        } else if let Some(offset) = self.first_change(HEADER, REDZONE, REDZONE_BYTE) {
            ("buffer underrun", offset)
        } else if !self.block().is_sealed() || self.block().size() != size {
            ("buffer underrun", -(PREFIX as isize))
        } else {
            ("buffer overrun", overrun()?)
        };
        Some((mistake, offset, self.describe()))
    }

    pub fn describe(self) -> Description {
        let &DebugHeader { size, allocated, ref freed, .. } = self.header();
        Description { block: self.block(), size, allocated, freed: freed.get() }
    }
}

impl fmt::Display for Description {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "block {:p} of {} bytes\n  allocated at:{}", self.block.start(), self.size, self.allocated)?;
        self.freed.map_or(Ok(()), |stack| write!(out, "\n  freed at:{stack}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stray_write_is_named_by_where_it_lands() {
        for (is_freed, offset, expected) in [
            (false, 9, None),
            (false, 10, Some(("buffer overrun", 10))),
            (false, 41, Some(("buffer overrun", 41))),
            (false, -8, Some(("buffer underrun", -8))),
            (false, -40, Some(("buffer underrun", -40))),
            (true, 0, Some(("write after free", 0))),
            (true, 12, Some(("write after free", 12))),
        ] {
            let block = DebugBlock::new(10).unwrap();
            if is_freed {
                block.mark_freed(Stack([0; _]));
            }
            block.fill(LEAD.strict_add_signed(offset), 1, 0x55);
            assert_eq!(block.damage().map(|(mistake, offset, _)| (mistake, offset)), expected);
            // SAFETY: it was never listed.
            unsafe { block.destroy() };
        }
    }
}
