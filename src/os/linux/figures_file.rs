//! The file on Linux, where nothing that others do to it may harm the process.
//!
//! It is written with `pwrite`, because a store to a mapping raises SIGBUS once the file is truncated. A
//! daemon may close our descriptor and reuse its number, so each use first checks what it stands for. A
//! lock on the open file tells readers and other processes that the owner is running. The calls are raw,
//! because a thread can be cancelled in libc's, and all of them leave `errno` as it was.

use super::errno::keeping_errno;
use crate::os::file_failure::Failure;
use core::ffi::{CStr, c_int, c_long};
use core::mem::{self, MaybeUninit};
use core::ptr;
use std::io::{self, ErrorKind};

/// Clear of the numbers that scripts pick, and that a daemon's next files get after it closes all.
const LOWEST_DESCRIPTOR: c_int = 200;
const PRIVATE: libc::mode_t = 0o600;

pub struct FiguresFile {
    descriptor: c_int,
    identity: (libc::dev_t, libc::ino_t),
    /// The address of a mapping that is never touched. It keeps the lock if the descriptor is closed.
    anchor: Option<usize>,
}

impl FiguresFile {
    /// Makes `content` all that is in the file. An existing file is taken only if it is this user's, has no
    /// other name, and starts with bytes that `is_ours` accepts.
    pub fn claim(path: &CStr, content: &[u8], is_ours: fn(&[u8]) -> bool) -> Result<Self, Failure> {
        keeping_errno(|| {
            let (descriptor, is_new) = match open(path, libc::O_CREAT | libc::O_EXCL) {
                Err(Failure::System(ErrorKind::AlreadyExists)) => (open_existing(path)?, false),
                created => (created?, true),
            };
            let claimed = Self::adopt(descriptor).and_then(|mut file| {
                if !is_new {
                    file.vet(is_ours)?;
                }
                file.lock().and_then(|()| file.replace(content)).map(|()| file)
            });
            if is_new && claimed.as_ref().is_err_and(|&failure| failure != Failure::Taken) {
                // SAFETY: `path` is a C string.
                unsafe { libc::unlink(path.as_ptr()) };
            }
            claimed
        })
    }

    /// Overwrites the start of the file, which also mends one that was truncated.
    pub fn rewrite(&self, content: &[u8]) -> Result<(), Failure> {
        keeping_errno(|| {
            self.status().filter(|status| status.st_nlink > 0).ok_or(Failure::Lost)?;
            self.write(content)
        })
    }

    fn adopt(first: c_int) -> Result<Self, Failure> {
        // SAFETY: takes no pointers.
        let copy = |lowest: c_int| checked(unsafe { libc::fcntl(first, libc::F_DUPFD_CLOEXEC, lowest) }.into());
        // Even under a low limit on descriptors, it must not stand in for a closed stdout.
        let moved = copy(LOWEST_DESCRIPTOR).or_else(|_| copy(libc::STDERR_FILENO + 1));
        let status = status_of(first);
        close(first);
        let descriptor = moved? as c_int;
        let status = status.inspect_err(|_| close(descriptor))?;
        Ok(Self { descriptor, identity: (status.st_dev, status.st_ino), anchor: None })
    }

    /// `None` once the descriptor is no longer ours.
    fn status(&self) -> Option<libc::stat> {
        status_of(self.descriptor).ok().filter(|status| (status.st_dev, status.st_ino) == self.identity)
    }

    fn vet(&self, is_ours: fn(&[u8]) -> bool) -> Result<(), Failure> {
        self.status().filter(is_own_plain_file).ok_or(Failure::Foreign)?;
        let mut start = [0_u8; 16];
        // SAFETY: `start` is writable for its length.
        let read = unsafe { libc::syscall(libc::SYS_pread64, self.descriptor, start.as_mut_ptr(), start.len(), 0_i64) };
        if is_ours(&start[..checked(read)? as usize]) { Ok(()) } else { Err(Failure::Foreign) }
    }

    fn lock(&mut self) -> Result<(), Failure> {
        // SAFETY: all zeros is a valid `flock`, which covers the whole file.
        let mut lock: libc::flock = unsafe { mem::zeroed() };
        lock.l_type = libc::F_WRLCK as _;
        // SAFETY: this command reads one `flock`, and never waits.
        match checked(unsafe { libc::fcntl(self.descriptor, libc::F_OFD_SETLK, &raw const lock) }.into()) {
            Err(Failure::System(ErrorKind::WouldBlock | ErrorKind::PermissionDenied)) => Err(Failure::Taken),
            locked => locked,
        }?;
        // SAFETY: a new mapping, at an address that the kernel picks.
        let anchor = unsafe { libc::mmap(ptr::null_mut(), 1, libc::PROT_NONE, libc::MAP_PRIVATE, self.descriptor, 0) };
        self.anchor = (anchor != libc::MAP_FAILED).then(|| anchor.addr());
        Ok(())
    }

