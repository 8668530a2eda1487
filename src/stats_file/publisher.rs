//! Keeps one process's record in a file: chooses the file, and gets it back when it is lost.

use super::record;
use crate::os::stats_file::{self, Failure, StatsFile};
use crate::os::stderr;
use crate::settings;
use crate::text::Text;
use core::fmt::{self, Write};
use std::io::ErrorKind;

/// A claim is lost if the program closes our descriptor in the middle of it.
const MOST_LOST_CLAIMS: u32 = 32;
const ROTATED_FILES: u32 = 5;

/// Too large for a small stack, and nothing may be allocated, so each one is part of the [`Publisher`].
type Path = Text<4096>;

pub struct Publisher {
    pub pattern: Pattern,
    pid: u32,
    path: Path,
    rotated_names: [Path; 2],
    file: Option<StatsFile>,
    /// A path that we could not take is not opened again. It may name a database, and closing any
    /// descriptor of one drops SQLite's locks on it. One that we had, and then the system refused, is.
    has_given_up: bool,
    lost_claims: u32,
    /// A forked child inherits these, so that a pool of workers does not repeat its parent's warning.
    has_warned: bool,
    has_stored: bool,
}

impl Publisher {
    pub const NEW: Self = Self {
        pattern: Pattern::EMPTY,
        pid: 0,
        path: Path::EMPTY,
        rotated_names: [Path::EMPTY; 2],
        file: None,
        has_given_up: false,
        lost_claims: 0,
        has_warned: false,
        has_stored: false,
    };

    pub fn has_file(&self) -> bool {
        self.file.is_some()
    }

    pub fn store(&mut self, record: &[u8]) {
        let stored = match self.file.as_mut().map(|file| file.rewrite(self.path.as_c_str(), record)) {
            None | Some(Err(Failure::Lost)) if self.has_given_up => return,
            None | Some(Err(Failure::Lost)) => self.claim(record),
            Some(rewritten) => rewritten,
        };
        if let Err(failure) = stored
            && (failure != Failure::Lost || self.has_given_up)
            && !self.has_warned
        {
            self.has_warned = true;
            // Once the path has worked, the setting was not at fault.
            let warn = if self.has_stored { stderr::print_line } else { settings::warn };
            warn(format_args!("cannot write the stats file {}: {failure}", self.path.escape_ascii()));
        }
        self.has_stored |= stored.is_ok();
    }

    /// Starts anew if this is another process: a child must neither write its parent's file nor keep it locked.
    pub fn pass_to(&mut self, pid: u32) {
        if self.pid != pid {
            (self.pid, self.file, self.has_given_up, self.lost_claims) = (pid, None, false, 0);
        }
    }

    /// A file that we had stays ours until there is another.
    fn claim(&mut self, record: &[u8]) -> Result<(), Failure> {
        let taken = self.take_a_free_name(record);
        self.lost_claims = if matches!(taken, Err(Failure::Lost)) { self.lost_claims + 1 } else { 0 };
        self.has_given_up = match taken {
            Ok(_) | Err(Failure::Lost) => self.lost_claims >= MOST_LOST_CLAIMS,
            Err(Failure::System(_)) => self.file.is_none(),
            Err(_) => true,
        };
        self.file = Some(taken?);
        Ok(())
    }

    /// Takes the file that the pattern names, or one named after the pid if that is a folder. If a running process
    /// has that, the pid is added to the name.
    fn take_a_free_name(&mut self, record: &[u8]) -> Result<StatsFile, Failure> {
        let too_long = |_| Failure::System(ErrorKind::InvalidFilename);
        let mut take = |path: &Path| {
            StatsFile::claim(path.as_c_str(), record, record::is_ours, || rotate(path, &mut self.rotated_names))
        };
        self.pattern.expand(self.pid, &mut self.path).map_err(too_long)?;
        let has_separator = self.path.ends_with(b"/");
        if has_separator || stats_file::is_folder(self.path.as_c_str()) {
            write!(self.path, "{}{}.stats", if has_separator { "" } else { "/" }, self.pid).map_err(too_long)?;
        }
        match take(&self.path) {
            Err(Failure::Taken) => write!(self.path, ".{}", self.pid).map_err(too_long)?,
            first => return first,
        }
        take(&self.path)
    }
}

