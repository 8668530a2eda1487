//! A stack of free blocks, linked through their first usable word.

use crate::heap::block::Block;
use crate::os::memory;

pub struct FreeList(Option<Block>);

impl FreeList {
    pub const EMPTY: Self = Self(None);

    /// # Safety
    /// `block` is a free block of a live span, and now belongs to this list alone.
    #[inline(always)]
    pub unsafe fn push(&mut self, block: Block) {
        // SAFETY: every class has room for an aligned word.
        unsafe { block.start().cast().write(self.0) };
        self.0 = Some(block);
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<Block> {
        let block = self.0?;
        // SAFETY: `push` wrote the link, and nobody else has the block.
        self.0 = unsafe { block.start().cast().read() };
        // SQLite's own work pushes free blocks out of the first-level cache; fetch the next in good time.
        memory::prefetch(Block::raw(self.0).cast());
        Some(block)
    }
}
