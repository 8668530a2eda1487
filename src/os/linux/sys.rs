//! Small wrappers of system calls. They are raw wherever a thread can be cancelled in libc's.

use core::ffi::{CStr, c_char, c_int, c_long};
use core::mem;

/// Runs `call` and restores `errno`, which SQLite may be about to read when it frees.
pub fn keeping_errno<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: always callable; the result points at this thread's errno.
    let errno = unsafe { libc::__errno_location() };
    // SAFETY: valid for as long as the thread lives.
    let saved = unsafe { *errno };
    let result = call();
    // SAFETY: as above.
    unsafe { *errno = saved };
    result
}

/// Whether the last call failed with that code.
pub fn failed_with(code: c_int) -> bool {
    std::io::Error::last_os_error().raw_os_error() == Some(code)
}

/// The C struct that `call` fills, unless that returns an error.
///
/// # Safety
/// All zeros is a valid `T`, and so is whatever `call` leaves in it.
pub unsafe fn filled_by<T>(call: impl FnOnce(*mut T) -> c_int) -> Option<T> {
    // SAFETY: the caller's promise.
    let mut value = unsafe { mem::zeroed() };
    (call(&raw mut value) == 0).then_some(value)
}

/// # Safety
/// The pointer is null, or a C string that outlasts the result.
#[inline(always)]
pub unsafe fn c_str<'a>(text: *const c_char) -> Option<&'a CStr> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) })
}

#[inline(always)]
pub fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}

/// It follows symbolic links, and leaves `errno` as it was.
pub fn stat(path: &CStr) -> Option<libc::stat> {
    // SAFETY: the path is a C string, and a `stat` is all integers.
    keeping_errno(|| unsafe { filled_by(|status| libc::stat(path.as_ptr(), status)) })
}

/// Whether [`stat`] finds a file of that type, such as `S_IFDIR`.
pub fn has_type(path: &CStr, kind: libc::mode_t) -> bool {
    stat(path).is_some_and(|status| status.st_mode & libc::S_IFMT == kind)
}

pub type FileId = (libc::dev_t, libc::ino_t);

pub fn identity(status: &libc::stat) -> FileId {
    (status.st_dev, status.st_ino)
}

/// The file that a descriptor stands for now, if it is open.
pub fn file_id(descriptor: c_int) -> Option<FileId> {
    // SAFETY: a `stat` is all integers.
    unsafe { filled_by(|status| libc::fstat(descriptor, status)) }.as_ref().map(identity)
}

/// Negative on failure. A file that it makes is for this user alone.
pub fn open_at(folder: c_int, path: &CStr, flags: c_int) -> c_long {
    // SAFETY: `path` is a C string.
    unsafe { libc::syscall(libc::SYS_openat, folder, path.as_ptr(), flags | libc::O_CLOEXEC, 0o600) }
}

pub fn pread(descriptor: c_int, offset: u64, buffer: &mut [u8]) -> c_long {
    // SAFETY: `buffer` is writable for its length.
    unsafe { libc::syscall(libc::SYS_pread64, descriptor, buffer.as_mut_ptr(), buffer.len(), offset) }
}

pub fn close(descriptor: c_int) {
    // SAFETY: takes no pointers, and every caller passes a descriptor that is ours.
    unsafe { libc::syscall(libc::SYS_close, descriptor) };
}

/// A file that is opened for a moment, to be read.
pub struct Descriptor(pub c_int);

impl Descriptor {
    /// A relative path starts at `folder`, which may be `AT_FDCWD`.
    pub fn open(folder: c_int, path: &CStr, flags: c_int) -> Option<Self> {
        let opened = open_at(folder, path, flags);
        if opened < 0 { None } else { Some(Self(opened as c_int)) }
    }

    /// 0 at the end, and after an error.
    pub fn read(&self, buffer: &mut [u8]) -> usize {
        // SAFETY: `buffer` is writable for its length.
        let read = unsafe { libc::syscall(libc::SYS_read, self.0, buffer.as_mut_ptr(), buffer.len()) };
        usize::try_from(read).unwrap_or(0)
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        close(self.0);
    }
}

/// As much of one of the kernel's files as one read gives. It is empty on failure, and `errno` stays as it was.
pub fn read_start<'a>(path: &CStr, buffer: &'a mut [u8]) -> &'a [u8] {
    let len = keeping_errno(|| Descriptor::open(libc::AT_FDCWD, path, libc::O_RDONLY).map(|file| file.read(buffer)));
    &buffer[..len.unwrap_or(0)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_name_is_what_follows_the_last_slash() {
        for (path, name) in [("/usr/lib/a.so", "a.so"), ("a.so", "a.so"), ("lib/", ""), ("", "")] {
            assert_eq!(file_name(path.as_bytes()), name.as_bytes());
        }
    }

    #[test]
    fn a_failure_leaves_errno_as_it_was() {
        assert!(file_id(-1).is_none() && failed_with(libc::EBADF));
        assert!(stat(c"/no/such/file").is_none() && read_start(c"/no/such/file", &mut [1; 8]).is_empty());
        assert!(failed_with(libc::EBADF));
        assert!(has_type(c"/", libc::S_IFDIR) && !has_type(c"/", libc::S_IFREG));
    }
}
