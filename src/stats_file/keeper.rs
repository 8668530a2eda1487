//! Keeps one process's record in a file: chooses the file, and gets it back when it is lost.

use super::path::{Path, Pattern};
use super::previous::Previous;
use super::record;
use crate::os::figures_file::{self, Failure, FiguresFile};
use crate::os::stderr;
use crate::settings;
use core::fmt::Write;
use std::io::ErrorKind;

/// A claim is lost if the program closes our descriptor in the middle of it.
const MOST_LOST_CLAIMS: u32 = 32;

pub struct Keeper {
    pub pattern: Pattern,
    pid: u32,
    path: Path,
    previous: Previous,
    file: Option<FiguresFile>,
    /// A path that we could not take is not opened again. It may name a database, and closing any
    /// descriptor of one drops SQLite's locks on it. One that we had, and then the system refused, is.
    has_given_up: bool,
    lost_claims: u32,
    /// A forked child inherits these, so that a pool of workers does not repeat its parent's warning.
    has_warned: bool,
    has_stored: bool,
}

impl Keeper {
    pub const NEW: Self = Self {
        pattern: Pattern::EMPTY,
        pid: 0,
        path: Path::EMPTY,
        previous: Previous::NEW,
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
            let say = if self.has_stored { stderr::say } else { settings::warn };
            say(format_args!("cannot write the stats file {}: {failure}", self.path.escape_ascii()));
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
    fn take_a_free_name(&mut self, record: &[u8]) -> Result<FiguresFile, Failure> {
        let too_long = |_| Failure::System(ErrorKind::InvalidFilename);
        let mut take =
            |path: &Path| FiguresFile::claim(path.as_c_str(), record, record::is_ours, || self.previous.keep(path));
        self.pattern.expand(self.pid, &mut self.path).map_err(too_long)?;
        let has_separator = self.path.ends_with(b"/");
        if has_separator || figures_file::is_folder(self.path.as_c_str()) {
            write!(self.path, "{}{}.stats", if has_separator { "" } else { "/" }, self.pid).map_err(too_long)?;
        }
        match take(&self.path) {
            Err(Failure::Taken) => write!(self.path, ".{}", self.pid).map_err(too_long)?,
            first => return first,
        }
        take(&self.path)
    }
}
