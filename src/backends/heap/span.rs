//! A span: a few units cut into blocks of one class.
//!
//! ```text
//!   | Span | prefix block | prefix block | ... not yet cut ... |
//! ```

use super::chunk::{self, UNIT};
use super::classes::Class;
use super::free_list::FreeList;
use super::pages::{self, Use};
use crate::backends::block::{Block, PREFIX};
use core::ptr::NonNull;

/// A multiple of 16, as strides are, so a block's prefix and its free-list link share a cache line.
pub const HEADER: usize = 48;

pub struct Span {
    /// The arena whose lock guards `state`. It never changes.
    pub arena: u8,
    units: u8,
    pub state: State,
}

pub struct State {
    /// Neighbours among the arena's spans that have a block to give.
    pub previous: Option<NonNull<Span>>,
    pub next: Option<NonNull<Span>>,
    free: FreeList,
    /// The last `uncut` blocks, from this prefix on, were never touched.
    frontier: NonNull<u8>,
    uncut: u32,
    /// Blocks in use or in a thread's cache.
    out: u32,
}

const _: () = assert!(size_of::<Span>() <= HEADER);

impl Span {
    /// `out` is how many blocks of the class the arena has out. While that is few, spans are small, so
    /// that a class in light use holds little.
    pub fn create(class: Class, arena: u8, out: usize) -> Option<NonNull<Self>> {
        let units = (HEADER + (1 + out / 4) * class.stride()).div_ceil(UNIT).min(class.span_units());
        let uncut = ((units * UNIT - HEADER) / class.stride()) as u32;
        let start = pages::take(units, if uncut > 1 { Use::Dense } else { Use::Sparse })?;
        // SAFETY: the units were just taken, and the header fits in the first.
        unsafe {
            chunk::mark_span(start, units);
            let frontier = start.add(HEADER);
            let state = State { previous: None, next: None, free: FreeList::EMPTY, frontier, uncut, out: 0 };
            start.cast().write(Self { arena, units: units as u8, state });
        }
        Some(start.cast())
    }

    /// Returns the span's bytes.
    ///
    /// # Safety
    /// The span has no block out, and is in no list.
    pub unsafe fn destroy(span: NonNull<Self>) -> usize {
        // SAFETY: the span is live, and nobody else can reach it.
        let units = unsafe { span.as_ref() }.units.into();
        // SAFETY: `create` took these units, and nothing points into them.
        unsafe { pages::give(span.cast(), units) };
        units * UNIT
    }

    /// # Safety
    /// `block` has a class and is out of its span.
    pub unsafe fn of(block: Block) -> NonNull<Self> {
        // SAFETY: a span lives while a block is out.
        unsafe { chunk::span_start(block.start()) }.cast()
    }
}

impl State {
    pub fn is_exhausted(&self) -> bool {
        self.free.is_empty() && self.uncut == 0
    }

    pub fn is_unused(&self) -> bool {
        self.out == 0
    }

    /// Takes a block, marked as freed. `class` is the span's.
    pub fn take(&mut self, class: Class) -> Option<Block> {
        let block = self.free.pop().or_else(|| self.cut(class))?;
        self.out += 1;
        Some(block)
    }

    fn cut(&mut self, class: Class) -> Option<Block> {
        self.uncut = self.uncut.checked_sub(1)?;
        // SAFETY: `uncut` counted a whole stride from `frontier` on, inside the span.
        let (block, frontier) = unsafe { (Block::within(self.frontier, PREFIX), self.frontier.add(class.stride())) };
        self.frontier = frontier;
        block.set_size(class.size());
        block.mark_freed();
        Some(block)
    }

    /// # Safety
    /// `block` is free, and came from this span.
    pub unsafe fn give(&mut self, block: Block) {
        debug_assert!(self.out > 0 && block.is_marked_freed());
        self.out -= 1;
        // SAFETY: the caller's promise.
        unsafe { self.free.push(block) }
    }
}
