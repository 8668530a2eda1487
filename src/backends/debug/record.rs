//! What the debug backend keeps round one block, and how it describes the block.
//!
//! ```text
//!   | Header | guard | prefix | the bytes asked for | guard |
//! ```

use crate::heap::block::{Block, PREFIX};
use crate::os::loader::{self, Frame};
use crate::os::memory;
use core::ops::Range;
use core::ptr::NonNull;
use core::{fmt, slice};

const GUARD: usize = 32;
const GUARD_BYTE: u8 = 0xFD;
const NEW_BYTE: u8 = 0xCD;
const FREED_BYTE: u8 = 0xDD;
const LEAD: usize = size_of::<Header>() + GUARD + PREFIX;

/// A call stack, padded with zeros. It is deep enough to reach through SQLite's parser to the program's call.
#[derive(Clone, Copy)]
pub struct Stack([usize; 40]);

impl Stack {
    pub const EMPTY: Self = Self([0; _]);

    pub fn here() -> Self {
        let mut stack = Self::EMPTY;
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

struct Header {
    links: Links,
    size: usize,
    allocated: Stack,
    freed: Option<Stack>,
}

#[derive(Clone, Copy, Default)]
pub struct Links {
    pub previous: Option<Record>,
    pub next: Option<Record>,
}

/// A block of the debug backend that libc has not taken back. The backend's lock guards its header.
#[derive(Clone, Copy, PartialEq)]
pub struct Record(NonNull<Header>);

// SAFETY: the memory is libc's, not a thread's.
unsafe impl Send for Record {}

/// A copy of a record's facts, to print when no lock is held.
pub struct Description {
    block: Block,
    size: usize,
    allocated: Stack,
    freed: Option<Stack>,
}

impl Record {
    pub fn new(size: usize) -> Option<Self> {
        let record = Self(memory::malloc(LEAD + size + GUARD)?.cast());
        // SAFETY: new memory from libc, with room for the header.
        unsafe { record.0.write(Header { links: Links::default(), size, allocated: Stack::here(), freed: None }) };
        record.fill(size_of::<Header>(), GUARD, GUARD_BYTE);
        record.fill(LEAD, size, NEW_BYTE);
        record.fill(LEAD + size, GUARD, GUARD_BYTE);
        record.block().seal(size);
        Some(record)
    }

    /// # Safety
    /// `block` is a live block of the debug backend.
    pub unsafe fn of(block: Block) -> Self {
        Self(block.before(LEAD).cast())
    }

    /// # Safety
    /// The record is in no list, and is not used again.
    pub unsafe fn destroy(self) {
        // SAFETY: `new` got it from libc.
        unsafe { memory::free(self.0.cast()) }
    }

    fn header<T>(self, access: impl FnOnce(&mut Header) -> T) -> T {
        // SAFETY: the type's invariant; no `access` in this file nests.
        access(unsafe { &mut *self.0.as_ptr() })
    }

    fn fill(self, offset: usize, len: usize, byte: u8) {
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

    pub fn size(self) -> usize {
        self.header(|header| header.size)
    }

    pub fn allocated_at(self) -> Stack {
        self.header(|header| header.allocated)
    }

    /// The bytes taken from libc.
    pub fn footprint(self) -> usize {
        LEAD + self.size() + GUARD
    }

    pub fn links(self) -> Links {
        self.header(|header| header.links)
    }

    pub fn relink(self, change: impl FnOnce(&mut Links)) {
        self.header(|header| change(&mut header.links));
    }

    pub fn mark_freed(self, stack: Stack) {
        self.header(|header| header.freed = Some(stack));
        self.block().mark_freed();
        self.fill(LEAD, self.size(), FREED_BYTE);
    }

    /// What was written that should not have been, and at which offset.
    pub fn damage(self) -> Option<(&'static str, isize)> {
        let size = self.size();
        if self.header(|header| header.freed.is_some()) {
            let found = self.first_change(LEAD, size, FREED_BYTE);
            return found
                .or_else(|| self.first_change(LEAD + size, GUARD, GUARD_BYTE))
                .map(|at| ("write after free", at));
        }
        let prefix = (!self.block().is_sealed() || self.block().size() != size).then_some(-(PREFIX as isize));
        let under = self.first_change(size_of::<Header>(), GUARD, GUARD_BYTE).or(prefix);
        let over = || self.first_change(LEAD + size, GUARD, GUARD_BYTE);
        under.map(|at| ("buffer underrun", at)).or_else(|| over().map(|at| ("buffer overrun", at)))
    }

    pub fn describe(self) -> Description {
        let block = self.block();
        self.header(|&mut Header { size, allocated, freed, .. }| Description { block, size, allocated, freed })
    }
}

impl fmt::Display for Description {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "block {:p} of {} bytes\n  allocated at:{}", self.block.start(), self.size, self.allocated)?;
        self.freed.map_or(Ok(()), |stack| write!(out, "\n  freed at:{stack}"))
    }
}
