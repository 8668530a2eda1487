//! An array in a block of the allocator, so that it is counted and limited like any other memory.

use super::policy::Arrays;
use crate::account::ledger::Domain;
use crate::alloc::{self, AllocFlags};
use crate::heap::block::Block;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::slice;

pub struct Array<T> {
    start: NonNull<T>,
    len: u32,
    domain: Domain,
}

/// The policy's tables count in their cache's domain.
impl Arrays for Domain {
    type Array<T: Copy> = Array<T>;

    fn array<T: Copy>(self, len: usize, item: T) -> Option<Array<T>> {
        Array::new(len, item, AllocFlags::optional(self))
    }
}

impl<T: Copy> Array<T> {
    pub fn new(len: usize, item: T, flags: AllocFlags) -> Option<Self> {
        const { assert!(align_of::<T>() <= 8) };
        let start = alloc::allocate_with(len.checked_mul(size_of::<T>())?, flags)?.start().cast::<T>();
        for index in 0..len {
            // SAFETY: the block is new, aligned and large enough.
            unsafe { start.add(index).write(item) };
        }
        debug_assert!(u32::try_from(len).is_ok(), "no block is as large as 2 GiB");
        Some(Self { start, len: len as u32, domain: flags.domain })
    }
}

impl<T> Deref for Array<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: `new` filled that many.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len as usize) }
    }
}

impl<T> DerefMut for Array<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: `new` filled that many, and the block is this array's alone.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len as usize) }
    }
}

impl<T> Drop for Array<T> {
    fn drop(&mut self) {
        // SAFETY: `new` allocated the block that starts there.
        unsafe { alloc::free(Block::at(self.start.cast()), self.domain) }
    }
}
