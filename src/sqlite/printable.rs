//! Names from outside, as text.

use crate::os::process;
use core::fmt::{self, Display, Write};

/// Shows any bytes as one line of text.
pub struct Printable<'a>(pub &'a [u8]);

impl<'a> Printable<'a> {
    pub fn of_module(path: &'a [u8]) -> Self {
        Self(if path.is_empty() { process::name() } else { path })
    }

    pub fn chars(&self) -> impl Iterator<Item = char> {
        let chunks = self.0.utf8_chunks();
        chunks
            .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().first().map(|_| char::REPLACEMENT_CHARACTER)))
    }
}

impl Display for Printable<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.chars().try_for_each(|each| out.write_char(if each.is_control() { '?' } else { each }))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn any_bytes_are_one_line() {
        for (bytes, shown) in [(&b"a\nb\x1b"[..], "a?b?"), (b"\xff.db", "\u{fffd}.db"), ("é".as_bytes(), "é")] {
            assert_eq!(super::Printable(bytes).to_string(), shown);
        }
    }
}
