//! Reads an ELF file of 64 bits in this machine's byte order, a piece at a time, so that a file of any size
//! costs one small buffer. Nothing in the file is trusted.
//!
//! The launcher and the fuzzer compile this file too, so it uses nothing else of the crate.

use core::ops::Range;
use memchr::memmem::Finder;

/// A size of buffer that stays in the processor's cache.
pub const BUFFER_SIZE: usize = 64 << 10;
pub const SEGMENT_HEADER_SIZE: usize = 56;
const SECTION_HEADER_SIZE: usize = 64;
const SYMBOL_SIZE: usize = 24;
/// No text that is looked for is longer.
const LONGEST_TEXT: usize = 128;
/// How often the wanted names may occur in a string table.
const MAX_OCCURRENCES: usize = 96;

const SHT_PROGBITS: u64 = 1;
const SHT_SYMTAB: u64 = 2;
const SHT_DYNSYM: u64 = 11;
const STB_LOCAL: u8 = 0;
const STT_OBJECT: u8 = 1;
const STT_FUNC: u8 = 2;
const SHN_LORESERVE: u64 = 0xFF00;

pub trait Source {
    /// Fills all of `buffer`, or returns false.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> bool;
}

/// A function or a variable that the file defines.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Symbol {
    pub value: u64,
    pub size: u64,
    pub is_function: bool,
    pub is_local: bool,
}

struct Section {
    name: u64,
    kind: u64,
    place: Range<u64>,
    link: u64,
    /// For a symbol table, how many of its entries are local.
    info: u64,
}

pub struct ElfFile<'a, S> {
    source: S,
    buffer: &'a mut [u8],
    header: [u8; 64],
}

/// The unsigned number that these bytes of a record hold.
#[inline(always)]
fn field(record: &[u8], place: Range<usize>) -> u64 {
    let mut bytes = [0; 8];
    let start = if cfg!(target_endian = "little") { 0 } else { 8 - place.len() };
    bytes[start..start + place.len()].copy_from_slice(&record[place]);
    u64::from_ne_bytes(bytes)
}

impl<'a, S: Source> ElfFile<'a, S> {
    /// `None` for another kind of file, or a buffer that is too small.
    pub fn open(source: S, buffer: &'a mut [u8]) -> Option<Self> {
        let byte_order = if cfg!(target_endian = "little") { 1 } else { 2 };
        let mut header = [0; 64];
        let is_elf = source.read_at(0, &mut header) && header[..6] == [0x7F, b'E', b'L', b'F', 2, byte_order];
        (is_elf && buffer.len() >= 2 * LONGEST_TEXT).then_some(Self { source, buffer, header })
    }

    /// Where the segments' headers are.
    pub fn segment_headers(&self) -> Range<u64> {
        let (start, count) = (field(&self.header, 32..40), field(&self.header, 56..58));
        start..start.saturating_add(count * SEGMENT_HEADER_SIZE as u64)
    }

    fn section(&self, index: u64) -> Option<Section> {
        let (table, count) = (field(&self.header, 40..48), field(&self.header, 60..62));
        let mut record = [0; SECTION_HEADER_SIZE];
        let offset = table.checked_add(index * SECTION_HEADER_SIZE as u64)?;
        if index >= count || !self.source.read_at(offset, &mut record) {
            return None;
        }
        let (start, size) = (field(&record, 24..32), field(&record, 32..40));
        Some(Section {
            name: field(&record, 0..4),
            kind: field(&record, 4..8),
            place: start..start.checked_add(size)?,
            link: field(&record, 40..44),
            info: field(&record, 44..48),
        })
    }

    fn sections(&self, kind: u64) -> impl Iterator<Item = Section> {
        (0..).map_while(|index| self.section(index)).filter(move |section| section.kind == kind)
    }

    /// Whether it has no symbol table, or one that only repeats its exports.
    pub fn is_stripped(&self) -> bool {
        self.sections(SHT_SYMTAB).all(|table| table.info <= 1)
    }

    /// Where the names of its imports, its exports and its libraries are.
    pub fn dynamic_names(&self) -> Option<Range<u64>> {
        Some(self.section(self.sections(SHT_DYNSYM).next()?.link)?.place)
    }

