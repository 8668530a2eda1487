//! The stats file on Linux, where nothing that others do to it may harm the process.
//!
//! Any thread of a daemon may close a descriptor of ours at any moment, and a database may get its number. So
//! none is kept, and none is written through: the file is mapped, and a mapping can't come to mean another file.
//! A plain store to it would raise SIGBUS once the file is truncated, so the kernel is asked to make the copy, and
//! returns an error instead. The mapping also keeps a lock, which tells others that the process is running.
//!
//! On overlayfs a mapping holds the file underneath, and not the one that is locked. There a descriptor is kept for the
//! lock alone, and another is opened if the program closes it.
//!
//! The calls are raw where a thread can be cancelled in libc's, and all of them leave `errno` as it was.

use super::memory::{READ_WRITE, mmap};
use super::sys::{self, FileId, close, filled_by, identity, keeping_errno};
use crate::os::stats_file::Failure;
use core::ffi::{CStr, c_int, c_long};
use core::mem;
use core::ptr::NonNull;
use std::io::{self, ErrorKind};

const PRIVATE: libc::mode_t = 0o600;
/// The least numbers to try for a descriptor that is kept. Programs expect to have the lowest ones to themselves.
const KEPT_FROM: [c_int; 2] = [200, 3];

pub struct StatsFile {
    identity: FileId,
    mapping: Mapping,
    lock_holder: Option<Opened>,
}

impl StatsFile {
    /// Puts `content` at the start of the file. An existing file is taken only if it is this user's, has no other
    /// name, and starts with bytes that `is_ours` accepts. If it has any, `move_away` may first rename it.
    pub fn claim(
        path: &CStr,
        content: &[u8],
        is_ours: fn(&[u8]) -> bool,
        move_away: impl FnOnce() -> bool,
    ) -> Result<Self, Failure> {
        keeping_errno(|| {
            let mut file = Opened::locked(path, is_ours)?;
            if file.status.st_size > 0 && move_away() {
                file = Opened::locked(path, is_ours)?;
            }
            let claimed = Self::fill(&file, path, content);
            if file.is_new && claimed.as_ref().is_err_and(|&failure| failure != Failure::Lost) {
                // SAFETY: `path` is a C string.
                unsafe { libc::unlink(path.as_ptr()) };
            }
            claimed
        })
    }

    fn fill(file: &Opened, path: &CStr, content: &[u8]) -> Result<Self, Failure> {
        file.make_private()?;
        file.extend_to(content.len())?;
        let lock_holder = if file.is_on_overlay()? { Some(file.duplicate()?) } else { None };
        let claimed =
            Self { identity: identity(&file.status), mapping: Mapping::of(file, content.len())?, lock_holder };
        claimed.write(path, content)?;
        Ok(claimed)
    }

    /// Overwrites the start of the file, and mends one that was truncated. One that `path` no longer leads to is
    /// written all the same, since it may be the process that has moved, into another root.
    pub fn rewrite(&mut self, path: &CStr, content: &[u8]) -> Result<(), Failure> {
        keeping_errno(|| match status_at(path) {
            Ok(status) if identity(&status) == self.identity => {
                if status.st_size < content.len() as _ {
                    Opened::again(path, self.identity)?.extend_to(content.len())?;
                }
                if self.lock_holder.as_ref().is_some_and(|holder| holder.descriptor().is_err()) {
                    // If this fails, the next write tries again.
                    _ = self.lock_again(path);
                }
                self.write(path, content)
            }
            // The process has given up the right to look.
            Err(Failure::System(ErrorKind::PermissionDenied)) => self.write(path, content),
            _ => self.write(path, content).and(Err(Failure::Lost)),
        })
    }

    fn lock_again(&mut self, path: &CStr) -> Result<(), Failure> {
        let file = Opened::again(path, self.identity)?;
        file.lock()?;
        // The new one may get the old one's number, which must then not be closed.
        mem::forget(self.lock_holder.replace(file.duplicate()?));
        Ok(())
    }

    fn write(&self, path: &CStr, content: &[u8]) -> Result<(), Failure> {
        if self.mapping.write(content) {
            return Ok(());
        }
        // A sandbox refuses that call, the file system can't share mappings, or the disk is full.
        Opened::again(path, self.identity)?.write(content)
    }
}

