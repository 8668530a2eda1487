//! Windows on x86-64, with the GNU or the Microsoft tools.

pub mod loader;
pub mod memory;
pub mod thread;

pub(crate) use super::fallback::at_load_and_exit;
pub use super::fallback::{allowed_memory, environment, process, stats_file};
use windows_sys::Win32::Foundation::{GetLastError, SetLastError};

/// Runs `call` and restores the last error, which SQLite may be about to read when it frees.
fn keeping_last_error<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: no preconditions.
    let saved = unsafe { GetLastError() };
    let result = call();
    // SAFETY: no preconditions.
    unsafe { SetLastError(saved) };
    result
}

pub mod clock {
    pub use crate::os::fallback::nanos;

    /// Milliseconds since the system started, to within 16.
    pub fn coarse_millis() -> u64 {
        // SAFETY: no preconditions.
        unsafe { windows_sys::Win32::System::SystemInformation::GetTickCount64() }
    }
}

pub mod stderr {
    use super::keeping_last_error;
    pub use crate::os::fallback::{keep_for_exit, remember};
    use windows_sys::Win32::Storage::FileSystem::WriteFile;
    use windows_sys::Win32::System::Console::{GetStdHandle, STD_ERROR_HANDLE};

    pub fn write(text: &[u8]) {
        let (mut written, in_turn) = (0, core::ptr::null_mut());
        // SAFETY: `text` is readable for its length, and `written` is writable.
        keeping_last_error(|| unsafe {
            WriteFile(GetStdHandle(STD_ERROR_HANDLE), text.as_ptr(), text.len() as u32, &mut written, in_turn)
        });
    }
}

/// Defines the symbols of the C libraries. Nothing is interposed, so their bodies get 0 for the caller's address.
///
/// The library refers weakly to some of these names, so the object that holds its code must not define them.
/// A `shared` library exports them as aliases. An `archive` leaves them to an `archive_member`, which the
/// linker takes only if nothing before it defines them. A weak definition would not do for GNU ld.
#[doc(hidden)]
#[macro_export]
macro_rules! define_symbols {
    (shared, $bodies:ident: $(fn $name:ident($($argument:tt)*) $(-> $result:ty)?;)+) => {
        $crate::define_symbols!(archive, $bodies: $(fn $name($($argument)*) $(-> $result)?;)+);
        core::arch::global_asm!(
            ".section .drectve,\"yn\"",
            $(concat!(".ascii \" -export:", stringify!($name), "=sqalloc_alone_", stringify!($name), "\""),)+
            ".text",
        );
    };
    (archive, $bodies:ident: $(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)+) => {
        $(#[allow(unused_unsafe)]
        unsafe extern "C" fn $name($($argument: $type),*) $(-> $result)? {
            // SAFETY: the caller's call, passed on.
            unsafe { $bodies::$name($($argument,)* 0) }
        }
        core::arch::global_asm!(
            ".text",
            concat!(".globl sqalloc_alone_", stringify!($name)),
            concat!("sqalloc_alone_", stringify!($name), ": jmp {body}"),
            body = sym $name,
        );)+
    };
    (archive_member, $bodies:ident: $(fn $name:ident($($argument:tt)*) $(-> $result:ty)?;)+) => {
        $(core::arch::global_asm!(
            ".text",
            concat!(".globl ", stringify!($name)),
            concat!(stringify!($name), ": jmp sqalloc_alone_", stringify!($name)),
        );)+
    };
}
