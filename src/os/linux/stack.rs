//! Where the thread's stack lies.

use super::errno::keeping_errno;
use crate::os::tls;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr;

/// The first thread's stack is taken to be no larger.
const MOST_BYTES: usize = 8 << 20;

/// Empty if it is not known. A thread's first call may call `malloc`.
pub fn range() -> Range<usize> {
    let known = &tls::storage().stack;
    if known.get() == (0, 0) {
        // SAFETY: neither takes a pointer.
        let is_first = unsafe { libc::syscall(libc::SYS_gettid) == libc::getpid().into() };
        let found = keeping_errno(if is_first { of_first_thread } else { of_later_thread }).unwrap_or(1..1);
        known.set((found.start, found.end));
    }
    known.get().0..known.get().1
}

/// For this one, glibc would read all of /proc/self/maps, and musl would tell only of the part that is in use.
fn of_first_thread() -> Option<Range<usize>> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is writable. The kernel puts the program's path at the top of this stack.
    let (result, top) = unsafe { (libc::getrlimit(libc::RLIMIT_STACK, &mut limit), libc::getauxval(libc::AT_EXECFN)) };
    let top = top as usize;
    (result == 0).then_some(top.checked_sub(MOST_BYTES.min(limit.rlim_cur as usize))?..top)
}

fn of_later_thread() -> Option<Range<usize>> {
    let (mut attributes, mut bottom, mut size) = (MaybeUninit::uninit(), ptr::null_mut(), 0);
    // SAFETY: the attributes are read and destroyed only if the first call has filled them.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) != 0 {
            return None;
        }
        libc::pthread_attr_getstack(attributes.as_ptr(), &mut bottom, &mut size);
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
    }
    Some(bottom.addr()..bottom.addr() + size)
}
