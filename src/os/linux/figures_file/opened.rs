//! The file while it is open, which is mostly only for a moment. Even so each use first checks what the descriptor
//! stands for, and the usual ones would not harm a database that took its number just after the check.

use crate::os::file_failure::Failure;
use core::ffi::{CStr, c_int, c_long};
use core::mem::{self, MaybeUninit};
use std::io::{self, ErrorKind};

const PRIVATE: libc::mode_t = 0o600;
/// The least numbers to try for a descriptor that is kept. Programs expect to have the lowest ones to themselves.
const KEPT_FROM: [c_int; 2] = [200, 3];

pub type Identity = (libc::dev_t, libc::ino_t);

pub struct Opened {
    number: c_int,
    pub identity: Identity,
    pub is_new: bool,
    pub length: u64,
    mode: libc::mode_t,
}

impl Opened {
    /// Makes the file, or opens one that is this user's and that `is_ours` accepts, and locks it.
    pub fn locked(path: &CStr, is_ours: fn(&[u8]) -> bool) -> Result<Self, Failure> {
        let mut file = match open(path, libc::O_CREAT | libc::O_EXCL) {
            Ok(number) => Self::new(number, &status_at(path).inspect_err(|_| close(number))?, true),
            Err(Failure::System(ErrorKind::AlreadyExists)) => Self::existing(path)?,
            Err(failure) => return Err(failure),
        };
        file.lock()?;
        // Whoever had the lock before may have written, moved or removed the file.
        let status = status_at(path).ok().filter(|status| identity(status) == file.identity).ok_or(Failure::Lost)?;
        let mut start = [0_u8; 16];
        // SAFETY: `start` is writable for its length.
        let read = file.call(|number| unsafe {
            libc::syscall(libc::SYS_pread64, number, start.as_mut_ptr(), start.len(), 0_i64)
        })?;
        if !is_ours(&start[..read as usize]) {
            return Err(Failure::Foreign);
        }
        file.length = status.st_size as u64;
        Ok(file)
    }

    /// Opens a file that this process has claimed.
    pub fn again(path: &CStr, known: Identity) -> Result<Self, Failure> {
        match status_at(path) {
            Ok(status) if identity(&status) == known => Ok(Self::new(open(path, 0)?, &status, false)),
            _ => Err(Failure::Lost),
        }
    }

    /// Looks first, since even opening a device or a pipe has effects.
    fn existing(path: &CStr) -> Result<Self, Failure> {
        let status = status_at(path).map_err(|_| Failure::Lost)?;
        // SAFETY: no preconditions.
        let user = unsafe { libc::geteuid() };
        match status.st_mode & libc::S_IFMT {
            libc::S_IFLNK => Err(Failure::Symlink),
            libc::S_IFREG if status.st_uid == user && status.st_nlink == 1 => {
                Ok(Self::new(open(path, 0)?, &status, false))
            }
            _ => Err(Failure::Foreign),
        }
    }

    /// The status is the path's, since the descriptor may be another file's already.
    fn new(number: c_int, status: &libc::stat, is_new: bool) -> Self {
        Self {
            number,
            identity: identity(status),
            is_new,
            length: status.st_size as u64,
            mode: status.st_mode & 0o7777,
        }
    }

    /// Fails once the number is no longer ours.
    pub fn descriptor(&self) -> Result<c_int, Failure> {
        // SAFETY: `fstat` fills the status when it succeeds.
        match unsafe { filled_by(|status| libc::fstat(self.number, status)) } {
            Ok(status) if identity(&status) == self.identity => Ok(self.number),
            _ => Err(Failure::Lost),
        }
    }

    /// What a call returns counts only if it went to our file.
    fn call(&self, call: impl FnOnce(c_int) -> c_long) -> Result<c_long, Failure> {
        let result = checked(call(self.descriptor()?));
        self.descriptor()?;
        result
    }

    /// Only the first byte, which SQLite never locks.
    pub fn lock(&self) -> Result<(), Failure> {
        // SAFETY: all zeros is a valid `flock`.
        let mut lock: libc::flock = unsafe { mem::zeroed() };
        (lock.l_type, lock.l_len) = (libc::F_WRLCK as _, 1);
        // SAFETY: this command reads one `flock`, and never waits.
        match self.call(|number| unsafe { libc::fcntl(number, libc::F_OFD_SETLK, &raw const lock) }.into()) {
            Err(Failure::System(ErrorKind::WouldBlock | ErrorKind::PermissionDenied)) => Err(Failure::Taken),
            locked => locked.map(drop),
        }
    }