    /// Where its constants are.
    pub fn constants(&self) -> Option<Range<u64>> {
        const NAME: &[u8; 8] = b".rodata\0";
        let names = self.section(field(&self.header, 62..64))?.place.start;
        let has_the_name = |section: &Section| {
            let mut name = [0; NAME.len()];
            self.source.read_at(names.saturating_add(section.name), &mut name) && name == *NAME
        };
        Some(self.sections(SHT_PROGBITS).find(has_the_name)?.place)
    }

    /// Shows `visit` each piece of `place` with its offset there, until it returns true. Each piece but the
    /// last is a multiple of `unit`, and the next repeats its last `overlap` bytes. `None` if a read fails.
    fn scan(
        &mut self,
        place: Range<u64>,
        (unit, overlap): (usize, usize),
        mut visit: impl FnMut(u64, &[u8]) -> bool,
    ) -> Option<bool> {
        let mut at = place.start;
        while at < place.end {
            let len = (place.end - at).min((self.buffer.len() / unit * unit) as u64);
            let piece = &mut self.buffer[..len as usize];
            if !self.source.read_at(at, piece) {
                return None;
            }
            if visit(at - place.start, piece) {
                return Some(true);
            }
            at = if at + len == place.end { place.end } else { at + len - overlap as u64 };
        }
        Some(false)
    }

    /// Whether the file has exactly these bytes at that offset.
    pub fn has_at(&mut self, offset: u64, expected: &[u8]) -> bool {
        let Some(end) = offset.checked_add(expected.len() as u64) else { return false };
        self.scan(offset..end, (1, 0), |at, piece| !expected[at as usize..].starts_with(piece)) == Some(false)
    }

    /// Shows `visit` the bytes of `place` in pieces, until it returns true. Any text of up to 128 bytes is whole
    /// in one of them.
    pub fn search(&mut self, place: Range<u64>, mut visit: impl FnMut(&[u8]) -> bool) -> bool {
        self.scan(place, (1, LONGEST_TEXT), |_, piece| visit(piece)) == Some(true)
    }

    /// Looks up names, which all start with `prefix`, in its symbol table. A name that has two definitions has
    /// none. `None` if there is no table, if it is damaged, or if any name in it contains `forbidden`. That
    /// must have the prefix in it too, so that one pass over the names finds both.
    pub fn symbols<const COUNT: usize>(
        &mut self,
        prefix: &str,
        names: [&str; COUNT],
        forbidden: &str,
    ) -> Option<[Option<Symbol>; COUNT]> {
        let table = self.sections(SHT_SYMTAB).next()?;
        let (wanted, lead) = (Finder::new(prefix), forbidden.find(prefix)?);
        // A linker may store a name twice, or as the end of a longer one. The offsets rise.
        let (mut occurrences, mut count) = ([(0, 0); MAX_OCCURRENCES], 0);
        let gave_up = self.scan(self.section(table.link)?.place, (1, LONGEST_TEXT), |offset, piece| {
            for at in wanted.find_iter(piece) {
                if piece[at.saturating_sub(lead)..].starts_with(forbidden.as_bytes()) {
                    return true;
                }
                let is_here =
                    |name: &&str| piece[at..].strip_prefix(name.as_bytes()).and_then(<[u8]>::first) == Some(&0);
                let Some(index) = names.iter().position(is_here) else { continue };
                let found = (offset + at as u64, index);
                if count == MAX_OCCURRENCES {
                    return true;
                }
                if count == 0 || occurrences[count - 1] < found {
                    occurrences[count] = found;
                    count += 1;
                }
            }
            false
        })?;
        if gave_up {
            return None;
        }
        self.definitions(table.place, &occurrences[..count])
    }

