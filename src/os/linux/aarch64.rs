//! The assembly for aarch64.

use core::arch::asm;

/// Starts to fetch a cache line. Any address will do, even null.
#[inline(always)]
pub fn prefetch(address: *const u8) {
    // SAFETY: a prefetch never faults.
    unsafe { asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, preserves_flags, readonly)) }
}

/// Loads a symbol's GOT entry into the first operand.
#[doc(hidden)]
#[macro_export]
macro_rules! load_address {
    ($name:literal) => {
        concat!("adrp {0}, :got:", $name, "\nldr {0}, [{0}, :got_lo12:", $name, "]")
    };
}

/// At a function's entry, makes its return address the argument after these.
#[doc(hidden)]
#[macro_export]
#[rustfmt::skip]
macro_rules! pass_caller {
    () => { "mov x0, x30" };
    ($a:tt) => { "mov x1, x30" };
    ($a:tt $b:tt) => { "mov x2, x30" };
    ($a:tt $b:tt $c:tt $d:tt) => { "mov x4, x30" };
}

/// Goes on at the operand `body`.
#[doc(hidden)]
#[macro_export]
macro_rules! jump {
    () => {
        "b {body}"
    };
}

/// The body of a function of two arguments, which passes them to the operand `first`, and then to what that returns.
#[doc(hidden)]
#[macro_export]
macro_rules! call_then_jump {
    () => {
        concat!(
            "stp x29, x30, [sp, #-32]!\n",
            "stp x0, x1, [sp, #16]\n",
            "bl {first}\n",
            "mov x16, x0\n",
            "ldp x0, x1, [sp, #16]\n",
            "ldp x29, x30, [sp], #32\n",
            "br x16\n",
        )
    };
}

/// The thread's words in the initial-exec model.
#[cfg(tls_in_assembly)]
pub mod tls {
    use core::arch::asm;
    use core::ffi::c_void;

    #[inline(always)]
    fn word<const INDEX: usize>() -> *mut *mut c_void {
        let (thread, offset): (*mut *mut c_void, usize);
        // SAFETY: reads the thread pointer and a GOT entry, which never change on this thread.
        unsafe {
            asm!(
                "mrs {thread}, tpidr_el0",
                "adrp {offset}, :gottprel:sqalloc_thread_words",
                "ldr {offset}, [{offset}, :gottprel_lo12:sqalloc_thread_words]",
                thread = out(reg) thread,
                offset = out(reg) offset,
                options(nostack, preserves_flags, nomem, pure),
            );
        }
        thread.wrapping_byte_add(offset).wrapping_add(INDEX)
    }

    #[inline(always)]
    pub fn get<const INDEX: usize>() -> *mut c_void {
        // SAFETY: `Word` checks the index, so this is inside the thread's copy of the symbol.
        unsafe { word::<INDEX>().read() }
    }

    #[inline(always)]
    pub fn set<const INDEX: usize>(value: *mut c_void) {
        // SAFETY: as in `get`.
        unsafe { word::<INDEX>().write(value) }
    }
}
