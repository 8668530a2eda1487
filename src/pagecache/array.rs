//! An array in a block of the allocator, so that it is counted and limited like any other memory.

use super::policy::memory::Memory;
use crate::allocator::{calls, threads};
use crate::backends::block::Block;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::slice;

pub struct Array<T> {
    block: Block,
    len: usize,
    items: PhantomData<T>,
}

/// Gives the policy its tables.
pub struct Blocks;

impl Memory for Blocks {
    type Array<T: Copy> = Array<T>;

    fn array<T: Copy>(len: usize, item: T) -> Option<Array<T>> {
        Array::new(len, item)
    }
}

impl<T: Copy> Array<T> {
    pub fn new(len: usize, item: T) -> Option<Self> {
        const { assert!(align_of::<T>() <= 8) };
        let block = calls::allocate(len.checked_mul(size_of::<T>())?, threads::part())?;
        // SAFETY: the block is new, aligned and large enough.
        (0..len).for_each(|index| unsafe { block.start().cast::<T>().add(index).write(item) });
        Some(Self { block, len, items: PhantomData })
    }
}

impl<T> Deref for Array<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: `new` filled that many.
        unsafe { slice::from_raw_parts(self.block.start().cast().as_ptr(), self.len) }
    }
}

impl<T> DerefMut for Array<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: `new` filled that many, and the block is this array's alone.
        unsafe { slice::from_raw_parts_mut(self.block.start().cast().as_ptr(), self.len) }
    }
}

impl<T> Drop for Array<T> {
    fn drop(&mut self) {
        // SAFETY: `new` allocated it.
        unsafe { calls::free(self.block, threads::part()) }
    }
}
