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

/// The thread's storage in the initial-exec model.
#[cfg(tls_in_assembly)]
pub mod tls {
    use crate::os::tls::Storage;
    use core::arch::asm;

    #[inline(always)]
    pub(in crate::os) fn address() -> *const Storage {
        let (thread, offset): (*const Storage, usize);
        // SAFETY: reads the thread pointer and a GOT entry, which never change on this thread.
        unsafe {
            asm!(
                "mrs {thread}, tpidr_el0",
                "adrp {offset}, :gottprel:sqalloc_thread_storage",
                "ldr {offset}, [{offset}, :gottprel_lo12:sqalloc_thread_storage]",
                thread = out(reg) thread,
                offset = out(reg) offset,
                options(nostack, preserves_flags, nomem, pure),
            );
        }
        thread.wrapping_byte_add(offset)
    }
}
