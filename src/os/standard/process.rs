//! Which process this is, and ending it.

use std::path::PathBuf;
use std::sync::LazyLock;

/// 0 where there are no processes, and std would panic.
pub fn id() -> u32 {
    if cfg!(any(unix, windows)) { std::process::id() } else { 0 }
}

/// The name of the program's file.
pub fn name() -> &'static [u8] {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| std::env::current_exe().unwrap_or_default());
    PATH.file_name().map_or(b"the program", |name| name.as_encoded_bytes())
}

pub use name as program;

/// There is no launcher here, and so no wrapper to recognize by its children.
#[derive(Clone, Copy)]
pub struct Children;

impl Children {
    pub fn now() -> Self {
        Self
    }

    pub fn has_had_any(self) -> bool {
        false
    }
}

unsafe extern "C" {
    fn fflush(stream: *mut core::ffi::c_void) -> core::ffi::c_int;
    safe fn _exit(status: core::ffi::c_int) -> !;
}

/// Writes out what the program has printed with stdio.
pub fn flush_streams() {
    // SAFETY: null stands for all streams.
    unsafe { fflush(core::ptr::null_mut()) };
}

/// Runs no handler of the program's.
pub fn exit_at_once(status: i32) -> ! {
    _exit(status)
}