    /// `occurrences` has offsets in the string table, each with the place of its name in the result.
    fn definitions<const COUNT: usize>(
        &mut self,
        table: Range<u64>,
        occurrences: &[(u64, usize)],
    ) -> Option<[Option<Symbol>; COUNT]> {
        let (mut found, mut is_ambiguous) = ([None; COUNT], [false; COUNT]);
        if occurrences.is_empty() {
            return Some(found);
        }
        // It spares nearly every symbol the search below.
        let mut may_be_wanted = [false; 512];
        for &(offset, _) in occurrences {
            may_be_wanted[offset as usize % may_be_wanted.len()] = true;
        }
        self.scan(table, (SYMBOL_SIZE, 0), |_, piece| {
            for record in piece.chunks_exact(SYMBOL_SIZE) {
                let name = field(record, 0..4);
                if !may_be_wanted[name as usize % may_be_wanted.len()] {
                    continue;
                }
                let Ok(at) = occurrences.binary_search_by_key(&name, |&(offset, _)| offset) else { continue };
                let Some(symbol) = Symbol::defined_by(record) else { continue };
                let index = occurrences[at].1;
                is_ambiguous[index] |= found[index].is_some_and(|other| other != symbol);
                found[index] = Some(symbol);
            }
            false
        })?;
        Some(core::array::from_fn(|index| found[index].filter(|_| !is_ambiguous[index])))
    }
}

impl Symbol {
    fn defined_by(record: &[u8]) -> Option<Self> {
        let (binding, kind, section) = (record[4] >> 4, record[4] & 15, field(record, 6..8));
        let (value, size) = (field(record, 8..16), field(record, 16..24));
        let is_defined = matches!(kind, STT_FUNC | STT_OBJECT) && (1..SHN_LORESERVE).contains(&section) && size > 0;
        is_defined.then_some(Self { value, size, is_function: kind == STT_FUNC, is_local: binding == STB_LOCAL })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Bytes(Vec<u8>);

    impl Source for Bytes {
        fn read_at(&self, offset: u64, buffer: &mut [u8]) -> bool {
            let found = self.0.get(offset as usize..offset as usize + buffer.len());
            found.map(|bytes| buffer.copy_from_slice(bytes)).is_some()
        }
    }

    /// A file with these names, and a global function of 8 bytes for each offset of a name and address.
    fn file_with(names: &[u8], symbols: &[(u32, u64)]) -> Bytes {
        let mut table = Vec::new();
        for (name, value) in symbols {
            table.extend(name.to_le_bytes().into_iter().chain([16 | STT_FUNC, 0, 1, 0]));
            table.extend([*value, 8].into_iter().flat_map(u64::to_le_bytes));
        }
        let mut headers = [0; 3 * 64];
        let places = [(64 + 24, 192), (64 + 32, names.len()), (128 + 24, 192 + names.len()), (128 + 32, table.len())];
        for (at, number) in [(40, 64), (60, 2), (128 + 4, SHT_SYMTAB as usize)].into_iter().chain(places) {
            headers[at..at + 2].copy_from_slice(&(number as u16).to_le_bytes());
        }
        headers[..6].copy_from_slice(b"\x7FELF\x02\x01");
        Bytes([&headers, names, &table].concat())
    }

    #[cfg(target_endian = "little")]
    #[test]
    fn a_symbol_is_found_only_if_it_has_one_definition() {
        let addresses = |names: &[u8], symbols: &[(u32, u64)]| {
            let found = ElfFile::open(file_with(names, symbols), &mut [0; 256])?.symbols("sq", ["sq_a", "sq_b"], "!sq");
            Some(found?.map(|symbol| symbol.map(|symbol| symbol.value)))
        };
        assert_eq!(addresses(b"\0sq_a\0sq_b\0", &[(6, 1 << 40), (1, 70)]), Some([Some(70), Some(1 << 40)]));
        assert_eq!(addresses(b"\0sq_a\0sq_b\0", &[(1, 70), (1, 70), (6, 80), (6, 90)]), Some([Some(70), None]));
        assert_eq!(addresses(b"\0my_sq_a\0sq_bb\0", &[(1, 60), (4, 70), (9, 80)]), Some([Some(70), None]));
        assert_eq!(addresses(b"\0sq_a\0!sq\0", &[(1, 70)]), None);
        // Across the end of a piece.
        assert_eq!(addresses(&[&[0; 254][..], b"sq_b\0"].concat(), &[(254, 70)]), Some([None, Some(70)]));
    }
}
