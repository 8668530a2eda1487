//! What Windows and the portable layer share: what std does well enough, and stubs for what only Linux can do.

pub mod stats_file;

use super::lock::ForkLock;
use core::ptr::NonNull;
use std::sync::LazyLock;
use std::time::Instant;

/// Runs one function among the program's constructors, and one at exit.
macro_rules! at_load_and_exit {
    ($load:path, $exit:path) => {
        const _: () = {
            unsafe extern "C" {
                safe fn atexit(handler: extern "C" fn()) -> core::ffi::c_int;
            }
            extern "C" fn exit() {
                $exit();
            }
            extern "C" fn load() {
                $load();
                atexit(exit);
            }
            #[used]
            #[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs"))]
            #[cfg_attr(windows, unsafe(link_section = ".CRT$XCT"))]
            #[cfg_attr(not(any(target_vendor = "apple", windows)), unsafe(link_section = ".init_array.00100"))]
            static ENTRY: extern "C" fn() = load;
        };
    };
}

pub(crate) use at_load_and_exit;

/// None: nothing is interposed.
#[doc(hidden)]
#[macro_export]
macro_rules! define_loader_hooks {
    ($($ignored:tt)*) => {};
}

/// How much memory the process may use: here, all that the machine has.
pub fn allowed_memory() -> Option<u64> {
    cfg_select! {
        unix => {
            // SAFETY: takes no pointers.
            let ask = |name| u64::try_from(unsafe { libc::sysconf(name) }).ok();
            ask(libc::_SC_PHYS_PAGES)?.checked_mul(ask(libc::_SC_PAGESIZE)?)
        }
        windows => {
            use windows_sys::Win32::System::SystemInformation::{GlobalMemoryStatusEx, MEMORYSTATUSEX};
            let mut status = MEMORYSTATUSEX { dwLength: size_of::<MEMORYSTATUSEX>() as u32, ..Default::default() };
            // SAFETY: `status` is writable, and says how long it is.
            let is_filled = unsafe { GlobalMemoryStatusEx(&mut status) } != 0;
            is_filled.then_some(status.ullTotalPhys)
        }
        _ => None,
    }
}

/// Nanoseconds since some moment.
pub fn nanos() -> u64 {
    static FIRST_READING: LazyLock<Instant> = LazyLock::new(Instant::now);
    FIRST_READING.elapsed().as_nanos() as u64
}

/// Nothing here can resize a mapping without a copy, which is left to the caller.
pub unsafe fn remap(_start: NonNull<u8>, _len: usize, _new_len: usize) -> Option<NonNull<u8>> {
    None
}

pub fn is_address_space_scarce() -> bool {
    false
}

// These three are only ever hints. Windows's large pages need a privilege, and can never be given back in part.

pub fn populate(_start: NonNull<u8>, _len: usize) {}

pub fn populate_huge(_start: NonNull<u8>) {}

pub fn collapse(_start: NonNull<u8>) {}

/// The C library does not tell.
pub fn may_have_others() -> bool {
    true
}

/// The heavy barrier needs no registration.
pub fn register_if_cheap() {}

/// There is no `fork`.
#[cfg(not(unix))]
pub fn at_fork(_prepare: unsafe extern "C" fn(), _parent: unsafe extern "C" fn(), _child: unsafe extern "C" fn()) {}

/// No walk of the modules takes a lock that a child could inherit.
pub fn fork_lock() -> &'static dyn ForkLock {
    &()
}

impl ForkLock for () {
    fn hold(&self) {}

    unsafe fn release(&self) {}
}

pub fn note_fork() {}

// Messages go to whatever stderr is at the time, so there is nothing to prepare.

pub fn remember() {}

pub fn keep_for_exit() {}

pub mod environment {
    use core::ffi::CStr;
    use std::env;

    fn is_privileged() -> bool {
        #[cfg(unix)]
        // SAFETY: none of the four has preconditions.
        return unsafe { libc::getuid() != libc::geteuid() || libc::getgid() != libc::getegid() };
        #[cfg(not(unix))]
        false
    }

    /// Passes the variable's value to `read`. In a setuid or setgid program none is set.
    pub fn with_variable<T>(name: &CStr, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        if is_privileged() {
            return None;
        }
        env::var_os(name.to_str().ok()?).map(|value| read(value.as_encoded_bytes()))
    }

    /// Shows `visit` the rest of each name that starts so, of the variables that [`with_variable`] can read.
    pub fn for_each_name(prefix: &[u8], mut visit: impl FnMut(&[u8])) {
        if is_privileged() {
            return;
        }
        for (mut name, _) in env::vars_os() {
            if cfg!(windows) {
                name.make_ascii_uppercase();
            }
            if let Some(rest) = name.as_encoded_bytes().strip_prefix(prefix) {
                visit(rest);
            }
        }
    }

    /// Whether any variable's name starts so, in either case, since Windows ignores that.
    pub fn has_prefix(prefix: &[u8]) -> bool {
        let matches = |name: &[u8]| name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
        env::vars_os().any(|(name, _)| matches(name.as_encoded_bytes()))
    }
}

/// Which process this is, and ending it.
pub mod process {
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
}
