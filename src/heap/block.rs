//! A block and its 8-byte prefix, which every backend shares.
//!
//! ```text
//!   -8           -4           0
//!   | size: u32  | tag: u32   | usable bytes ...
//! ```
//! A live block's tag has its top bit set, so SQLite's own 64-bit size prefix never passes for ours. If the block
//! has an owner, 16 bits of the tag are that owner's number.

use crate::os::stderr;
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
        // SAFETY: the caller's promise.
        Self(unsafe { start.add(offset) })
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
        unsafe { self.before(offset).cast().read_unaligned() }
    }

    #[inline(always)]
    fn set_word_before(self, offset: usize, word: u32) {
        // SAFETY: the constructors' terms. Volatile, or the compiler drops a store that precedes libc's `free`.
        unsafe { self.before(offset).cast().write_volatile(word) }
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        self.word_before(PREFIX) as usize
    }

    pub fn set_size(self, size: usize) {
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
