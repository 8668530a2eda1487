//! Text of a bounded length, ended by a NUL, so that nothing is allocated for it.

use core::fmt;
use memchr::memmem;

pub const CAPACITY: usize = 256;

/// The C header has `char` for it.
pub type Letter = u8;
pub type Text = [Letter; CAPACITY];

pub const EMPTY: Text = [0; _];

/// Of a path that is too long, the end says the most.
pub fn from_end(bytes: &[u8]) -> Text {
    from_start(&bytes[bytes.len().saturating_sub(CAPACITY - 1)..])
}

pub fn from_start(bytes: &[u8]) -> Text {
    let (mut text, len) = (EMPTY, bytes.len().min(CAPACITY - 1));
    text[..len].copy_from_slice(&bytes[..len]);
    text
}

/// A text that is too long ends in three dots.
pub fn abridged(mut bytes: impl Iterator<Item = u8>) -> Text {
    const DOTS: &[u8] = b"...\0";
    let mut text = EMPTY;
    text.iter_mut().zip(&mut bytes).for_each(|(place, byte)| *place = byte);
    if text[CAPACITY - 1] != 0 {
        let starts_character = |&at: &usize| text[at] & 0xC0 != 0x80;
        let end = (0..=CAPACITY - DOTS.len()).rfind(starts_character).unwrap_or(0);
        text[end..].fill(0);
        text[end..end + DOTS.len()].copy_from_slice(DOTS);
    }
    text
}

pub fn bytes(text: &Text) -> &[u8] {
    &text[..text.iter().position(|&byte| byte == 0).unwrap_or(CAPACITY)]
}

/// Adds an item to a list, unless it is there. A list that is too long keeps its end.
pub fn with_item(list: &Text, item: &Text) -> Text {
    const SEPARATOR: &[u8] = b", ";
    let (mut joined, mut len) = ([0; 2 * CAPACITY + 3 * SEPARATOR.len()], 0);
    for part in [SEPARATOR, bytes(list), SEPARATOR, bytes(item), SEPARATOR] {
        joined[len..len + part.len()].copy_from_slice(part);
        len += part.len();
    }
    let item_at = SEPARATOR.len() + bytes(list).len();
    let is_listed = memmem::find(&joined[..item_at + SEPARATOR.len()], &joined[item_at..len]).is_some();
    if is_listed { *list } else { from_end(&joined[SEPARATOR.len()..len - SEPARATOR.len()]) }
}

/// What does not fit is left out.
pub fn formatted(arguments: fmt::Arguments<'_>) -> Text {
    struct Writer(Text, usize);

    impl fmt::Write for Writer {
        fn write_str(&mut self, more: &str) -> fmt::Result {
            let len = more.floor_char_boundary(CAPACITY - 1 - self.1);
            self.0[self.1..self.1 + len].copy_from_slice(&more.as_bytes()[..len]);
            self.1 += len;
            Ok(())
        }
    }

    let mut writer = Writer(EMPTY, 0);
    let _ = fmt::write(&mut writer, arguments);
    writer.0
}
