//! Keeps the files of the last few processes that had the same path. In a container every run has the same pid,
//! and the one that was killed is the one worth reading.

use super::path::Path;
use super::record;
use crate::os::figures_file;
use core::fmt::{self, Write};

const KEPT: u32 = 5;

/// Room for the two names of a renaming.
pub struct Previous {
    from: Path,
    to: Path,
}

impl Previous {
    pub const NEW: Self = Self { from: Path::EMPTY, to: Path::EMPTY };

    /// Renames `path` to `path.previous1`, after that to `path.previous2`, and so on. A name that something else
    /// has is passed over. Returns whether `path` is now free.
    pub fn keep(&mut self, path: &Path) -> bool {
        let mut has_place = false;
        for age in (1..=KEPT).rev() {
            if name(&mut self.from, path, age).is_err() {
                return false;
            }
            if !figures_file::is_replaceable(self.from.as_c_str(), record::is_ours) {
                continue;
            }
            if has_place {
                figures_file::rename(self.from.as_c_str(), self.to.as_c_str());
            }
            has_place = name(&mut self.to, path, age).is_ok();
        }
        has_place && figures_file::rename(path.as_c_str(), self.to.as_c_str())
    }
}

fn name(result: &mut Path, path: &Path, age: u32) -> fmt::Result {
    result.truncate(0);
    result.push(path)?;
    write!(result, ".previous{age}")
}
