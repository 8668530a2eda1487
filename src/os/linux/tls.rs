//! The thread's words in the C libraries, where `thread_local!` would call `__tls_get_addr`.
//!
//! Stable Rust does not offer the initial-exec model. glibc can load a module that uses it late only if all
//! its thread-local data is small, and musl cannot at all, so it is not used there.

pub use super::arch::tls::{get, set};

core::arch::global_asm!(
    ".pushsection .tbss,\"awT\",@nobits",
    ".balign 64",
    ".globl sqalloc_thread_words",
    ".hidden sqalloc_thread_words",
    ".type sqalloc_thread_words,@object",
    "sqalloc_thread_words: .zero {size}",
    ".popsection",
    size = const crate::os::THREAD_WORDS * size_of::<usize>(),
);
