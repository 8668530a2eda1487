//! An array in a block of the allocator, so that it is counted and limited like any other memory.

use super::policy::memory::Memory;
use crate::account::ledger::Domain;
use crate::alloc::{self, AllocFlags};
use crate::heap::block::Block;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::slice;

pub struct Array<T> {
    block: Block,
    len: u32,
    domain: Domain,
    items: PhantomData<T>,
}

/// Gives the policy its tables, in that domain.
#[derive(Clone, Copy)]
pub struct Blocks(pub Domain);

impl Memory for Blocks {
    type Array<T: Copy> = Array<T>;

    fn array<T: Copy>(self, len: usize, item: T) -> Option<Array<T>> {
        Array::new(len, item, AllocFlags::optional(self.0))
    }
}

impl<T: Copy> Array<T> {
    pub fn new(len: usize, item: T, flags: AllocFlags) -> Option<Self> {
        const { assert!(align_of::<T>() <= 8) };
        let block = alloc::allocate_with(len.checked_mul(size_of::<T>())?, flags)?;
        // SAFETY: the block is new, aligned and large enough.
        (0..len).for_each(|index| unsafe { block.start().cast::<T>().add(index).write(item) });
        // No block is as large as 2 GiB.
        Some(Self { block, len: len as u32, domain: flags.domain, items: PhantomData })
    }
}

impl<T> Deref for Array<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: `new` filled that many.
        unsafe { slice::from_raw_parts(self.block.start().cast().as_ptr(), self.len as usize) }
    }
}

impl<T> DerefMut for Array<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: `new` filled that many, and the block is this array's alone.
        unsafe { slice::from_raw_parts_mut(self.block.start().cast().as_ptr(), self.len as usize) }
    }
}

impl<T> Drop for Array<T> {
    fn drop(&mut self) {
        // SAFETY: `new` allocated it.
        unsafe { alloc::free(self.block, self.domain) }
    }
}
