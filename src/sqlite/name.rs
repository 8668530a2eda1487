//! Names from outside, as text.

use crate::os::process;
use core::fmt::{self, Display, Write};

/// Shows any bytes as one line of text.
pub struct Name<'a>(pub &'a [u8]);

impl<'a> Name<'a> {
    pub fn of_module(path: &'a [u8]) -> Self {
        Self(if path.is_empty() { process::name() } else { path })
    }

    pub fn chars(&self) -> impl Iterator<Item = char> {
        let chunks = self.0.utf8_chunks();
        chunks
            .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().first().map(|_| char::REPLACEMENT_CHARACTER)))
    }
}

impl Display for Name<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.chars().try_for_each(|each| out.write_char(if each.is_control() { '?' } else { each }))
    }
}
