//! A span: a few units cut into blocks of one class.
//!
//! ```text
//!   | Span | prefix block | prefix block | ... not yet cut ... |
//! ```

use super::chunk::{self, UNIT};
use super::classes::Class;
use super::free_list::FreeList;
use super::pages::{self, Use};
use crate::backends::block::{Block, FREED, PREFIX};
use core::ptr::NonNull;

/// With the first prefix this is a cache line, and every block is 16-byte aligned.
pub const HEADER: usize = 56;

pub struct Span {
    /// The arena whose lock guards `state`. It never changes.
    pub arena: u8,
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
    pub fn create(class: Class, arena: u8) -> Option<NonNull<Self>> {
        let units = class.span_units();
        let uncut = ((units * UNIT - HEADER) / class.stride()) as u32;
        let start = pages::take(units, if uncut > 1 { Use::Dense } else { Use::Sparse })?;
        // SAFETY: the units were just taken, and the header fits in the first.
        unsafe {
            chunk::mark_span(start, units);
            let frontier = start.add(HEADER);
            let state = State { previous: None, next: None, free: FreeList::EMPTY, frontier, uncut, out: 0 };
            start.cast().write(Self { arena, state });
        }
        Some(start.cast())
    }

    /// # Safety
    /// The span is of this class, has no block out, and is in no list.
    pub unsafe fn destroy(span: NonNull<Self>, class: Class) {
        // SAFETY: `create` took these units, and nothing points into them.
        unsafe { pages::give(span.cast(), class.span_units()) }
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
        block.set_prefix(FREED);
        Some(block)
    }

    /// # Safety
    /// `block` is free, and came from this span.
    pub unsafe fn give(&mut self, block: Block) {
        debug_assert!(self.out > 0 && block.prefix() == FREED);
        self.out -= 1;
        // SAFETY: the caller's promise.
        unsafe { self.free.push(block) }
    }
}
