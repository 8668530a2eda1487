//! The allocators. Each is thread-safe on its own, keeps no statistics, and puts the same size prefix
//! before its blocks. [`fault`] makes the requests to any of them fail.

pub mod debug;
pub mod fault;
pub mod fixed;
pub mod heap;
pub mod system;

use crate::heap::block::Block;
use crate::os::lock::ForkLock;

/// The methods of `sqlite3_mem_methods` in Rust's terms. `xSize` is [`Block::size`] for all.
pub trait Backend: Sync {
    /// `xInit`, which may run again after `trim`. Returns false if there is no memory.
    fn start(&self) -> bool {
        true
    }

    /// `xRoundup`: the exact usable size that `allocate` gives a request. Rounding twice changes nothing.
    fn round_up(&self, request: usize) -> usize {
        request.next_multiple_of(8)
    }

    /// `xMalloc`, for a rounded size.
    fn allocate(&self, size: usize) -> Option<Block>;

    /// `xRealloc`, for a rounded size. On failure `block` is untouched.
    ///
    /// # Safety
    /// `block` passed [`check`](Self::check), and on success is not used again.
    unsafe fn resize(&self, block: Block, size: usize) -> Option<Block> {
        // SAFETY: the caller's promise.
        unsafe { resize_by_moving(self, block, size) }
    }

    /// `xFree`.
    ///
    /// # Safety
    /// `block` passed [`check`](Self::check), and is not used again.
    unsafe fn free(&self, block: Block);

    /// `xShutdown`, and `sqalloc_trim`: gives free memory back. Live blocks stay valid.
    fn trim(&self) {}

    /// Whether the prefix is that of a live block of this backend.
    fn owns(&self, block: Block) -> bool {
        block.is_sealed()
    }

    /// Stops the program unless `block` is live and intact.
    fn check(&self, block: Block) {
        if !self.owns(block) {
            block.misused(false);
        }
    }

    /// Bytes taken from the OS or from libc, in use or not.
    fn held(&self) -> usize;
}

/// # Safety
/// As for [`Backend::resize`].
unsafe fn resize_by_moving(backend: &(impl Backend + ?Sized), block: Block, size: usize) -> Option<Block> {
    let moved = backend.allocate(size)?;
    // SAFETY: both are live, and the caller gives the old one up.
    unsafe {
        block.copy_to(moved);
        backend.free(block);
    }
    Some(moved)
}

/// The backends' locks, outermost first.
pub fn fork_locks() -> impl Iterator<Item = &'static dyn ForkLock> {
    crate::heap::fork_locks().chain([debug::fork_lock(), fixed::fork_lock()])
}
