//! What the file system says of a path. Symbolic links are followed, and `errno` stays as it was.

use super::errno::keeping_errno;
use core::ffi::CStr;
use core::mem;

pub fn of(path: &CStr) -> Option<libc::stat> {
    // SAFETY: all zeros is a valid `stat`.
    let mut status: libc::stat = unsafe { mem::zeroed() };
    // SAFETY: the path is a C string, and `status` is writable.
    (keeping_errno(|| unsafe { libc::stat(path.as_ptr(), &mut status) }) == 0).then_some(status)
}

pub fn is_file(path: &CStr) -> bool {
    of(path).is_some_and(|status| status.st_mode & libc::S_IFMT == libc::S_IFREG)
}

pub fn is_folder(path: &CStr) -> bool {
    of(path).is_some_and(|status| status.st_mode & libc::S_IFMT == libc::S_IFDIR)
}
