//! Deletes the stats files of processes that have ended.

use super::read;
use crate::output::{Failure, complain, print, printable};
use std::ffi::c_int;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Only what reads as a whole stats file is deleted. Prints each one's path, and returns the exit status.
pub fn clean(paths: &[PathBuf]) -> Result<c_int, Failure> {
    let (processes, mut complaints) = read::all(paths);
    for process in processes.iter().filter(|process| !process.is_running) {
        match delete(&process.path) {
            Ok(true) => print(&format!("deleted {}\n", printable(&process.file())))?,
            Err(error) if error.kind() != ErrorKind::NotFound => {
                complaints.push(format!("cannot delete {}: {error}", printable(&process.file())));
            }
            _ => {}
        }
    }
    for complaint in &complaints {
        complain(complaint);
    }
    Ok(c_int::from(!complaints.is_empty()))
}

/// Returns false for a symbolic link, and if a new process has taken the path since it was read.
fn delete(path: &Path) -> io::Result<bool> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    // No process can take the file while we hold this.
    if read::read_lock(&file, libc::F_OFD_SETLK).is_err() {
        return Ok(false);
    }
    let (locked, named) = (file.metadata()?, fs::symlink_metadata(path)?);
    if (locked.dev(), locked.ino()) != (named.dev(), named.ino()) {
        return Ok(false);
    }
    fs::remove_file(path)?;
    Ok(true)
}
