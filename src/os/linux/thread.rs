//! Threads: their identity, their stacks, waiting for them, the heavy barrier, and forking.

use super::symbols::weak;
use super::sys::{failed_with, filled_by, keeping_errno};
pub use crate::os::pthread::*;
use crate::os::tls;
use core::ffi::{c_char, c_int, c_long};
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicU32;

/// False if the process has never had a second thread. libc cannot tell on musl, or before glibc 2.32.
pub fn may_have_others() -> bool {
    // SAFETY: glibc writes the flag only while there is one thread.
    weak!("__libc_single_threaded" as NonNull<c_char>).is_none_or(|flag| unsafe { flag.read() } == 0)
}

pub fn is_main_thread() -> bool {
    // SAFETY: neither takes an argument.
    unsafe { libc::syscall(libc::SYS_gettid) == libc::getpid().into() }
}

/// Installs `fork` handlers for good. They are skipped if libc has no memory for them.
#[cfg(target_env = "gnu")]
#[inline(always)]
pub fn at_fork(prepare: ForkHandler, parent: ForkHandler, child: ForkHandler) {
    type Register = unsafe extern "C" fn(ForkHandler, ForkHandler, ForkHandler, *mut libc::c_void) -> c_int;
    // What `pthread_atfork` calls. This way it is reached without the PLT, and so during relocation too.
    // Only a static program that cannot fork lacks it.
    if let Some(register) = weak!("__register_atfork" as Register) {
        // SAFETY: the library is never unloaded.
        unsafe { register(prepare, parent, child, ptr::null_mut()) };
    }
}

/// The cores that the process may run on.
pub fn cores() -> usize {
    // SAFETY: the set is all integers, and has the size given. The process's mask is asked for, since a thread may be
    // pinned.
    let set = unsafe { filled_by(|set| libc::sched_getaffinity(libc::getpid(), size_of::<libc::cpu_set_t>(), set)) };
    // SAFETY: the set is initialized. There is none when the machine has more cores than a set holds.
    set.map_or(libc::CPU_SETSIZE, |set| unsafe { libc::CPU_COUNT(&set) }).max(1) as usize
}

/// Not libc's sleep, at which a thread can be cancelled while it holds our locks.
pub fn sleep(nanoseconds: u32) {
    debug_assert!(nanoseconds < 1_000_000_000);
    let mut left = libc::timespec { tv_sec: 0, tv_nsec: nanoseconds.into() };
    keeping_errno(|| {
        // SAFETY: `left` is readable and writable.
        while unsafe { libc::syscall(libc::SYS_nanosleep, &raw const left, &raw mut left) } != 0
            && failed_with(libc::EINTR)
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

fn membarrier(command: c_int) -> c_long {
    // SAFETY: the call takes no pointers.
    keeping_errno(|| unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) })
}

/// Whether the kernel offers the heavy barrier (Linux 4.14, unless a sandbox hides it).
pub fn has_heavy_barrier() -> bool {
    let commands = membarrier(libc::MEMBARRIER_CMD_QUERY);
    commands > 0 && commands & c_long::from(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) != 0
}

/// Registers for it now if that is free. Once threads exist it takes milliseconds, so it waits for first use.
pub fn register_if_cheap() {
    if !may_have_others() {
        membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
    }
}

pub fn heavy_barrier() {
    if !may_have_others() || membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) == 0 {
        return;
    }
    membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
    if membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) != 0 {
        // A sandbox took the call away after `has_heavy_barrier`. Outwait every core's store buffer.
        sleep(10_000_000);
    }
}

/// Where the thread's stack lies; empty if that is not known. A thread's first call may call `malloc`.
pub fn stack() -> Range<usize> {
    let known = &tls::storage().stack;
    if known.get() == (0, 0) {
        let found = keeping_errno(if is_main_thread() { main_stack } else { later_stack }).unwrap_or(1..1);
        known.set((found.start, found.end));
    }
    known.get().0..known.get().1
}

/// For this one, glibc would read all of /proc/self/maps, and musl would tell only of the part that is in use.
fn main_stack() -> Option<Range<usize>> {
    /// It is taken to be no larger.
    const MOST_BYTES: usize = 8 << 20;
    // SAFETY: an `rlimit` is all integers.
    let limit = unsafe { filled_by(|limit| libc::getrlimit(libc::RLIMIT_STACK, limit)) }?;
    // SAFETY: takes no pointers. The kernel puts the program's path at the top of this stack.
    let top = unsafe { libc::getauxval(libc::AT_EXECFN) } as usize;
    Some(top.checked_sub(MOST_BYTES.min(limit.rlim_cur as usize))?..top)
}

fn later_stack() -> Option<Range<usize>> {
    let (mut bottom, mut size) = (ptr::null_mut(), 0);
    // SAFETY: the attributes are all integers, and are read and destroyed only if the first call has filled them.
    unsafe {
        let mut attributes = filled_by(|attributes| libc::pthread_getattr_np(libc::pthread_self(), attributes))?;
        libc::pthread_attr_getstack(&attributes, &mut bottom, &mut size);
        libc::pthread_attr_destroy(&mut attributes);
    }
    Some(bottom.addr()..bottom.addr() + size)
}

#[cfg(test)]
mod tests {
    use crate::os::thread::stack_left;

    #[test]
    fn a_new_thread_has_most_of_its_stack_left() {
        let left = std::thread::Builder::new().stack_size(1 << 20).spawn(stack_left).unwrap().join().unwrap();
        // glibc may reuse a stack of up to four times the size.
        assert!((900 << 10..4 << 20).contains(&left), "{left}");
    }
}
