//! Writes to the file that stderr was at the start, and to no other.

use super::errno::keeping_errno;
use super::weak::weak;
use core::ffi::{c_int, c_void};
use core::mem::MaybeUninit;
use core::ptr;
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::Relaxed;
use std::sync::OnceLock;

/// The file that stderr was at the start, if we looked; `None` inside if it was closed.
static ORIGINAL: OnceLock<Option<FileId>> = OnceLock::new();
/// A copy of the descriptor, made as the process begins to exit.
static SPARE: AtomicI32 = AtomicI32::new(-1);

type FileId = (libc::dev_t, libc::ino_t);

pub fn write(text: &[u8]) {
    keeping_errno(|| descriptor().inspect(|&descriptor| without_its_signals(|| write_all(descriptor, text))));
}

/// Returns whether all was written.
fn write_all(descriptor: c_int, mut text: &[u8]) -> bool {
    while !text.is_empty() {
        // SAFETY: `text` is readable for its length. A raw call, because a thread can be cancelled in libc's.
        match unsafe { libc::syscall(libc::SYS_write, descriptor, text.as_ptr(), text.len()) } {
            written @ 1.. => text = &text[written as usize..],
            -1 if std::io::Error::last_os_error().raw_os_error() == Some(libc::EINTR) => {}
            _ => return false,
        }
    }
    true
}

/// A pipe with no reader, or a log at its size limit, must not kill a program that would not have written.
fn without_its_signals(write: impl FnOnce() -> bool) {
    const RAISED: u64 = 1 << (libc::SIGPIPE - 1) | 1 << (libc::SIGXFSZ - 1);
    let set_mask = |how: c_int, signals: u64| {
        let mut before = 0_u64;
        // SAFETY: both sets have the size given.
        unsafe { libc::syscall(libc::SYS_rt_sigprocmask, how, &raw const signals, &raw mut before, size_of::<u64>()) };
        before
    };
    let newly_blocked = RAISED & !set_mask(libc::SIG_BLOCK, RAISED);
    if !write() {
        let (no_details, no_wait) = (ptr::null_mut::<c_void>(), libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: the set has the size given, and the time is readable.
        unsafe {
            libc::syscall(
                libc::SYS_rt_sigtimedwait,
                &raw const newly_blocked,
                no_details,
                &raw const no_wait,
                size_of::<u64>(),
            )
        };
    }
    set_mask(libc::SIG_UNBLOCK, newly_blocked);
}

/// From now on, prints only to the file that stderr is now. A daemon may close it, and a data file may
/// then get its number.
pub fn remember() {
    ORIGINAL.get_or_init(|| file_id(libc::STDERR_FILENO));
}

/// Keeps a way to print at exit, since many programs close stderr in an `atexit` handler. The copy is
/// made only when `exit` is called, or it would hold a daemon's pipe open: the main thread's destructors
/// run then, before any handler.
pub fn keep_for_exit() {
    unsafe extern "C" fn make_spare(_: *mut c_void) {
        // SAFETY: takes no pointers.
        SPARE.store(unsafe { libc::fcntl(libc::STDERR_FILENO, libc::F_DUPFD_CLOEXEC, 3) }, Relaxed);
    }
    type Register = unsafe extern "C" fn(unsafe extern "C" fn(*mut c_void), *mut c_void, *const AtomicI32) -> c_int;
    // SAFETY: neither takes an argument.
    let is_main_thread = unsafe { libc::syscall(libc::SYS_gettid) == libc::getpid().into() };
    if let Some(register) = weak!("__cxa_thread_atexit_impl" as Register).filter(|_| is_main_thread) {
        // SAFETY: the last argument is an address in this library, which is never unloaded.
        unsafe { register(make_spare, ptr::null_mut(), &SPARE) };
    }
}

fn descriptor() -> Option<c_int> {
    let Some(&original) = ORIGINAL.get() else { return Some(libc::STDERR_FILENO) };
    [libc::STDERR_FILENO, SPARE.load(Relaxed)].into_iter().find(|&each| original.is_some() && file_id(each) == original)
}

fn file_id(descriptor: c_int) -> Option<FileId> {
    let mut status = MaybeUninit::<libc::stat>::uninit();
    // SAFETY: `fstat` fills `status` when it returns 0.
    let status = unsafe { (libc::fstat(descriptor, status.as_mut_ptr()) == 0).then(|| status.assume_init()) }?;
    Some((status.st_dev, status.st_ino))
}
