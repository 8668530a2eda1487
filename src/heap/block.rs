//! A block and its 8-byte prefix, which every backend shares, and a list of free blocks.
//!
//! ```text
//!   -8           -4           0
//!   | size: u32  | tag: u32   | usable bytes ...
//! ```
//! A live block's tag has its top bit set, so SQLite's own 64-bit size prefix never passes for ours. If the block
//! has an owner, 16 bits of the tag are that owner's number.

use super::asan;
use crate::os::{memory, stderr};
use core::ffi::c_void;
use core::ptr::{self, NonNull};

pub const PREFIX: usize = 8;

/// Where in a tag its owner's number is.
pub const OWNER_SHIFT: u32 = 8;

const FREED_TAG: u32 = 0x74EE_B10C;

/// The address that a caller holds.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Block(NonNull<u8>);

impl Block {
    /// # Safety
    /// `pointer` is null, or the 8 bytes before it are this thread's to read and write, along with as
    /// many after it as a valid prefix there says, for as long as the result is used.
    #[inline(always)]
    pub unsafe fn from_raw(pointer: *mut c_void) -> Option<Self> {
        NonNull::new(pointer.cast()).map(Self)
    }

    /// # Safety
    /// As for [`from_raw`](Self::from_raw).
    #[inline(always)]
    pub unsafe fn at(pointer: NonNull<c_void>) -> Self {
        Self(pointer.cast())
    }

    /// The block that starts `offset` bytes into some memory.
    ///
    /// # Safety
    /// `offset` is at least [`PREFIX`], and the address meets the terms of [`from_raw`](Self::from_raw).
    #[inline(always)]
    pub unsafe fn within(start: NonNull<u8>, offset: usize) -> Self {
        debug_assert!(offset >= PREFIX);
        // SAFETY: the caller's promise.
        Self(unsafe { start.add(offset) })
    }

    /// As [`within`](Self::within), and [seals](Self::seal) the block.
    ///
    /// # Safety
    /// `offset` is at least [`PREFIX`], and the caller holds `offset + size` bytes at `start`.
    pub unsafe fn sealed_within(start: NonNull<u8>, offset: usize, size: usize) -> Self {
        // SAFETY: the caller's promise.
        let block = unsafe { Self::within(start, offset) };
        block.seal(size);
        block
    }

    #[inline(always)]
    pub fn raw(block: Option<Self>) -> *mut c_void {
        block.map_or(ptr::null_mut(), |block| block.0.as_ptr().cast())
    }

    #[inline(always)]
    pub fn start(self) -> NonNull<u8> {
        self.0
    }

    /// The address `offset` bytes before the block, where a backend keeps its header.
    #[inline(always)]
    pub fn before(self, offset: usize) -> NonNull<u8> {
        // SAFETY: user addresses are far above any header's size, so the result is not null.
        unsafe { NonNull::new_unchecked(self.0.as_ptr().wrapping_sub(offset)) }
    }

    #[inline(always)]
    fn word_before(self, offset: usize) -> u32 {
        // SAFETY: the constructors' terms. Unaligned, because a bad pointer must reach its diagnosis.
        asan::exempt(self.before(offset).cast(), |word| unsafe { word.read_unaligned() })
    }

    #[inline(always)]
    fn set_word_before(self, offset: usize, value: u32) {
        // SAFETY: the constructors' terms. Volatile, or the compiler drops a store that precedes libc's `free`.
        asan::exempt(self.before(offset).cast(), |word| unsafe { word.write_volatile(value) })
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        self.word_before(PREFIX) as usize
    }

    pub fn set_size(self, size: usize) {
        debug_assert!(u32::try_from(size).is_ok());
        self.set_word_before(PREFIX, size as u32);
    }

    #[inline(always)]
    pub fn tag(self) -> u32 {
        self.word_before(PREFIX / 2)
    }

    #[inline(always)]
    pub fn set_tag(self, tag: u32) {
        self.set_word_before(PREFIX / 2, tag);
    }

    #[inline(always)]
    pub fn mark_freed(self) {
        self.set_tag(FREED_TAG);
    }

    /// Makes the block live, with a checksum of its size as the tag. For blocks that have no size class.
    pub fn seal(self, size: usize) {
        self.set_size(size);
        self.set_tag(checksum(size));
    }

