//! Each thread's own storage. It starts as zeros and has no destructor, so it works until the thread is gone.

use super::platform::tls as model;
use core::cell::{Cell, UnsafeCell};
use core::mem::MaybeUninit;

/// What the platform keeps a copy of for each thread.
#[repr(C, align(8))]
pub(super) struct Storage {
    /// For the layers above, which give it a type in one place.
    upper: UnsafeCell<MaybeUninit<[usize; 15]>>,
    /// How many locks the thread holds or awaits.
    pub locks_held: Cell<isize>,
    /// The bottom and the top of its stack, once they have been asked for.
    #[cfg(os_layer = "linux")]
    pub stack: Cell<(usize, usize)>,
}

#[inline(always)]
pub(super) fn storage() -> &'static Storage {
    // SAFETY: all zeros is a valid `Storage`. It is not `Sync`, so the reference ends with the thread.
    unsafe { &*model::address() }
}

/// The thread's state for the layers above.
///
/// # Safety
/// Every call names the same `T`, which is not `Sync`, and is valid as all zeros.
#[inline(always)]
pub unsafe fn state<T>() -> &'static T {
    const { assert!(size_of::<T>() <= core::mem::offset_of!(Storage, locks_held) && align_of::<T>() <= 8) };
    // SAFETY: the caller's promise, and the room was checked above.
    unsafe { &*storage().upper.get().cast() }
}

/// Reads the word at that offset in the [`state`]. On x86-64 this takes one instruction less than a reference would.
///
/// # Safety
/// A `Cell` of a pointer's size lies there.
#[inline(always)]
pub unsafe fn read_word<const OFFSET: usize>() -> *mut u8 {
    cfg_select! {
        // SAFETY: the caller's promise.
        all(tls_in_assembly, os_layer = "linux", target_arch = "x86_64") => unsafe { model::read_word::<OFFSET>() },
        // SAFETY: the caller's promise.
        _ => unsafe { model::address().byte_add(OFFSET).cast::<*mut u8>().read() },
    }
}

/// # Safety
/// As for [`read_word`], and the value is valid there.
#[inline(always)]
pub unsafe fn write_word<const OFFSET: usize>(value: usize) {
    cfg_select! {
        // SAFETY: the caller's promise.
        all(tls_in_assembly, os_layer = "linux", target_arch = "x86_64") => unsafe { model::write_word::<OFFSET>(value) },
        // SAFETY: the caller's promise.
        _ => unsafe { model::address().byte_add(OFFSET).cast::<usize>().cast_mut().write(value) },
    }
}
