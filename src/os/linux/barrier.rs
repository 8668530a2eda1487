//! The two sides of the barrier: `membarrier`, and nothing at all.

use super::errno::keeping_errno;
use super::thread::{is_the_only_thread, sleep};
use core::ffi::{c_int, c_long};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

fn membarrier(command: c_int) -> c_long {
    // SAFETY: the call takes no pointers.
    keeping_errno(|| unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) })
}

/// Whether the kernel offers the heavy side (Linux 4.14, unless a sandbox hides it).
pub fn has_heavy() -> bool {
    let commands = membarrier(libc::MEMBARRIER_CMD_QUERY);
    commands > 0 && commands & c_long::from(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) != 0
}

/// Registers now if that is free. Once threads exist it takes milliseconds, so it waits for first use.
pub fn register_if_cheap() {
    if is_the_only_thread() {
        membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
    }
}

#[inline(always)]
pub fn light() {
    compiler_fence(SeqCst);
}

pub fn heavy() {
    if is_the_only_thread() || membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) == 0 {
        return;
    }
    membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
    if membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) != 0 {
        // A sandbox took the call away after `has_heavy`. Outwait every core's store buffer.
        sleep(10_000_000);
    }
}
