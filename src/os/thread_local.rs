//! The thread's storage as Rust's `thread_local!` keeps it. In a program, the linker makes that as direct
//! as any assembly.

use super::tls::Storage;

thread_local! {
    // SAFETY: all zeros is a valid `Storage`.
    static STORAGE: Storage = const { unsafe { core::mem::zeroed() } };
}

#[inline(always)]
pub(super) fn address() -> *const Storage {
    STORAGE.with(core::ptr::from_ref)
}
