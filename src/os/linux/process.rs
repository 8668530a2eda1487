//! Which process this is, what it has started, and ending it.

use super::errno::keeping_errno;
use core::ffi::{CStr, c_char};
use core::{mem, ptr};
use std::sync::LazyLock;

unsafe extern "C" {
    static program_invocation_name: *const c_char;
    static program_invocation_short_name: *const c_char;
}

pub fn id() -> u32 {
    std::process::id()
}

type Name = ([u8; 255], usize);

fn copy_of(name: &[u8]) -> Name {
    let (mut copy, length) = ([0; 255], name.len().min(255));
    copy[..length].copy_from_slice(&name[..length]);
    (copy, length)
}

/// The executable's name as it was started, without its folder. The first call copies it, since servers write
/// their titles over it.
pub fn name() -> &'static [u8] {
    static NAME: LazyLock<Name> = LazyLock::new(|| copy_of(first_argument().unwrap_or_else(file_run)));
    &NAME.0[..NAME.1]
}

/// The same for what people call the program, which for an interpreter is its script.
pub fn program() -> &'static [u8] {
    static PROGRAM: LazyLock<Name> = LazyLock::new(|| {
        let mut command_line = [0; 2048];
        copy_of(super::script::find(name(), &mut command_line).map_or(name(), without_folder))
    });
    &PROGRAM.0[..PROGRAM.1]
}

fn without_folder(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}

/// `None` if a title has taken its place, as it may have before we were loaded.
fn first_argument() -> Option<&'static [u8]> {
    // SAFETY: libc sets both, before any constructor runs, to C strings that are never freed.
    let [whole, short] =
        unsafe { [program_invocation_name, program_invocation_short_name].map(|text| CStr::from_ptr(text).to_bytes()) };
    let is_intact = without_folder(whole) == short && !short.is_empty() && !short.ends_with(b" ");
    is_intact.then_some(short)
}

fn file_run() -> &'static [u8] {
    path_run().map_or(b"the program", |path| without_folder(path.to_bytes()))
}

fn path_run() -> Option<&'static CStr> {
    // SAFETY: takes no pointers.
    let path = ptr::with_exposed_provenance::<c_char>(unsafe { libc::getauxval(libc::AT_EXECFN) } as usize);
    // SAFETY: null, or a C string that the kernel put at the top of the first stack.
    (!path.is_null()).then(|| unsafe { CStr::from_ptr(path) })
}

/// Where the program's file may be. If it was started by running the loader, the first leads to that instead.
pub(super) fn program_paths() -> impl Iterator<Item = &'static CStr> {
    // SAFETY: as in `first_argument`.
    let argument = unsafe { (!program_invocation_name.is_null()).then(|| CStr::from_ptr(program_invocation_name)) };
    [Some(c"/proc/self/exe"), path_run(), argument].into_iter().flatten()
}

/// `None` where /proc does not tell.
#[cfg(feature = "interpose")]
#[allow(clippy::unnecessary_cast, reason = "the count of links has 32 bits on aarch64")]
pub fn thread_count() -> Option<u64> {
    let status = super::file_status::of(c"/proc/self/task")?;
    // A folder has two links, and one more for each folder in it.
    (status.st_nlink as u64).checked_sub(2).filter(|&count| count > 0)
}

/// What the process's ended children have used. It outlasts an `exec`.
#[derive(Clone, Copy, PartialEq)]
pub struct Children(i64);

impl Children {
    pub fn now() -> Self {
        // SAFETY: all zeros is a valid `rusage`.
        let mut usage: libc::rusage = unsafe { mem::zeroed() };
        // SAFETY: `usage` is writable.
        keeping_errno(|| unsafe { libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage) });
        Self(usage.ru_minflt + usage.ru_nvcsw + usage.ru_utime.tv_usec + usage.ru_stime.tv_usec)
    }

    /// Whether the process has a child, or has waited for one since.
    pub fn has_had_any(self) -> bool {
        let (flags, none) = (libc::WEXITED | libc::WNOHANG | libc::WNOWAIT, ptr::null_mut::<u8>());
        // SAFETY: all zeros is a valid `siginfo_t`, which is writable. No child is reaped, and the call is raw since a
        // thread can be cancelled in libc's.
        let has_one = keeping_errno(|| unsafe {
            let mut info: libc::siginfo_t = mem::zeroed();
            libc::syscall(libc::SYS_waitid, libc::P_ALL, 0, &raw mut info, flags, none) == 0
        });
        has_one || Self::now() != self
    }
}

/// Writes out what the program has printed with stdio, as `exit` would. No stream may be used afterwards.
pub fn flush_streams() {
    // glibc's `fflush` would wait for a thread that is reading a stream. Its `exit` calls this instead.
    match super::weak::weak!("fcloseall" as unsafe extern "C" fn() -> libc::c_int) {
        // SAFETY: no preconditions.
        Some(close_all) => unsafe { close_all() },
        // SAFETY: null stands for all streams.
        None => unsafe { libc::fflush(ptr::null_mut()) },
    };
}

/// Runs no handler of the program's.
pub fn exit_at_once(status: i32) -> ! {
    // SAFETY: no preconditions.
    unsafe { libc::_exit(status) }
}
