//! SQLite's main mutex, under which it initializes its allocator.

use crate::ffi::SQLITE_MUTEX_STATIC_MAIN;
use core::ffi::{c_int, c_void};

/// A SQLite's functions for it. A build without mutexes has none.
#[derive(Clone, Copy)]
pub struct MainMutex {
    pub alloc: unsafe extern "C" fn(c_int) -> *mut c_void,
    pub enter: unsafe extern "C" fn(*mut c_void),
    pub leave: unsafe extern "C" fn(*mut c_void),
}

impl MainMutex {
    /// Also makes SQLite fill in its mutex methods now. It does that without a lock, so a thread that
    /// raced to be first could otherwise overwrite the one that `limits` replaces.
    pub fn get(self) -> *mut c_void {
        // SAFETY: a static mutex can be had before initialization, and getting it takes no lock.
        unsafe { (self.alloc)(SQLITE_MUTEX_STATIC_MAIN) }
    }

    /// Runs `work` while no other thread can begin to initialize SQLite. This one must not hold the mutex.
    pub fn around<T>(self, work: impl FnOnce() -> T) -> T {
        let mutex = self.get();
        // SAFETY: the mutex is this SQLite's.
        unsafe { (self.enter)(mutex) };
        let result = work();
        // SAFETY: entered above.
        unsafe { (self.leave)(mutex) };
        result
    }
}
