//! Windows on x86-64, with the GNU or the Microsoft tools.

pub mod barrier;
mod last_error;
pub mod loader;
pub mod memory;
mod pe;
mod symbols;
pub mod thread;
#[cfg(tls_in_assembly)]
pub mod tls;

pub(super) use super::constructor as sections;
pub use super::standard::{allowance, environment, figures_file, process};
#[cfg(not(tls_in_assembly))]
pub(super) use super::thread_local as tls;

pub mod clock {
    pub use crate::os::standard::clock::nanos;

    /// Milliseconds since the system started, to within 16.
    pub fn coarse_millis() -> u64 {
        // SAFETY: no preconditions.
        unsafe { windows_sys::Win32::System::SystemInformation::GetTickCount64() }
    }
}

/// It prints to whatever the standard error handle is at the time, so there is nothing to prepare.
pub mod stderr {
    use super::last_error::keeping_last_error;
    use windows_sys::Win32::Storage::FileSystem::WriteFile;
    use windows_sys::Win32::System::Console::{GetStdHandle, STD_ERROR_HANDLE};

    pub fn remember() {}

    pub fn keep_for_exit() {}

    pub fn write(text: &[u8]) {
        let (mut written, in_turn) = (0, core::ptr::null_mut());
        // SAFETY: `text` is readable for its length, and `written` is writable.
        keeping_last_error(|| unsafe {
            WriteFile(GetStdHandle(STD_ERROR_HANDLE), text.as_ptr(), text.len() as u32, &mut written, in_turn)
        });
    }
}
