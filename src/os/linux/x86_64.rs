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

/// The thread's words in the initial-exec model.
#[cfg(tls_in_assembly)]
pub mod tls {
    use core::arch::asm;
    use core::ffi::c_void;

    #[inline(always)]
    pub fn get<const INDEX: usize>() -> *mut c_void {
        let value: *mut c_void;
        // SAFETY: `Word` checks the index, so this reads inside the thread's copy of the symbol.
        unsafe {
            asm!(
                "mov {value}, qword ptr [rip + sqalloc_thread_words@GOTTPOFF]",
                "mov {value}, qword ptr fs:[{value} + {offset}]",
                value = out(reg) value,
                offset = const INDEX * size_of::<usize>(),
                options(nostack, preserves_flags, readonly, pure),
            );
        }
        value
    }

    #[inline(always)]
    pub fn set<const INDEX: usize>(value: *mut c_void) {
        // SAFETY: as in `get`.
        unsafe {
            asm!(
                "mov {base}, qword ptr [rip + sqalloc_thread_words@GOTTPOFF]",
                "mov qword ptr fs:[{base} + {offset}], {value}",
                base = out(reg) _,
                value = in(reg) value,
                offset = const INDEX * size_of::<usize>(),
                options(nostack, preserves_flags),
            );
        }
    }
}
