//! Everything that the ledger and the page caches' locks synchronize with, so that a model checker can stand in for it.

pub use crate::os::barrier;
pub use crate::os::lock::Lock;
pub use crate::os::sync::AtomicI64;
pub use crate::os::thread::Backoff;
pub use core::sync::atomic::{AtomicBool, AtomicU8};

/// `UnsafeCell` with loom's interface.
#[repr(transparent)]
pub struct UnsafeCell<T>(core::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub fn new(value: T) -> Self {
        Self(core::cell::UnsafeCell::new(value))
    }

    #[inline(always)]
    pub fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        access(self.0.get())
    }
}