/// Whether `path` names nothing, or a file that [`StatsFile::claim`] could take.
pub fn is_replaceable(path: &CStr, is_ours: fn(&[u8]) -> bool) -> bool {
    keeping_errno(|| {
        matches!(status_at(path), Err(Failure::System(ErrorKind::NotFound))) || Opened::locked(path, is_ours).is_ok()
    })
}

/// It follows a symbolic link.
pub fn is_folder(path: &CStr) -> bool {
    sys::has_type(path, libc::S_IFDIR)
}

/// Returns whether it did.
pub fn rename(from: &CStr, to: &CStr) -> bool {
    // SAFETY: both are C strings.
    keeping_errno(|| unsafe { libc::renameat(libc::AT_FDCWD, from.as_ptr(), libc::AT_FDCWD, to.as_ptr()) }) == 0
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
    if let Some(end) = buffer[..length].last_mut() {
        *end = b'/';
    }
    length
}

/// A mapping of the file, which only the kernel ever touches.
struct Mapping {
    start: NonNull<u8>,
    length: usize,
}

// SAFETY: the address is only ever passed to the kernel.
unsafe impl Send for Mapping {}

impl Mapping {
    fn of(file: &Opened, length: usize) -> Result<Self, Failure> {
        let descriptor = file.descriptor()?;
        // The second kind can't be written, but keeps the lock as well.
        let start = mmap(0, length, READ_WRITE, libc::MAP_SHARED, descriptor)
            .or_else(|| mmap(0, length, libc::PROT_NONE, libc::MAP_PRIVATE, descriptor));
        let mapping = start.map(|start| Self { start, length }).ok_or_else(last_failure);
        // If the descriptor is ours after the call, as it was before, then what was mapped is our file.
        file.descriptor()?;
        mapping
    }

    /// Returns whether all of `content` was written.
    fn write(&self, content: &[u8]) -> bool {
        let from = libc::iovec { iov_base: content.as_ptr().cast_mut().cast(), iov_len: content.len() };
        let to = libc::iovec { iov_base: self.start.as_ptr().cast(), iov_len: self.length };
        // SAFETY: it reads `content`, and writes only within the mapping, which nothing in Rust refers to. The
        // thread is named in place of the process, whose first thread may have ended.
        let written = unsafe {
            let thread = libc::syscall(libc::SYS_gettid);
            libc::syscall(libc::SYS_process_vm_writev, thread, &from, 1_usize, &to, 1_usize, 0_usize)
        };
        usize::try_from(written) == Ok(content.len())
    }
}

/// In a forked child this leaves the parent's lock as it is.
impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: `of` made this mapping, and nothing points into it.
        keeping_errno(|| unsafe { libc::munmap(self.start.as_ptr().cast(), self.length) });
    }
}

/// The file while it is open, which is mostly only for a moment. Even so each use first checks what the descriptor
/// stands for, and the usual ones would not harm a database that took its number just after the check.
struct Opened {
    number: c_int,
    /// The path's, since the descriptor may be another file's already.
    status: libc::stat,
    is_new: bool,
}

impl Opened {
    /// Makes the file, or opens one that is this user's and that `is_ours` accepts, and locks it.
    fn locked(path: &CStr, is_ours: fn(&[u8]) -> bool) -> Result<Self, Failure> {
        let mut file = match open(path, libc::O_CREAT | libc::O_EXCL) {
            Ok(number) => Self { number, status: status_at(path).inspect_err(|_| close(number))?, is_new: true },
            Err(Failure::System(ErrorKind::AlreadyExists)) => Self::existing(path)?,
            Err(failure) => return Err(failure),
        };
        file.lock()?;
        // Whoever had the lock before may have written, moved or removed the file.
        file.status.st_size = status_if_still(path, identity(&file.status))?.st_size;
        let mut start = [0_u8; 16];
        let read = file.call(|number| sys::pread(number, 0, &mut start))?;
        if !is_ours(&start[..read as usize]) {
            return Err(Failure::Foreign);
        }
        Ok(file)
    }

    /// Opens a file that this process has claimed.
    fn again(path: &CStr, known: FileId) -> Result<Self, Failure> {
        let status = status_if_still(path, known)?;
        Ok(Self { number: open(path, 0)?, status, is_new: false })
    }

