//! A growing array in memory that is no allocator's, so that using it changes no figure and meets no limit.

use crate::os::memory;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::slice;

const FIRST_BYTES: usize = 4096;

pub struct MappedVec<T: Copy> {
    start: NonNull<T>,
    len: usize,
    /// The length of the mapping; 0 if there is none.
    bytes: usize,
}

impl<T: Copy> MappedVec<T> {
    pub const fn new() -> Self {
        const { assert!(size_of::<T>() > 0 && size_of::<T>() <= FIRST_BYTES) };
        Self { start: NonNull::dangling(), len: 0, bytes: 0 }
    }

    /// `None` if the OS has no memory.
    pub fn filled(item: T, len: usize) -> Option<Self> {
        let mut new = Self::with_bytes(len.checked_mul(size_of::<T>())?.max(FIRST_BYTES))?;
        (0..len).try_for_each(|_| new.push(item))?;
        Some(new)
    }

    fn with_bytes(bytes: usize) -> Option<Self> {
        Some(Self { start: memory::map(bytes)?.cast(), len: 0, bytes })
    }

    /// `None`, with nothing changed, if the OS has no memory.
    pub fn push(&mut self, item: T) -> Option<()> {
        if self.len == self.bytes / size_of::<T>() {
            let mut larger = Self::with_bytes(self.bytes.checked_mul(2)?.max(FIRST_BYTES))?;
            // SAFETY: the mapping is new, and has room for more than these items.
            unsafe { larger.start.copy_from_nonoverlapping(self.start, self.len) };
            larger.len = self.len;
            *self = larger;
        }
        // SAFETY: the mapping has room for one more.
        unsafe { self.start.add(self.len).write(item) };
        self.len += 1;
        Some(())
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl<T: Copy> Deref for MappedVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: `push` has written that many items.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T: Copy> DerefMut for MappedVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and the mapping is this value's alone.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T: Copy> Drop for MappedVec<T> {
    fn drop(&mut self) {
        if self.bytes > 0 {
            // SAFETY: `with_bytes` mapped it, and it is no longer borrowed.
            unsafe { memory::unmap(self.start.cast(), self.bytes) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_outlast_its_growth() {
        let mut items = MappedVec::filled([7_u64; 3], 2).unwrap();
        (2..10_000).for_each(|number| items.push([number; 3]).unwrap());
        assert!(items.iter().map(|item| item[2]).eq([7, 7].into_iter().chain(2..10_000)));
        assert!(MappedVec::<u8>::new().is_empty() && MappedVec::filled(0_u64, usize::MAX).is_none());
    }
}
