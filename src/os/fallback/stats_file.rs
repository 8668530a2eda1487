//! The stats file by the standard library alone. Unlike on Linux, it may use Rust's allocator for the path, and nothing
//! guards against a limit on the size of files.
//!
//! A Unix program may close our descriptor and reuse its number, so there the one that is kept only holds the
//! lock, and each write opens the file anew.

use crate::os::stats_file::Failure;
use core::ffi::CStr;
use core::mem::ManuallyDrop;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::path::{MAIN_SEPARATOR_STR, Path};
use std::time::SystemTime;

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        const SHARING_VIOLATION: i32 = 32;
        let is_taken = cfg!(windows) && error.raw_os_error() == Some(SHARING_VIOLATION);
        if is_taken || error.kind() == ErrorKind::WouldBlock { Self::Taken } else { Self::System(error.kind()) }
    }
}

/// A device, an inode, and when that was made, since a deleted file's inode may be the next one's.
type Identity = (u64, u64, Option<SystemTime>);

pub struct StatsFile {
    /// Not closed if the program has closed it already and reused its number.
    file: ManuallyDrop<File>,
    identity: Option<Identity>,
}

impl StatsFile {
    /// Puts `content` at the start of the file. An existing file is taken only if it is a plain file, and starts
    /// with bytes that `is_ours` accepts. If it has any, `move_away` may first rename it.
    pub fn claim(
        path: &CStr,
        content: &[u8],
        is_ours: fn(&[u8]) -> bool,
        move_away: impl FnOnce() -> bool,
    ) -> Result<Self, Failure> {
        // Closed again before the move, which Windows would refuse.
        let has_content = open_locked(path, is_ours)?.metadata()?.len() > 0;
        if has_content {
            move_away();
        }
        let file = open_locked(path, is_ours)?;
        #[cfg(unix)]
        file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
        let mut claimed = Self { identity: identity(&file), file: ManuallyDrop::new(file) };
        claimed.rewrite(path, content)?;
        Ok(claimed)
    }

    /// Overwrites the start of the file, which also mends one that was truncated.
    pub fn rewrite(&mut self, path: &CStr, content: &[u8]) -> Result<(), Failure> {
        let opened;
        let mut file = &*self.file;
        if cfg!(unix) {
            opened = options().open(text_of(path)?).map_err(|_| Failure::Lost)?;
            file = &opened;
        }
        if !self.is_still_ours() || identity(file) != self.identity {
            return Err(Failure::Lost);
        }
        file.rewind()?;
        Ok(file.write_all(content)?)
    }

    fn is_still_ours(&self) -> bool {
        identity(&self.file) == self.identity
    }
}

fn text_of(path: &CStr) -> Result<&str, Failure> {
    path.to_str().map_err(|_| Failure::System(ErrorKind::InvalidFilename))
}

fn open_locked(path: &CStr, is_ours: fn(&[u8]) -> bool) -> Result<File, Failure> {
    let path = text_of(path)?;
    let mut file = match fs::symlink_metadata(path) {
        Ok(facts) if facts.is_symlink() => return Err(Failure::Symlink),
        Ok(facts) if !facts.is_file() => return Err(Failure::Foreign),
        found => options().create_new(found.is_err()).open(path)?,
    };
    let mut start = [0; 16];
    let read = file.read(&mut start)?;
    if !is_ours(&start[..read]) {
        return Err(Failure::Foreign);
    }
    #[cfg(unix)]
    file.try_lock().map_err(io::Error::from)?;
    Ok(file)
}

/// Whether `path` names nothing, or a file that [`StatsFile::claim`] could take.
pub fn is_replaceable(path: &CStr, is_ours: fn(&[u8]) -> bool) -> bool {
    text_of(path).is_ok_and(|text| fs::symlink_metadata(text).is_err() || open_locked(path, is_ours).is_ok())
}

/// It follows a symbolic link.
pub fn is_folder(path: &CStr) -> bool {
    text_of(path).is_ok_and(|text| fs::metadata(text).is_ok_and(|facts| facts.is_dir()))
}

/// Returns whether it did.
pub fn rename(from: &CStr, to: &CStr) -> bool {
    matches!((text_of(from), text_of(to)), (Ok(from), Ok(to)) if fs::rename(from, to).is_ok())
}

impl Drop for StatsFile {
    fn drop(&mut self) {
        if self.is_still_ours() {
            // SAFETY: dropped here only, once.
            unsafe { ManuallyDrop::drop(&mut self.file) };
        }
    }
}

/// Puts the current folder and a separator in `buffer` if `path` is relative, and returns their length.
pub fn base_of(path: &[u8], buffer: &mut [u8]) -> usize {
    let is_relative = str::from_utf8(path).is_ok_and(|path| !Path::new(path).has_root());
    let here = std::env::current_dir().ok().filter(|_| is_relative);
    let Some(base) = here.and_then(|here| Some(here.to_str()?.to_owned() + MAIN_SEPARATOR_STR)) else { return 0 };
    buffer.get_mut(..base.len()).map_or(0, |place| {
        place.copy_from_slice(base.as_bytes());
        place.len()
    })
}

fn options() -> OpenOptions {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    // A lock would keep readers out too, so other writers are kept out by sharing it only for reading.
    #[cfg(windows)]
    std::os::windows::fs::OpenOptionsExt::share_mode(&mut options, 1);
    options.read(true).write(true);
    options
}

#[cfg(unix)]
fn identity(file: &File) -> Option<Identity> {
    use std::os::unix::fs::MetadataExt;
    file.metadata().ok().map(|facts| (facts.dev(), facts.ino(), facts.created().ok()))
}

/// Elsewhere, programs do not close what they did not open.
#[cfg(not(unix))]
fn identity(_: &File) -> Option<Identity> {
    None
}
