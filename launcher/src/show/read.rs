//! Reads stats files, which their processes may be writing at that moment.

use super::process::Process;
use crate::output::printable;
use crate::record::{DecodeError, Record, VERSION};
use std::collections::HashSet;
use std::fmt::{self, Display};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{mem, thread};

/// Far more than any record, so that a large foreign file is not read whole.
const MOST_BYTES: u64 = 64 << 10;
/// How often to look again, a millisecond apart, at an invalid file whose process is running.
const PATIENCE: usize = 200;

enum Problem {
    Io(io::Error),
    Invalid(DecodeError),
    Empty,
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl Display for Problem {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => error.fmt(out),
            Self::Empty => write!(out, "it is empty: cut short, or not written yet"),
            Self::Invalid(DecodeError::Foreign) => write!(out, "it is not a sqalloc stats file"),
            Self::Invalid(DecodeError::Truncated) => write!(out, "it is cut short"),
            Self::Invalid(DecodeError::Corrupt) => write!(out, "it is damaged: its checksum does not match"),
            Self::Invalid(DecodeError::Newer(version)) => {
                write!(out, "it is from a newer release of sqalloc (format {version}; this one reads {VERSION})")
            }
        }
    }
}

/// The processes in these files and folders, each file once, and a line for each that cannot be read.
pub fn all(paths: &[PathBuf]) -> (Vec<Process>, Vec<String>) {
    let (mut processes, mut complaints) = (Vec::new(), Vec::new());
    let mut seen = HashSet::new();
    for (path, outcome) in paths.iter().flat_map(|path| file_or_folder(path)) {
        match outcome {
            _ if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) => {}
            Ok(process) => processes.push(process),
            Err(problem) => complaints.push(format!("cannot read {}: {problem}", printable(&path.to_string_lossy()))),
        }
    }
    (processes, complaints)
}

fn file_or_folder(path: &Path) -> Vec<(PathBuf, Result<Process, Problem>)> {
    if !path.is_dir() {
        return vec![(path.into(), file(path))];
    }
    let mut paths: Vec<PathBuf> = match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
        Err(error) => return vec![(path.into(), Err(error.into()))],
    };
    paths.sort();
    // A service's folder has its socket and its pid file too, and files come and go.
    let concerns_us = |outcome: &Result<Process, Problem>| match outcome {
        Err(Problem::Empty | Problem::Invalid(DecodeError::Foreign)) => false,
        Err(Problem::Io(error)) => error.kind() != ErrorKind::NotFound,
        _ => true,
    };
    paths.into_iter().map(|path| (path.clone(), file(&path))).filter(|(_, outcome)| concerns_us(outcome)).collect()
}

fn file(path: &Path) -> Result<Process, Problem> {
    if !fs::metadata(path)?.is_file() {
        return Err(Problem::Invalid(DecodeError::Foreign));
    }
    let mut file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let mut looks = 0;
    loop {
        // Asked first, so that the figures shown for an ended process are its last.
        let is_running = is_locked(&file)?;
        let mut bytes = Vec::new();
        file.rewind()?;
        (&file).take(MOST_BYTES).read_to_end(&mut bytes)?;
        looks += 1;
        match Record::decode(&bytes) {
            Ok(record) => return Ok(Process::new(path, is_running, &record)),
            // A second look even without a lock, since a process may have taken the file in between.
            Err(DecodeError::Corrupt | DecodeError::Truncated) if looks < if is_running { PATIENCE } else { 2 } => {
                thread::sleep(Duration::from_millis(1));
            }
            // A process makes room in its file before the first write.
            Err(_) if bytes.iter().all(|&byte| byte == 0) => return Err(Problem::Empty),
            Err(error) => return Err(Problem::Invalid(error)),
        }
    }
}

/// A process keeps its file locked for life. Unlike its pid, that holds across containers and reboots.
fn is_locked(file: &File) -> io::Result<bool> {
    Ok(i32::from(read_lock(file, libc::F_OFD_GETLK)?.l_type) != libc::F_UNLCK)
}

/// Takes a read lock on the whole file, or asks what is in the way of one. Neither command waits.
pub fn read_lock(file: &File, command: libc::c_int) -> io::Result<libc::flock> {
    debug_assert!([libc::F_OFD_SETLK, libc::F_OFD_GETLK].contains(&command));
    // SAFETY: all zeros is a valid `flock`, which covers the whole file.
    let mut lock: libc::flock = unsafe { mem::zeroed() };
    lock.l_type = libc::F_RDLCK as _;
    // SAFETY: these commands use one `flock`.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(lock)
}
