//! An asymmetric memory barrier: [`light`] on one thread and [`heavy`] on another order like two
//! sequentially consistent fences, and the light side costs no instruction.

use super::keeping_errno;
use core::ffi::{c_char, c_int, c_long};
use core::sync::atomic::{Ordering::SeqCst, compiler_fence};

fn membarrier(command: c_int) -> c_long {
    // SAFETY: the call takes no pointers.
    keeping_errno(|| unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) })
}

/// Whether the kernel offers the heavy side (Linux 4.14, unless a sandbox hides it).
pub fn is_available() -> bool {
    let commands = membarrier(libc::MEMBARRIER_CMD_QUERY);
    commands > 0 && commands & c_long::from(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) != 0
}

/// Registers now if that is free. Once threads exist it takes milliseconds, so it waits for first use.
pub fn register_if_cheap() {
    unsafe extern "C" {
        static __libc_single_threaded: c_char;
    }
    // SAFETY: glibc writes the flag only while there is one thread.
    if unsafe { __libc_single_threaded } != 0 {
        membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
    }
}

#[inline(always)]
pub fn light() {
    compiler_fence(SeqCst);
}

pub fn heavy() {
    if membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) == 0 {
        return;
    }
    membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
    if membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) != 0 {
        // A sandbox took the call away after `is_available`. Outwait every core's store buffer.
        super::thread::sleep(10_000_000);
    }
}
