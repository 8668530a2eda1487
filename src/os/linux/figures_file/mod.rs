//! The file on Linux, where nothing that others do to it may harm the process.
//!
//! Any thread of a daemon may close a descriptor of ours at any moment, and a database may get its number. So
//! none is kept, and none is written through: the file is mapped, and a mapping can't come to mean another file.
//! A plain store to it would raise SIGBUS once the file is truncated, so the kernel is asked to make the copy, and
//! returns an error instead. The mapping also keeps a lock, which tells others that the owner is running.
//!
//! On overlayfs a mapping holds the file underneath, and not the one that is locked. There a descriptor is kept for the
//! lock alone, and another is opened if the program closes it.
//!
//! The calls are raw where a thread can be cancelled in libc's, and all of them leave `errno` as it was.

mod mapping;
mod opened;

pub use super::file_status::is_folder;

use super::errno::keeping_errno;
use crate::os::file_failure::Failure;
use core::ffi::CStr;
use mapping::Mapping;
use opened::{Identity, Opened, checked, identity, status_at};
use std::io::ErrorKind;

pub struct FiguresFile {
    identity: Identity,
    mapping: Mapping,
    lock_holder: Option<Opened>,
}

impl FiguresFile {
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
            if file.length > 0 && move_away() {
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
        let lock_holder = if file.is_on_overlay()? { Some(file.set_aside()?) } else { None };
        let claimed = Self { identity: file.identity, mapping: Mapping::of(file, content.len())?, lock_holder };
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
                    let _ = self.lock_again(path);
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
        core::mem::forget(self.lock_holder.replace(file.set_aside()?));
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

/// Whether `path` names nothing, or a file that [`FiguresFile::claim`] could take.
pub fn is_replaceable(path: &CStr, is_ours: fn(&[u8]) -> bool) -> bool {
    keeping_errno(|| {
        matches!(status_at(path), Err(Failure::System(ErrorKind::NotFound))) || Opened::locked(path, is_ours).is_ok()
    })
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
    let found =
        keeping_errno(|| checked(unsafe { libc::syscall(libc::SYS_getcwd, buffer.as_mut_ptr(), buffer.len()) }));
    // The length includes a NUL, whose place the separator takes.
    let length = found.unwrap_or(0) as usize;
    if let Some(end) = buffer[..length].last_mut() {
        *end = b'/';
    }
    length
}
