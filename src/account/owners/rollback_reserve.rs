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
#[derive(Default)]
pub struct RollbackReserve {
    blocks: AtomicU32,
    /// What the owner had in use before the first of them.
    level: AtomicI64,
}

impl RollbackReserve {
    /// Whether an owner with that much in use may have one more block.
    pub fn admits(&self, in_use: i64) -> bool {
        if self.blocks.load(Relaxed) == 0 || in_use <= self.level.load(Relaxed) {
            self.level.store(in_use, Relaxed);
            self.reset();
        }
        self.blocks.fetch_add(1, Relaxed) < BLOCKS_OF_A_ROLLBACK
    }

    /// After a refusal, the next statement may be the ROLLBACK.
    pub fn reset(&self) {
        self.blocks.store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_admits_a_few_blocks_until_they_are_freed_or_refused() {
        let reserve = RollbackReserve::default();
        let admitted = |from: i64| (from..from + 9).filter(|&in_use| reserve.admits(in_use)).count();
        assert_eq!([admitted(100), admitted(105), admitted(100)], [5, 0, 5]);
        reserve.reset();
        assert_eq!(admitted(105), 5);
    }
}
