//! The two sides of the barrier: `FlushProcessWriteBuffers`, and nothing at all.

use super::pe::Module;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;
use windows_sys::Win32::System::Threading::FlushProcessWriteBuffers;
use windows_sys::w;

/// In Wine the call may do nothing and still succeed, and no caller can tell.
pub fn has_heavy() -> bool {
    // SAFETY: a terminated string, and ntdll is never unloaded.
    let ntdll = unsafe { Module::named(w!("ntdll.dll")) };
    ntdll.is_some_and(|ntdll| ntdll.symbol(c"wine_get_version").is_none())
}

pub fn register_if_cheap() {}

#[inline(always)]
pub fn light() {
    compiler_fence(SeqCst);
}

pub fn heavy() {
    // SAFETY: no preconditions.
    unsafe { FlushProcessWriteBuffers() }
}
