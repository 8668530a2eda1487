//! Writes to the file that stderr was at the start, and to no other.

use super::symbols::weak;
use super::sys::{FileId, failed_with, file_id, keeping_errno};
use super::thread::is_main_thread;
use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::Relaxed;
use std::sync::OnceLock;

struct Destination {
    /// The file that stderr was at the start, if we looked; `None` inside if it was closed.
    original: OnceLock<Option<FileId>>,
    /// A copy of the descriptor, made as the process begins to exit.
    spare: AtomicI32,
}

static STDERR: Destination = Destination { original: OnceLock::new(), spare: AtomicI32::new(-1) };

/// The size of the kernel's set of signals, which we keep in a `u64`.
const SET_SIZE: usize = 8;

pub fn write(text: &[u8]) {
    keeping_errno(|| {
        if let Some(descriptor) = descriptor() {
            write_without_signals(descriptor, text);
        }
    });
}

/// Returns whether all was written.
fn write_all(descriptor: c_int, mut text: &[u8]) -> bool {
    while !text.is_empty() {
        // SAFETY: `text` is readable for its length. A raw call, because a thread can be cancelled in libc's.
        match unsafe { libc::syscall(libc::SYS_write, descriptor, text.as_ptr(), text.len()) } {
            written @ 1.. => text = &text[written as usize..],
            -1 if failed_with(libc::EINTR) => {}
            _ => return false,
        }
    }
    true
}

/// A pipe with no reader, or a log at its size limit, must not kill a program that would not have written.
fn write_without_signals(descriptor: c_int, text: &[u8]) {
    const RAISED: u64 = 1 << (libc::SIGPIPE - 1) | 1 << (libc::SIGXFSZ - 1);
    let set_mask = |how: c_int, signals: u64| {
        let mut before = 0_u64;
        // SAFETY: both sets have the size given.
        unsafe { libc::syscall(libc::SYS_rt_sigprocmask, how, &raw const signals, &raw mut before, SET_SIZE) };
        before
    };
    let newly_blocked = RAISED & !set_mask(libc::SIG_BLOCK, RAISED);
    if !write_all(descriptor, text) {
        let no_wait = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the set has the size given, and the time is readable. No details are asked for.
        unsafe { libc::syscall(libc::SYS_rt_sigtimedwait, &newly_blocked, ptr::null::<c_void>(), &no_wait, SET_SIZE) };
    }
    set_mask(libc::SIG_UNBLOCK, newly_blocked);
}

/// From now on, prints only to the file that stderr is now. A daemon may close it, and a data file may
/// then get its number.
pub fn remember() {
    STDERR.original.get_or_init(|| file_id(libc::STDERR_FILENO));
}

/// Keeps a way to print at exit, since many programs close stderr in an `atexit` handler. The copy is
/// made only when `exit` is called, or it would hold a daemon's pipe open: the main thread's destructors
/// run then, before any handler.
pub fn keep_for_exit() {
    unsafe extern "C" fn make_spare(_: *mut c_void) {
        // SAFETY: takes no pointers.
        STDERR.spare.store(unsafe { libc::fcntl(libc::STDERR_FILENO, libc::F_DUPFD_CLOEXEC, 3) }, Relaxed);
    }
    type Register = unsafe extern "C" fn(unsafe extern "C" fn(*mut c_void), *mut c_void, *const AtomicI32) -> c_int;
    if is_main_thread()
        && let Some(register) = weak!("__cxa_thread_atexit_impl" as Register)
    {
        // SAFETY: the last argument is an address in this library, which is never unloaded.
        unsafe { register(make_spare, ptr::null_mut(), &STDERR.spare) };
    }
}

fn descriptor() -> Option<c_int> {
    let Some(&original) = STDERR.original.get() else { return Some(libc::STDERR_FILENO) };
    let original = original?;
    [libc::STDERR_FILENO, STDERR.spare.load(Relaxed)].into_iter().find(|&each| file_id(each) == Some(original))
}