    fn replace(&self, content: &[u8]) -> Result<(), Failure> {
        // SAFETY: takes no pointers.
        checked(unsafe { libc::fchmod(self.descriptor, PRIVATE) }.into())?;
        self.write(content)?;
        // SAFETY: takes no pointers.
        checked(unsafe { libc::ftruncate(self.descriptor, content.len() as _) }.into()).map(drop)
    }

    fn write(&self, content: &[u8]) -> Result<(), Failure> {
        // A write past this limit raises SIGXFSZ, and the program can lower it at any time.
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: `limit` is writable.
        unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) };
        if limit.rlim_cur < content.len() as libc::rlim_t {
            return Err(Failure::System(ErrorKind::FileTooLarge));
        }
        // SAFETY: `content` is readable for its length.
        let written =
            unsafe { libc::syscall(libc::SYS_pwrite64, self.descriptor, content.as_ptr(), content.len(), 0_i64) };
        if checked(written)? as usize == content.len() { Ok(()) } else { Err(Failure::System(ErrorKind::StorageFull)) }
    }
}

/// In a forked child this leaves the parent's lock as it is.
impl Drop for FiguresFile {
    fn drop(&mut self) {
        keeping_errno(|| {
            if self.status().is_some() {
                close(self.descriptor);
            }
            if let Some(anchor) = self.anchor {
                // SAFETY: `lock` made this mapping, and nothing points into it.
                unsafe { libc::munmap(ptr::without_provenance_mut(anchor), 1) };
            }
        });
    }
}

/// Puts the current folder and a separator in `buffer` if `path` is relative, and returns their length.
pub fn base_of(path: &[u8], buffer: &mut [u8]) -> usize {
    if path.starts_with(b"/") {
        return 0;
    }
    // SAFETY: `buffer` is writable for its length.
    let found = keeping_errno(|| unsafe { libc::syscall(libc::SYS_getcwd, buffer.as_mut_ptr(), buffer.len()) });
    // The length includes a NUL, whose place the separator takes.
    let length = usize::try_from(found).unwrap_or(0);
    buffer[..length].last_mut().into_iter().for_each(|end| *end = b'/');
    length
}

fn open(path: &CStr, more: c_int) -> Result<c_int, Failure> {
    let flags = libc::O_RDWR | libc::O_CLOEXEC | libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY | more;
    // SAFETY: `path` is a C string.
    let opened = unsafe { libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags, PRIVATE) };
    checked(opened).map(|descriptor| descriptor as c_int)
}

/// Looks first, since even opening a device or a pipe has effects.
fn open_existing(path: &CStr) -> Result<c_int, Failure> {
    // SAFETY: `path` is a C string, and `lstat` fills the status when it succeeds.
    match unsafe { filled_by(|status| libc::lstat(path.as_ptr(), status)) }? {
        status if status.st_mode & libc::S_IFMT == libc::S_IFLNK => Err(Failure::Symlink),
        status if is_own_plain_file(&status) => open(path, 0),
        _ => Err(Failure::Foreign),
    }
}

fn is_own_plain_file(status: &libc::stat) -> bool {
    // SAFETY: no preconditions.
    let user = unsafe { libc::geteuid() };
    status.st_mode & libc::S_IFMT == libc::S_IFREG && status.st_uid == user && status.st_nlink == 1
}

fn status_of(descriptor: c_int) -> Result<libc::stat, Failure> {
    // SAFETY: `fstat` fills the status when it succeeds.
    unsafe { filled_by(|status| libc::fstat(descriptor, status)) }
}

/// # Safety
/// `call` fills the status unless it returns a negative number.
unsafe fn filled_by(call: impl FnOnce(*mut libc::stat) -> c_int) -> Result<libc::stat, Failure> {
    let mut status = MaybeUninit::uninit();
    checked(call(status.as_mut_ptr()).into())?;
    // SAFETY: the caller's promise.
    Ok(unsafe { status.assume_init() })
}

fn close(descriptor: c_int) {
    // SAFETY: takes no pointers, and every caller passes a descriptor that is ours.
    unsafe { libc::syscall(libc::SYS_close, descriptor) };
}

fn checked(result: c_long) -> Result<c_long, Failure> {
    if result < 0 { Err(Failure::System(io::Error::last_os_error().kind())) } else { Ok(result) }
}