/// A path as the operator gave it, in which `%p` stands for the pid and `%%` for a percent sign.
pub struct Pattern {
    text: Path,
    /// The length of the folder that was put before a relative path. It is taken literally.
    base: usize,
}

impl Pattern {
    const EMPTY: Self = Self { text: Path::EMPTY, base: 0 };

    /// A relative path is tied to the current folder, which a daemon will leave. Fails if it is too long.
    pub fn set(&mut self, given: &[u8]) -> fmt::Result {
        self.text.truncate(0);
        self.text.push_with(|room| stats_file::base_of(given, room));
        self.base = self.text.len();
        self.text.push(given)
    }

    /// Fails if the result is too long.
    fn expand(&self, pid: u32, path: &mut Path) -> fmt::Result {
        let (base, mut rest) = self.text.split_at(self.base);
        path.truncate(0);
        path.push(base)?;
        loop {
            let (pushed, after) = match rest {
                [] => return Ok(()),
                [b'%', b'p', after @ ..] => (write!(path, "{pid}"), after),
                [byte @ b'%', b'%', after @ ..] | [byte, after @ ..] => (path.push(&[*byte]), after),
            };
            pushed?;
            rest = after;
        }
    }
}

/// Keeps the files of the last few processes that had the same path. In a container every run has the same pid, and the
/// one that was killed is the one worth reading.
///
/// It renames `path` to `path.previous1`, after that to `path.previous2`, and so on, with `from` and `to` as room for
/// the names. A name that something else has is passed over. Returns whether `path` is now free.
fn rotate(path: &Path, [from, to]: &mut [Path; 2]) -> bool {
    let mut has_place = false;
    for age in (1..=ROTATED_FILES).rev() {
        *from = *path;
        if write!(from, ".previous{age}").is_err() {
            return false;
        }
        if !stats_file::is_replaceable(from.as_c_str(), record::is_ours) {
            continue;
        }
        if has_place {
            stats_file::rename(from.as_c_str(), to.as_c_str());
        }
        *to = *from;
        has_place = true;
    }
    has_place && stats_file::rename(path.as_c_str(), to.as_c_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(given: &str) -> Result<String, fmt::Error> {
        let (mut pattern, mut path) = (Pattern::EMPTY, Path::EMPTY);
        pattern.set(given.as_bytes())?;
        pattern.expand(12345, &mut path)?;
        Ok(path.as_c_str().to_str().unwrap().into())
    }

    #[test]
    fn only_two_sequences_are_special() {
        assert!(expanded("/a/%p-%p.%%p.%x%").unwrap().ends_with("/a/12345-12345.%p.%x%"));
    }

    #[test]
    fn a_path_that_does_not_fit_is_refused_and_never_cut() {
        assert!(expanded(&"/".repeat(Path::CAPACITY + 1)).is_err());
        assert!(expanded(&"/%p".repeat(Path::CAPACITY / 4)).is_err());
    }

    #[test]
    fn a_relative_path_is_tied_to_the_current_folder() {
        assert_eq!(expanded("%p").unwrap(), std::env::current_dir().unwrap().join("12345").to_str().unwrap());
    }

    #[test]
    fn rotation_drops_the_oldest_and_passes_over_a_foreign_file() {
        let folder = std::env::temp_dir().join(format!("sqalloc-rotation-{}", std::process::id()));
        std::fs::create_dir_all(&folder).unwrap();
        let (path, numbered) = (folder.join("a"), |age: u32| folder.join(format!("a.previous{age}")));
        std::fs::write(numbered(2), "foreign").unwrap();
        for run in b'1'..=b'6' {
            std::fs::write(&path, [&b"\x89sqalloc"[..], &[run]].concat()).unwrap();
            assert!(rotate(&Path::from_start(path.to_str().unwrap().as_bytes()), &mut [Path::EMPTY; 2]));
        }
        let last_bytes = [1, 2, 3, 4, 5].map(|age| std::fs::read(numbered(age)).unwrap().pop().unwrap());
        std::fs::remove_dir_all(&folder).unwrap();
        assert_eq!(&last_bytes, b"6n543");
    }
}