    /// Looks first, since even opening a device or a pipe has effects.
    fn existing(path: &CStr) -> Result<Self, Failure> {
        let status = status_at(path).map_err(|_| Failure::Lost)?;
        // SAFETY: no preconditions.
        let user = unsafe { libc::geteuid() };
        match status.st_mode & libc::S_IFMT {
            libc::S_IFLNK => Err(Failure::Symlink),
            libc::S_IFREG if status.st_uid == user && status.st_nlink == 1 => {
                Ok(Self { number: open(path, 0)?, status, is_new: false })
            }
            _ => Err(Failure::Foreign),
        }
    }

    /// Fails once the number is no longer ours.
    fn descriptor(&self) -> Result<c_int, Failure> {
        if sys::file_id(self.number) == Some(identity(&self.status)) { Ok(self.number) } else { Err(Failure::Lost) }
    }

    /// What a call returns counts only if it went to our file.
    fn call(&self, call: impl FnOnce(c_int) -> c_long) -> Result<c_long, Failure> {
        let result = checked(call(self.descriptor()?));
        self.descriptor()?;
        result
    }

    /// Only the first byte, which SQLite never locks.
    fn lock(&self) -> Result<(), Failure> {
        // SAFETY: all zeros is a valid `flock`.
        let mut lock: libc::flock = unsafe { mem::zeroed() };
        (lock.l_type, lock.l_len) = (libc::F_WRLCK as _, 1);
        // SAFETY: this command reads one `flock`, and never waits.
        match self.call(|number| unsafe { libc::fcntl(number, libc::F_OFD_SETLK, &raw const lock) }.into()) {
            Err(Failure::System(ErrorKind::WouldBlock | ErrorKind::PermissionDenied)) => Err(Failure::Taken),
            locked => locked.map(drop),
        }
    }

    fn is_on_overlay(&self) -> Result<bool, Failure> {
        // SAFETY: all zeros is a valid `statfs`.
        let mut facts: libc::statfs = unsafe { mem::zeroed() };
        // SAFETY: `facts` is writable.
        match self.call(|number| unsafe { libc::fstatfs(number, &mut facts) }.into()) {
            Err(Failure::Lost) => Err(Failure::Lost),
            _ => Ok(facts.f_type as u32 == libc::OVERLAYFS_SUPER_MAGIC as u32),
        }
    }

    /// Another descriptor, which shares this one's lock.
    fn duplicate(&self) -> Result<Self, Failure> {
        let number = self.descriptor()?;
        // SAFETY: takes no pointers.
        let copy = |least: c_int| checked(unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, least) }.into());
        let kept = Self { number: copy(KEPT_FROM[0]).or_else(|_| copy(KEPT_FROM[1]))? as c_int, ..*self };
        kept.descriptor()?;
        Ok(kept)
    }

    fn make_private(&self) -> Result<(), Failure> {
        if self.status.st_mode & 0o7777 != PRIVATE {
            // SAFETY: takes no pointers.
            self.call(|number| unsafe { libc::fchmod(number, PRIVATE) }.into())?;
        }
        Ok(())
    }

    /// Unlike `ftruncate`, the first choice takes nothing from a longer file, and finds a full disk at once.
    fn extend_to(&self, length: usize) -> Result<(), Failure> {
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

    fn write(&self, content: &[u8]) -> Result<(), Failure> {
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
    // SAFETY: an `rlimit` is all integers.
    match unsafe { filled_by(|limit| libc::getrlimit(libc::RLIMIT_FSIZE, limit)) } {
        Some(limit) if limit.rlim_cur < length as libc::rlim_t => Err(Failure::System(ErrorKind::FileTooLarge)),
        _ => Ok(()),
    }
}

fn open(path: &CStr, more: c_int) -> Result<c_int, Failure> {
    let flags = libc::O_RDWR | libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY | more;
    Ok(checked(sys::open_at(libc::AT_FDCWD, path, flags))? as c_int)
}

/// It does not follow a symbolic link.
fn status_at(path: &CStr) -> Result<libc::stat, Failure> {
    // SAFETY: `path` is a C string, and a `stat` is all integers.
    unsafe { filled_by(|status| libc::lstat(path.as_ptr(), status)) }.ok_or_else(last_failure)
}

/// Fails unless the path still leads to that file.
fn status_if_still(path: &CStr, known: FileId) -> Result<libc::stat, Failure> {
    status_at(path).ok().filter(|status| identity(status) == known).ok_or(Failure::Lost)
}

fn checked(result: c_long) -> Result<c_long, Failure> {
    if result < 0 { Err(last_failure()) } else { Ok(result) }
}

fn last_failure() -> Failure {
    Failure::System(io::Error::last_os_error().kind())
}
