//! A small file that this process keeps for life, and rewrites in place.

pub use super::platform::stats_file::*;
use core::fmt::{self, Display};
use std::io::ErrorKind;

/// Why a file was not taken or not written. It prints as the end of a warning.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// Another running process has it.
    Taken,
    /// It was deleted or replaced, or the program closed its descriptor.
    Lost,
    Symlink,
    Foreign,
    System(ErrorKind),
}

impl Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Taken => out.write_str("another process is using it"),
            Self::Lost => out.write_str("it keeps being deleted or closed"),
            Self::Symlink => out.write_str("it is a symbolic link"),
            Self::Foreign => out.write_str("it exists, and is not a stats file of this user"),
            Self::System(ErrorKind::NotFound) => out.write_str("its folder does not exist"),
            Self::System(kind) => kind.fmt(out),
        }
    }
}
