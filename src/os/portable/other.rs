//! What the portable layer does with std alone.

pub use crate::os::fallback::at_fork;
use core::cell::Cell;
use core::ffi::c_void;
use core::ptr::{self, NonNull};
use std::io::Write;

type OnExit = unsafe extern "C" fn(*mut c_void);

struct Armed(Cell<Option<OnExit>>);

impl Drop for Armed {
    fn drop(&mut self) {
        let Some(on_exit) = self.0.get() else { return };
        // SAFETY: the call that the hook was armed for.
        unsafe { on_exit(ptr::null_mut()) }
    }
}

thread_local! {
    static ARMED: Armed = const { Armed(Cell::new(None)) };
    static IDENTITY: u8 = const { 0 };
}

/// Calls a function as each thread that armed it exits. A process makes only one.
pub struct ExitHook(OnExit);

impl ExitHook {
    pub fn new(on_exit: OnExit) -> Option<Self> {
        Some(Self(on_exit))
    }

    /// Returns false if the thread is already past its destructors.
    pub fn arm(&self) -> bool {
        ARMED.try_with(|armed| armed.0.set(Some(self.0))).is_ok()
    }
}

/// Never 0, and unique among live threads.
pub fn id() -> usize {
    IDENTITY.with(|byte| ptr::from_ref(byte).addr())
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Nothing here maps or discards pages, so any granule will do.
pub fn page_size() -> usize {
    4096
}

/// Pages stay resident until their whole region is freed.
pub unsafe fn discard_pages(_start: NonNull<u8>, _len: usize) {}

pub fn write(text: &[u8]) {
    _ = std::io::stderr().write_all(text);
}
