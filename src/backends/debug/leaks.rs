//! The blocks that were never freed, grouped by the call stack that allocated them.

use super::block::{DebugBlock, Stack};
use crate::os::stderr;
use crate::util::groups::{self, Group, Groups};
use crate::util::human::{Counted, Size};
use crate::util::mapped_vec::MappedVec;
use core::ops::Range;

/// One call that leaks a statement has about ten stacks.
const STACKS_LISTED: usize = 20;

/// A copy, to print when no lock is held.
pub struct Leaks {
    /// The heaviest first.
    listed: MappedVec<Group<Stack>>,
    stacks: u64,
    blocks: u64,
    bytes: u64,
}

impl Leaks {
    /// Without the memory for it, some blocks are only in the totals.
    pub fn among(live: impl Iterator<Item = DebugBlock>, own_frames: Range<usize>) -> Self {
        let mut leaks = Self { listed: MappedVec::new(), stacks: 0, blocks: 0, bytes: 0 };
        let mut groups = Groups::new();
        for block in live {
            let key = groups::key_of(block.header().allocated.frames(own_frames.clone()).map(|frame| frame as u64));
            let bytes = block.header().size as u64;
            (leaks.blocks, leaks.bytes) = (leaks.blocks + 1, leaks.bytes + bytes);
            _ = groups.add(Group { key, count: 1, bytes, example: block });
        }
        let sorted = groups.sorted();
        leaks.stacks = sorted.len() as u64;
        for &Group { key, count, bytes, example } in sorted.iter().take(STACKS_LISTED) {
            _ = leaks.listed.push(Group { key, count, bytes, example: example.header().allocated });
        }
        leaks
    }

    pub fn print(&self) {
        let (mut blocks, mut bytes) = (self.blocks, self.bytes);
        for group in self.listed.iter() {
            let (size, count) = (Size(group.bytes), Counted(group.count, "block"));
            stderr::print_line(format_args!("leak: {size} in {count}\n  allocated at:{}", group.example));
            (blocks, bytes) = (blocks - group.count, bytes - group.bytes);
        }
        if blocks > 0 {
            let stacks = Counted(self.stacks - self.listed.len() as u64, "lighter call stack");
            stderr::print_line(format_args!("leak: {} in {}, from {stacks}", Size(bytes), Counted(blocks, "block")));
        }
        if self.blocks > 0 {
            let plural = if self.blocks == 1 { "" } else { "s" };
            stderr::print_line(format_args!("leaked {} bytes in {} block{plural}", self.bytes, self.blocks));
        }
    }
}