    pub fn is_on_overlay(&self) -> Result<bool, Failure> {
        // SAFETY: all zeros is a valid `statfs`.
        let mut facts: libc::statfs = unsafe { mem::zeroed() };
        // SAFETY: `facts` is writable.
        match self.call(|number| unsafe { libc::fstatfs(number, &mut facts) }.into()) {
            Err(Failure::Lost) => Err(Failure::Lost),
            _ => Ok(facts.f_type as u32 == libc::OVERLAYFS_SUPER_MAGIC as u32),
        }
    }

    /// Another descriptor, which shares this one's lock.
    pub fn set_aside(&self) -> Result<Self, Failure> {
        let number = self.descriptor()?;
        // SAFETY: takes no pointers.
        let copy = |least: c_int| checked(unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, least) }.into());
        let kept = Self { number: copy(KEPT_FROM[0]).or_else(|_| copy(KEPT_FROM[1]))? as c_int, ..*self };
        kept.descriptor()?;
        Ok(kept)
    }

    pub fn make_private(&self) -> Result<(), Failure> {
        if self.mode != PRIVATE {
            // SAFETY: takes no pointers.
            self.call(|number| unsafe { libc::fchmod(number, PRIVATE) }.into())?;
        }
        Ok(())
    }

    /// Unlike `ftruncate`, the first choice takes nothing from a longer file, and finds a full disk at once.
    pub fn extend_to(&self, length: usize) -> Result<(), Failure> {
        check_size_limit(length)?;
        // SAFETY: takes no pointers.
        match self.call(|number| unsafe { libc::syscall(libc::SYS_fallocate, number, 0, 0_i64, length) }) {
            Err(Failure::System(ErrorKind::Unsupported | ErrorKind::PermissionDenied)) => {
                // SAFETY: takes no pointers.
                self.call(|number| unsafe { libc::ftruncate(number, length as _) }.into()).map(drop)
            }
            extended => extended.map(drop),
        }
    }

    pub fn write(&self, content: &[u8]) -> Result<(), Failure> {
        check_size_limit(content.len())?;
        // SAFETY: `content` is readable for its length.
        let written = self.call(|number| unsafe {
            libc::syscall(libc::SYS_pwrite64, number, content.as_ptr(), content.len(), 0_i64)
        })?;
        if written as usize == content.len() { Ok(()) } else { Err(Failure::System(ErrorKind::StorageFull)) }
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        if let Ok(number) = self.descriptor() {
            close(number);
        }
    }
}

/// Going past this limit raises SIGXFSZ, and the program can lower it at any time.
fn check_size_limit(length: usize) -> Result<(), Failure> {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
    // SAFETY: `limit` is writable.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) };
    if limit.rlim_cur < length as libc::rlim_t { Err(Failure::System(ErrorKind::FileTooLarge)) } else { Ok(()) }
}

fn open(path: &CStr, more: c_int) -> Result<c_int, Failure> {
    let flags = libc::O_RDWR | libc::O_CLOEXEC | libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY | more;
    // SAFETY: `path` is a C string.
    let opened = unsafe { libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags, PRIVATE) };
    checked(opened).map(|number| number as c_int)
}

fn close(number: c_int) {
    // SAFETY: takes no pointers, and every caller passes a descriptor that is ours.
    unsafe { libc::syscall(libc::SYS_close, number) };
}

pub fn identity(status: &libc::stat) -> Identity {
    (status.st_dev, status.st_ino)
}

pub fn status_at(path: &CStr) -> Result<libc::stat, Failure> {
    // SAFETY: `path` is a C string, and `lstat` fills the status when it succeeds.
    unsafe { filled_by(|status| libc::lstat(path.as_ptr(), status)) }
}

/// # Safety
/// `call` fills the status unless it returns a negative number.
unsafe fn filled_by(call: impl FnOnce(*mut libc::stat) -> c_int) -> Result<libc::stat, Failure> {
    let mut status = MaybeUninit::uninit();
    checked(call(status.as_mut_ptr()).into())?;
    // SAFETY: the caller's promise.
    Ok(unsafe { status.assume_init() })
}

pub fn checked(result: c_long) -> Result<c_long, Failure> {
    if result < 0 { Err(Failure::System(io::Error::last_os_error().kind())) } else { Ok(result) }
}
