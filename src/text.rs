//! A string of a bounded length that is part of its value. The launcher compiles this file too.

use core::ffi::CStr;
use core::fmt;
use core::ops::Deref;

/// Fewer than `SIZE` bytes, which need not be UTF-8, and then a NUL.
#[derive(Clone, Copy)]
pub struct Text<const SIZE: usize> {
    bytes: [u8; SIZE],
    len: usize,
}

impl<const SIZE: usize> Text<SIZE> {
    pub const EMPTY: Self = Self { bytes: [0; SIZE], len: 0 };
    pub const CAPACITY: usize = SIZE - 1;

    /// Keeps as much of the start as fits.
    pub fn from_start(bytes: &[u8]) -> Self {
        let mut text = Self::EMPTY;
        _ = text.push(&bytes[..bytes.len().min(Self::CAPACITY)]);
        text
    }

    /// Keeps as much of the end as fits, which says the most of a path.
    pub fn from_end(bytes: &[u8]) -> Self {
        Self::from_start(&bytes[bytes.len().saturating_sub(Self::CAPACITY)..])
    }

    /// Leaves out the pieces from the first that does not fit.
    pub fn format(arguments: fmt::Arguments<'_>) -> Self {
        let mut text = Self::EMPTY;
        _ = fmt::write(&mut text, arguments);
        text
    }

    /// Fails, with nothing changed, if the bytes do not all fit.
    pub fn push(&mut self, more: &[u8]) -> fmt::Result {
        let end = self.len + more.len();
        self.bytes[..Self::CAPACITY].get_mut(self.len..end).ok_or(fmt::Error)?.copy_from_slice(more);
        self.len = end;
        Ok(())
    }

    /// Lets `fill` write into the free room. It returns how many bytes it wrote, and leaves the rest as it is.
    pub fn push_with(&mut self, fill: impl FnOnce(&mut [u8]) -> usize) {
        self.len += fill(&mut self.bytes[self.len..Self::CAPACITY]);
        debug_assert!(self.bytes[self.len..].first() == Some(&0));
    }

    pub fn truncate(&mut self, len: usize) {
        if let Some(rest) = self.bytes.get_mut(len..self.len) {
            rest.fill(0);
            self.len = len;
        }
    }

    pub fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }

    /// For a C struct. Zeros fill it up.
    pub const fn to_array(self) -> [u8; SIZE] {
        self.bytes
    }
}

impl<const SIZE: usize> Deref for Text<SIZE> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl<const SIZE: usize> fmt::Write for Text<SIZE> {
    fn write_str(&mut self, more: &str) -> fmt::Result {
        self.push(more.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_text_keeps_one_end_and_its_nul() {
        assert_eq!(Text::<4>::from_start(b"abcde").to_array(), *b"abc\0");
        assert_eq!(Text::<4>::from_end(b"abcde").as_c_str(), c"cde");
        assert_eq!(*Text::<4>::from_end(b"a"), *b"a");
    }

    #[test]
    fn a_push_is_whole_or_nothing() {
        let mut text = Text::<6>::format(format_args!("n{}", 12));
        assert!(text.push(b"345").is_err() && *text == *b"n12");
        assert!(text.push(b"34").is_ok() && text.as_c_str() == c"n1234");
        text.truncate(9);
        text.truncate(2);
        assert_eq!(text.to_array(), *b"n1\0\0\0\0");
        text.push_with(|room| {
            room.fill(b'x');
            room.len()
        });
        assert!(text.as_c_str() == c"n1xxx" && text.len() == 5);
    }
}
