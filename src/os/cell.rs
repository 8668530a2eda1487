//! Cells for statics.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::mem;
use core::sync::atomic::{AtomicU8, Ordering::Acquire, Ordering::Release};

/// It is written while SQLite is being configured, and read without a lock afterwards.
pub struct ConfigCell<T>(UnsafeCell<T>);

// SAFETY: `set` forbids overlapping access.
unsafe impl<T: Sync> Sync for ConfigCell<T> {}

impl<T> ConfigCell<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    /// # Safety
    /// No other use of the cell, or of a reference from [`get`](Self::get), overlaps this.
    pub unsafe fn set(&self, value: T) {
        // SAFETY: the caller's promise.
        unsafe { *self.0.get() = value }
    }

    #[inline(always)]
    pub fn get(&self) -> &T {
        // SAFETY: `set`'s terms.
        unsafe { &*self.0.get() }
    }
}

/// A value of one byte that any thread may read or write.
pub struct EnumCell<T>(AtomicU8, PhantomData<T>);

impl<T: Copy> EnumCell<T> {
    pub const fn new(value: T) -> Self {
        Self(AtomicU8::new(Self::byte(value)), PhantomData)
    }

    const fn byte(value: T) -> u8 {
        const { assert!(size_of::<T>() == 1) };
        // SAFETY: the cell is used only for enums without fields, whose one byte is never padding.
        unsafe { mem::transmute_copy(&value) }
    }

    #[inline]
    pub fn get(&self) -> T {
        // SAFETY: every byte stored was a `T`.
        unsafe { mem::transmute_copy(&self.0.load(Acquire)) }
    }

    pub fn set(&self, value: T) {
        self.0.store(Self::byte(value), Release);
    }
}
