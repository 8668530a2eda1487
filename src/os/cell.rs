//! A static that is written while SQLite is being configured, and read without a lock afterwards.

use core::cell::UnsafeCell;

pub struct ConfigCell<T>(UnsafeCell<T>);

// SAFETY: `set` forbids overlapping access.
unsafe impl<T: Send + Sync> Sync for ConfigCell<T> {}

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
