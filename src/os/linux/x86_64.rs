//! The assembly for x86-64.

/// Starts to fetch a cache line. Any address will do, even null.
#[inline(always)]
pub fn prefetch(address: *const u8) {
    use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}

/// Loads a symbol's GOT entry into the first operand.
#[doc(hidden)]
#[macro_export]
macro_rules! load_address {
    ($name:literal) => {
        concat!("mov {0}, qword ptr [rip + ", $name, "@GOTPCREL]")
    };
}

/// At a function's entry, makes its return address the argument after these.
#[doc(hidden)]
#[macro_export]
#[rustfmt::skip]
macro_rules! pass_caller {
    () => { "mov rdi, [rsp]" };
    ($a:tt) => { "mov rsi, [rsp]" };
    ($a:tt $b:tt) => { "mov rdx, [rsp]" };
    ($a:tt $b:tt $c:tt $d:tt) => { "mov r8, [rsp]" };
}

/// Goes on at the operand `body`.
#[doc(hidden)]
#[macro_export]
macro_rules! jump {
    () => {
        "jmp {body}"
    };
}

/// The body of a function of two arguments, which passes them to the operand `first`, and then to what that returns.
#[doc(hidden)]
#[macro_export]
macro_rules! call_then_jump {
    () => {
        concat!(
            "push rdi\n",
            "push rsi\n",
            // This aligns the stack.
            "push rsi\n",
            "call {first}\n",
            "pop rsi\n",
            "pop rsi\n",
            "pop rdi\n",
            "jmp rax\n",
        )
    };
}

/// The thread's storage in the initial-exec model.
#[cfg(tls_in_assembly)]
pub mod tls {
    use crate::os::tls::Storage;
    use core::arch::asm;

    #[inline(always)]
    pub(in crate::os) fn address() -> *const Storage {
        let address: usize;
        // SAFETY: reads the thread pointer and a GOT entry. A coroutine may change threads in any call, so the result
        // counts as read from memory.
        unsafe {
            asm!(
                "mov {address}, qword ptr fs:[0]",
                "add {address}, qword ptr [rip + sqalloc_thread_storage@GOTTPOFF]",
                address = out(reg) address,
                options(nostack, readonly, pure),
            );
        }
        address as *const Storage
    }

    #[inline(always)]
    pub unsafe fn read_word<const OFFSET: usize>() -> *mut u8 {
        let value: *mut u8;
        // SAFETY: the caller names a word of the thread's storage.
        unsafe {
            asm!(
                "mov {value}, qword ptr [rip + sqalloc_thread_storage@GOTTPOFF]",
                "mov {value}, qword ptr fs:[{value} + {offset}]",
                value = out(reg) value,
                offset = const OFFSET,
                options(nostack, preserves_flags, readonly, pure),
            );
        }
        value
    }

    #[inline(always)]
    pub unsafe fn write_word<const OFFSET: usize>(value: usize) {
        // SAFETY: as in `read_word`.
        unsafe {
            asm!(
                "mov {base}, qword ptr [rip + sqalloc_thread_storage@GOTTPOFF]",
                "mov qword ptr fs:[{base} + {offset}], {value}",
                base = out(reg) _,
                value = in(reg) value,
                offset = const OFFSET,
                options(nostack, preserves_flags),
            );
        }
    }
}
