//! What glibc does differently from musl.

use super::weak::weak;
use crate::os::pthread::ForkHandler;
use core::ffi::{c_int, c_void};

/// Installs `fork` handlers for good. They are skipped if libc has no memory for them.
#[inline(always)]
pub fn at_fork(prepare: ForkHandler, parent: ForkHandler, child: ForkHandler) {
    type Register = unsafe extern "C" fn(ForkHandler, ForkHandler, ForkHandler, *mut c_void) -> c_int;
    // What `pthread_atfork` calls. This way it is reached without the PLT, and so during relocation too.
    // Only a static program that cannot fork lacks it.
    if let Some(register) = weak!("__register_atfork" as Register) {
        // SAFETY: the library is never unloaded.
        unsafe { register(prepare, parent, child, core::ptr::null_mut()) };
    }
}

/// Fills `frames` with return addresses, innermost first, and leaves the rest as it is.
pub fn backtrace(frames: &mut [usize]) {
    // SAFETY: `frames` has room for this many pointers.
    unsafe { libc::backtrace(frames.as_mut_ptr().cast(), frames.len() as c_int) };
}

/// A preloaded library's constructor runs after all other libraries'. The resolver of an indirect function
/// runs before any constructor, and before libc is initialized.
#[doc(hidden)]
#[macro_export]
macro_rules! at_relocation {
    ($function:path) => {
        #[unsafe(link_section = "sqalloc_always")]
        extern "C" fn resolver() -> usize {
            $function();
            0
        }
        core::arch::global_asm!(
            ".pushsection sqalloc_always,\"ax\",@progbits",
            ".balign 4",
            ".type sqalloc_early,@gnu_indirect_function",
            "sqalloc_early:",
            $crate::jump!(),
            ".popsection",
            ".pushsection .data.rel.ro.sqalloc_early,\"awR\",@progbits",
            ".balign 8",
            ".quad sqalloc_early",
            ".popsection",
            body = sym resolver,
        );
    };
}
