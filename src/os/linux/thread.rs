//! Threads: their identity, their exit, waiting for them, and forking.

use super::errno::keeping_errno;
pub use super::library::at_fork;
pub use super::stack::range as stack;
use super::weak::weak;
pub use crate::os::pthread::{ExitHook, id};
use core::ffi::{c_char, c_int};
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicU32;

/// False where libc cannot tell: on musl, and before glibc 2.32.
pub fn is_the_only_thread() -> bool {
    // SAFETY: glibc writes the flag only while there is one thread.
    weak!("__libc_single_threaded" as NonNull<c_char>).is_some_and(|flag| unsafe { flag.read() } != 0)
}

/// The cores that the process may run on.
pub fn cores() -> usize {
    // SAFETY: all zeros is an empty set.
    let mut set: libc::cpu_set_t = unsafe { core::mem::zeroed() };
    // SAFETY: `set` has the size given. The process's mask is asked for, since a thread may be pinned.
    let known = unsafe { libc::sched_getaffinity(libc::getpid(), size_of_val(&set), &mut set) } == 0;
    // SAFETY: `set` is initialized. The call fails when the machine has more cores than the set holds.
    (if known { unsafe { libc::CPU_COUNT(&set) } } else { libc::CPU_SETSIZE }).max(1) as usize
}

/// Not libc's sleep, at which a thread can be cancelled while it holds our locks.
pub fn sleep(nanoseconds: u32) {
    let mut left = libc::timespec { tv_sec: 0, tv_nsec: nanoseconds.into() };
    keeping_errno(|| {
        // SAFETY: `left` is readable and writable.
        while unsafe { libc::syscall(libc::SYS_nanosleep, &raw const left, &raw mut left) } != 0
            && std::io::Error::last_os_error().raw_os_error() == Some(libc::EINTR)
        {}
    });
}

/// Sleeps until `word` is woken, unless it is not 1. It may return early.
pub fn wait_while_one(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAIT);
}

pub fn wake_one(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAKE);
}

#[cold]
fn futex(word: &AtomicU32, operation: c_int) {
    let (operation, forever) = (operation | libc::FUTEX_PRIVATE_FLAG, ptr::null::<libc::timespec>());
    // SAFETY: `word` is a live, aligned 32-bit value.
    keeping_errno(|| unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, 1, forever) });
}
