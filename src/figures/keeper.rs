//! Keeps one process's record in a file: chooses the file, and gets it back when it is lost.

use super::path::{Path, Pattern};
use super::record;
use crate::os::figures_file::{Failure, FiguresFile};
use crate::os::stderr;
use core::fmt::Write;
use std::io::ErrorKind;

pub struct Keeper {
    pub pattern: Pattern,
    pid: u32,
    path: Path,
    file: Option<FiguresFile>,
    /// A path that we could not take is not opened again. It may name a database, and closing any
    /// descriptor of one drops SQLite's locks on it. One that we had, and then the system refused, is.
    has_given_up: bool,
    had_file: bool,
    /// A forked child inherits this, so that a pool of workers does not repeat its parent's warning.
    has_warned: bool,
}

impl Keeper {
    pub const NEW: Self = Self {
        pattern: Pattern::EMPTY,
        pid: 0,
        path: Path::EMPTY,
        file: None,
        has_given_up: false,
        had_file: false,
        has_warned: false,
    };

    pub fn has_file(&self) -> bool {
        self.file.is_some()
    }

    pub fn store(&mut self, record: &[u8]) {
        let stored = match self.file.as_ref().map(|file| file.rewrite(record)) {
            None if self.has_given_up => return,
            None | Some(Err(Failure::Lost)) => self
                .claim(record)
                .inspect_err(|failure| self.has_given_up = !(self.had_file && matches!(failure, Failure::System(_)))),
            Some(rewritten) => rewritten,
        };
        if let (Err(failure), false) = (stored, self.has_warned) {
            self.has_warned = true;
            stderr::say(format_args!("cannot write the stats file {}: {failure}", self.path.bytes().escape_ascii()));
        }
    }

    /// Starts anew if this is another process: a child must neither write its parent's file nor keep it locked.
    pub fn pass_to(&mut self, pid: u32) {
        if self.pid != pid {
            (self.pid, self.file, self.has_given_up, self.had_file) = (pid, None, false, false);
        }
    }

    /// Takes the file that the pattern names. If a running process has that, the pid is added to the name.
    fn claim(&mut self, record: &[u8]) -> Result<(), Failure> {
        // Our own lock would be in the way.
        self.file = None;
        let too_long = |_| Failure::System(ErrorKind::InvalidFilename);
        let take = |path: &Path| FiguresFile::claim(path.as_c_str(), record, record::is_ours);
        self.pattern.expand(self.pid, &mut self.path).map_err(too_long)?;
        let file = match take(&self.path) {
            Err(Failure::Taken) => write!(self.path, ".{}", self.pid).map_err(too_long).and_then(|()| take(&self.path)),
            first => first,
        };
        (self.file, self.had_file) = (Some(file?), true);
        Ok(())
    }
}