    pub fn is_sealed(self) -> bool {
        self.tag() == checksum(self.size()) || self.sealed_owner().is_some()
    }

    /// Makes a sealed block an owner's, which leaves room for less of the checksum.
    pub fn seal_for(self, owner: u16) {
        self.set_tag(owned_checksum(self.size()) | u32::from(owner) << OWNER_SHIFT);
    }

    pub fn sealed_owner(self) -> Option<u16> {
        let is_owned = self.tag() & !(u32::from(u16::MAX) << OWNER_SHIFT) == owned_checksum(self.size());
        is_owned.then(|| self.claimed_owner())
    }

    /// It means something only if the block has an owner.
    #[inline(always)]
    pub fn claimed_owner(self) -> u16 {
        (self.tag() >> OWNER_SHIFT) as u16
    }

    /// Copies as much as fits in both blocks.
    ///
    /// # Safety
    /// They are two different live blocks with valid prefixes.
    #[inline(always)]
    pub unsafe fn copy_to(self, other: Self) {
        debug_assert!(self != other);
        // SAFETY: live blocks do not overlap, and each holds its size.
        unsafe { self.0.copy_to_nonoverlapping(other.0, self.size().min(other.size())) }
    }

    #[cold]
    #[inline(never)]
    pub fn overwritten_while_free(self) -> ! {
        stderr::fatal(format_args!("overwritten size prefix: free block {:p}", self.0))
    }

    /// Stops the program over a block whose prefix is not valid.
    #[cold]
    #[inline(never)]
    pub fn misused(self, is_known_free: bool) -> ! {
        let mistake = match self.tag() {
            tag if tag == FREED_TAG || is_known_free => "double free",
            // Memory that went back to the OS reads as zero.
            0 => "double free, overwritten size prefix or invalid pointer",
            _ => "overwritten size prefix or invalid pointer",
        };
        stderr::fatal(format_args!("{mistake}: block {:p}", self.0))
    }
}

/// Its top bits differ from those of every class's tag.
fn checksum(size: usize) -> u32 {
    (size as u32).wrapping_mul(0x9E37_79B1) >> 2 | 0xC000_0000
}

/// So do these, from those of every other tag.
fn owned_checksum(size: usize) -> u32 {
    checksum(size) >> 2 & 0x0F00_0000 | checksum(size) >> 18 & 0xFF | 0x8000_0000
}

/// A stack of free blocks, linked through their first usable word.
pub struct FreeList(Option<Block>);

impl FreeList {
    pub const EMPTY: Self = Self(None);

    /// # Safety
    /// `block` is a free block of a live span, and now belongs to this list alone.
    #[inline(always)]
    pub unsafe fn push(&mut self, block: Block) {
        debug_assert!(block.tag() == FREED_TAG && self.0 != Some(block));
        // SAFETY: every class has room for an aligned word.
        asan::exempt(block.0.cast(), |link| unsafe { link.write(self.0) });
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
        self.0 = asan::exempt(block.0.cast(), |link| unsafe { link.read() });
        // SQLite's own work pushes free blocks out of the first-level cache; fetch the next in good time.
        memory::prefetch(Block::raw(self.0).cast());
        Some(block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::heap::Class;

    #[test]
    fn no_kind_of_tag_passes_for_another() {
        let mut memory = [0_u64; 2];
        // SAFETY: only the prefix is used.
        let block = unsafe { Block::within(NonNull::from(&mut memory).cast(), PREFIX) };
        let kinds = || (Class::of(block), Class::owned(block), block.is_sealed(), block.sealed_owner());
        for (class, owner) in Class::all().zip([0, 1, 0xABCD, u16::MAX].into_iter().cycle()) {
            block.seal(class.size());
            assert_eq!(kinds(), (None, None, true, None));
            block.seal_for(owner);
            assert_eq!(kinds(), (None, None, true, Some(owner)));
            block.mark_freed();
            assert_eq!(kinds(), (None, None, false, None));
            class.revive(block, class.size());
            assert_eq!(kinds(), (Some(class), None, false, None));
            Class::give_to(block, owner);
            assert_eq!(kinds(), (None, Some((class, owner)), false, None));
            block.set_size(class.size() + 1);
            assert_eq!(kinds(), (None, None, false, None));
        }
    }
}
