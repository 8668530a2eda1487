//! The stats file's path. The buffers are part of the values, so that nothing is allocated.

use crate::os::figures_file;
use crate::text::Text;
use core::fmt::{self, Write};

const CAPACITY: usize = 4096;

pub type Path = Text<CAPACITY>;

/// A path as the operator gave it, in which `%p` stands for the pid and `%%` for a percent sign.
pub struct Pattern {
    text: Path,
    /// The length of the folder that was put before a relative path. It is taken literally.
    base: usize,
}

impl Pattern {
    pub const EMPTY: Self = Self { text: Path::EMPTY, base: 0 };

    /// A relative path is tied to the current folder, which a daemon will leave. Fails if it is too long.
    pub fn set(&mut self, given: &[u8]) -> fmt::Result {
        let mut base = [0; Path::CAPACITY];
        self.base = figures_file::base_of(given, &mut base);
        self.text.truncate(0);
        self.text.push(&base[..self.base])?;
        self.text.push(given)
    }

    /// Fails if the result is too long.
    pub fn expand(&self, pid: u32, path: &mut Path) -> fmt::Result {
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
        assert!(expanded(&"/".repeat(CAPACITY)).is_err());
        assert!(expanded(&"/%p".repeat(CAPACITY / 4)).is_err());
    }
}
