//! The thread's storage in the C libraries, where `thread_local!` would call `__tls_get_addr`.
//!
//! Stable Rust does not offer the initial-exec model. glibc can load a module that uses it late only if all
//! its thread-local data is small, and musl cannot at all, so it is not used there.

pub(in crate::os) use super::arch::tls::*;

core::arch::global_asm!(
    ".pushsection .tbss,\"awT\",@nobits",
    ".balign 64",
    ".globl sqalloc_thread_storage",
    ".hidden sqalloc_thread_storage",
    ".type sqalloc_thread_storage,@object",
    "sqalloc_thread_storage: .zero {size}",
    ".popsection",
    size = const size_of::<crate::os::tls::Storage>(),
);
