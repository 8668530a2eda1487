//! Cells for statics.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::mem;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicUsize};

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
        // SAFETY: the cell is used only for enums without fields and for numbers, whose one byte is never padding.
        unsafe { mem::transmute_copy(&value) }
    }

    #[inline]
    pub fn get(&self) -> T {
        // SAFETY: every byte stored was a `T`.
        unsafe { mem::transmute_copy(&self.0.load(Acquire)) }
    }

    /// For a hot path that reads nothing else on the strength of the value.
    #[inline(always)]
    pub fn get_relaxed(&self) -> T {
        // SAFETY: as in `get`.
        unsafe { mem::transmute_copy(&self.0.load(Relaxed)) }
    }

    pub fn set(&self, value: T) {
        self.0.store(Self::byte(value), Release);
    }
}

/// A function pointer that any thread may read or write.
pub struct FnCell<F>(AtomicUsize, PhantomData<F>);

impl<F> FnCell<Option<F>> {
    pub const fn none() -> Self {
        Self(AtomicUsize::new(0), PhantomData)
    }
}

impl<F: Copy> FnCell<F> {
    pub fn new(function: F) -> Self {
        Self(AtomicUsize::new(Self::address(function)), PhantomData)
    }

    fn address(function: F) -> usize {
        const { assert!(size_of::<F>() == size_of::<usize>()) };
        // SAFETY: the cell is used only for function pointers, or options of them, where `None` is 0.
        unsafe { mem::transmute_copy(&function) }
    }

    #[inline(always)]
    pub fn get(&self) -> F {
        // SAFETY: every address stored was an `F`.
        unsafe { mem::transmute_copy(&self.0.load(Acquire)) }
    }

    /// It writes only if that changes it, since many threads may be reading.
    pub fn set(&self, function: F) {
        if self.0.load(Acquire) != Self::address(function) {
            self.0.store(Self::address(function), Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_give_back_what_was_stored() {
        let switch = EnumCell::new(None);
        for value in [Some(true), None, Some(false)] {
            switch.set(value);
            assert_eq!(switch.get(), value);
        }
        let hook = FnCell::<Option<fn(u8) -> u8>>::none();
        assert!(hook.get().is_none());
        hook.set(Some(u8::reverse_bits));
        assert_eq!(hook.get().unwrap()(1), 128);
    }
}
