//! What every Unix offers for threads.

use core::ffi::c_void;

/// Never 0, unique among live threads, and the same in a forked child.
pub fn id() -> usize {
    // SAFETY: no preconditions.
    unsafe { libc::pthread_self() as usize }
}

/// Calls a function as each thread that armed it exits. A process makes only one.
pub struct ExitHook(libc::pthread_key_t);

impl ExitHook {
    pub fn new(on_exit: unsafe extern "C" fn(*mut c_void)) -> Option<Self> {
        let mut key = 0;
        // SAFETY: `key` is writable.
        (unsafe { libc::pthread_key_create(&mut key, Some(on_exit)) } == 0).then_some(Self(key))
    }

    /// Returns false if libc has no memory for it.
    pub fn arm(&self) -> bool {
        // SAFETY: the key is never deleted, and the library with its destructor never unloaded.
        unsafe { libc::pthread_setspecific(self.0, core::ptr::dangling()) == 0 }
    }
}

pub type ForkHandler = unsafe extern "C" fn();

/// Installs `fork` handlers for good. They are skipped if libc has no memory for them.
#[cfg(not(all(os_layer = "linux", target_env = "gnu")))]
pub fn at_fork(prepare: ForkHandler, parent: ForkHandler, child: ForkHandler) {
    unsafe extern "C" {
        safe fn pthread_atfork(prepare: ForkHandler, parent: ForkHandler, child: ForkHandler) -> core::ffi::c_int;
    }
    pthread_atfork(prepare, parent, child);
}
