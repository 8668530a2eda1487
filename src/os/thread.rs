//! Threads: their identity, their exit, waiting for them, and forking.

use core::cell::Cell;
use core::ffi::{c_int, c_void};
use core::ptr;

/// Never 0, unique among live threads, and the same in a forked child.
pub fn id() -> usize {
    // SAFETY: no preconditions.
    unsafe { libc::pthread_self() as usize }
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

/// Calls a function as each thread that armed it exits.
pub struct ExitHook(libc::pthread_key_t);

impl ExitHook {
    pub fn new(on_exit: unsafe extern "C" fn(*mut c_void)) -> Option<Self> {
        let mut key = 0;
        // SAFETY: `key` is writable.
        (unsafe { libc::pthread_key_create(&mut key, Some(on_exit)) } == 0).then_some(Self(key))
    }

    /// Returns false if libc has no memory for it.
    pub fn arm(&self, argument: *mut c_void) -> bool {
        // SAFETY: the key is never deleted, and the library with its destructor never unloaded.
        unsafe { libc::pthread_setspecific(self.0, argument) == 0 }
    }
}

/// Not libc's sleep, at which a thread can be cancelled while it holds our locks.
pub fn sleep(nanoseconds: u32) {
    let mut left = libc::timespec { tv_sec: 0, tv_nsec: nanoseconds.into() };
    super::keeping_errno(|| {
        // SAFETY: `left` is readable and writable.
        while unsafe { libc::syscall(libc::SYS_nanosleep, &raw const left, &raw mut left) } != 0
            && std::io::Error::last_os_error().raw_os_error() == Some(libc::EINTR)
        {}
    });
}

/// Waits for another thread to finish something short.
#[derive(Default)]
pub struct Backoff(Cell<u32>);

impl Backoff {
    pub fn wait(&self) {
        match self.0.replace(self.0.get().saturating_add(1)) {
            0..64 => core::hint::spin_loop(),
            64..72 => std::thread::yield_now(),
            // Yielding never lets a thread of lower real-time priority run.
            _ => sleep(50_000),
        }
    }
}

type ForkHandler = unsafe extern "C" fn();

/// Installs `fork` handlers for good. They are skipped if libc has no memory for them.
#[inline(always)]
pub fn at_fork(prepare: ForkHandler, parent: ForkHandler, child: ForkHandler) {
    // What `pthread_atfork` calls. Unlike that, it is reached without the PLT, and so during relocation too.
    unsafe extern "C" {
        fn __register_atfork(
            prepare: ForkHandler,
            parent: ForkHandler,
            child: ForkHandler,
            module: *mut c_void,
        ) -> c_int;
    }
    // SAFETY: the library is never unloaded.
    unsafe { __register_atfork(prepare, parent, child, ptr::null_mut()) };
}
