//! Keeps the very end of an owner's limit for preparing a ROLLBACK.
//!
//! An allocator can't read the statement, but it can count. A ROLLBACK takes a handful of blocks, and any statement
//! with an expression takes more. So a larger one fails, frees what it had, and can't be leaked there.

use crate::os::sync::AtomicI64;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// The statement, its program and its text; and two of the parser, a copy of the text and a savepoint's name.
const BLOCKS_OF_A_ROLLBACK: u32 = 5;

/// The threads of a budget may race here, which costs one of them a refusal or gains it a block.
pub struct LastResort {
    blocks: AtomicU32,
    /// What the owner had in use before the first of them.
    level: AtomicI64,
}

impl LastResort {
    pub const fn new() -> Self {
        Self { blocks: AtomicU32::new(0), level: AtomicI64::new(0) }
    }

    /// Whether an owner with that much in use may have one more block.
    pub fn admits(&self, in_use: i64) -> bool {
        if self.blocks.load(Relaxed) == 0 || in_use <= self.level.load(Relaxed) {
            self.level.store(in_use, Relaxed);
            self.start_again();
        }
        self.blocks.fetch_add(1, Relaxed) < BLOCKS_OF_A_ROLLBACK
    }

    /// After a refusal, the next statement may be the ROLLBACK.
    pub fn start_again(&self) {
        self.blocks.store(0, Relaxed);
    }
}
