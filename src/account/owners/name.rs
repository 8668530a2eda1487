//! The names of owners, and the texts of statements.

use crate::text;
use memchr::memmem;

/// The C header has `char` for it.
pub type Letter = u8;
pub type Text = text::Text<256>;

/// A text that is too long ends in three dots.
pub fn abridged(mut bytes: impl Iterator<Item = u8>) -> Text {
    const DOTS: &[u8] = b"...";
    let mut text = Text::EMPTY;
    if bytes.try_for_each(|byte| text.push(&[byte])).is_err() {
        let starts_character = |&at: &usize| text[at] & 0xC0 != 0x80;
        text.truncate((0..=Text::CAPACITY - DOTS.len()).rfind(starts_character).unwrap_or(0));
        _ = text.push(DOTS);
    }
    text
}

/// Reads a field of a public struct.
pub fn bytes(field: &[Letter]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or(field)
}

/// Adds an item to a list, unless it is there. A list that is too long keeps its end.
pub fn with_item(list: &Text, item: &Text) -> Text {
    const SEPARATOR: &[u8] = b", ";
    let mut joined = text::Text::<{ 2 * Text::CAPACITY + 3 * SEPARATOR.len() + 1 }>::EMPTY;
    _ = [SEPARATOR, list, SEPARATOR, item, SEPARATOR].into_iter().try_for_each(|piece| joined.push(piece));
    let item_at = SEPARATOR.len() + list.len();
    let is_listed = memmem::find(&joined[..item_at + SEPARATOR.len()], &joined[item_at..]).is_some();
    if is_listed { *list } else { Text::from_end(&joined[SEPARATOR.len()..joined.len() - SEPARATOR.len()]) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_text_is_cut_between_characters() {
        let abridge = |text: String| String::from_utf8(abridged(text.bytes()).to_vec()).unwrap();
        assert_eq!(abridge("a".repeat(255)), "a".repeat(255));
        assert_eq!(abridge("a".repeat(256)), "a".repeat(252) + "...");
        assert_eq!(abridge("a".to_owned() + &"é".repeat(200)), "a".to_owned() + &"é".repeat(125) + "...");
    }

    #[test]
    fn a_list_has_each_item_once_and_keeps_its_end() {
        let add = |list: &[u8], item: &[u8]| with_item(&Text::from_end(list), &Text::from_end(item)).to_vec();
        assert_eq!(add(b"a.db, b.db", b"a.db"), b"a.db, b.db");
        assert_eq!(add(b"aa.db", b"a.db"), b"aa.db, a.db");
        assert_eq!(add(&[b'a'; 255], &[b'b'; 252]), [&b"a, "[..], &[b'b'; 252]].concat());
    }
}
