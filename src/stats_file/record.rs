//! The bytes of a stats file. The library encodes them and the launcher, which compiles this file too, decodes them.
//! docs/live-figures.md has the layout.
//!
//! A later release may append fields without a new version: the header gives the length, and a reader
//! ignores what it does not know.

#![allow(dead_code, reason = "the library and the launcher each use a part")]

use core::mem::offset_of;

/// No text file starts with this byte.
const MAGIC: [u8; 8] = *b"\x89sqalloc";
pub const VERSION: u32 = 1;
/// The length that the first release wrote, and the least that version 1 allows.
const FIRST_LENGTH: usize = 256;
/// The checksum covers everything from here on.
const HEADER_LENGTH: usize = offset_of!(Record, pid);

/// The figures in the file's order, by the names that the JSON report gives them.
pub const FIGURES: [&str; 18] = [
    "in_use",
    "peak",
    "blocks",
    "held",
    "refusals",
    "largest_request",
    "soft_limit",
    "hard_limit",
    "fault_requests",
    "faults_fired",
    "page_bytes",
    "page_caches",
    "pages_taken",
    "cache_size",
    "page_hits",
    "page_misses",
    "page_rereads",
    "connection_limit",
];
/// The heaviest rows: sixteen owners, even if the row for what is nobody's is among them.
pub const OWNERS: usize = 17;
pub const OWNER_FIGURES: [&str; 6] = ["in_use", "page_bytes", "peak", "refusals", "limit", "open"];
/// What each owner's memory is. These came later than its other figures, and so lie apart from them.
pub const OWNER_PARTS: [&str; 4] = ["pinned_bytes", "statements", "statement_bytes", "schema_bytes"];
pub const STATEMENTS: usize = 5;
/// In the order of an [`UncoveredEntry`]'s bits.
const LIMITS: [&str; 4] = ["hard_limit", "soft_limit", "connection_limit", "cache_size"];
/// Set in the byte that starts each uncovered item, beside the bits of its limits.
const ITEM: u8 = 0x80;

/// A whole file. Every field is made of bytes, so there is no padding. What is not used is zeros.
#[repr(C)]
pub struct Record {
    magic: [u8; 8],
    version: [u8; 4],
    length: [u8; 4],
    checksum: Number,
    pub pid: Number,
    pub program: Padded<104>,
    pub backend: Padded<16>,
    /// The first release's record ends after `pages_taken`.
    pub figures: [Number; FIGURES.len()],
    pub refusal: RefusalEntry,
    /// The second release's ends after these.
    pub owners: [OwnerEntry; OWNERS],
    /// It may count more than the list has.
    pub uncovered_copies: Number,
    /// A list that ends at a zero byte, or where its room does. Some records end after it.
    uncovered: [u8; 1880],
    pub open_connections: Number,
    /// The owners that are open or hold memory, whether or not they have a row.
    pub owner_count: Number,
    pub owner_parts: [[Number; OWNER_PARTS.len()]; OWNERS],
    /// The record ends before these unless SQL is traced.
    pub statements: [StatementEntry; STATEMENTS],
}

#[repr(C)]
pub struct RefusalEntry {
    /// Empty if there has been none.
    pub cause: Padded<16>,
    pub unix_millis: Number,
    pub request: Number,
    pub limit: Number,
    pub owner_kind: Padded<16>,
    pub owner_name: Padded<256>,
    pub sql: Padded<256>,
}

#[repr(C)]
pub struct OwnerEntry {
    /// Empty after the last.
    pub kind: Padded<16>,
    pub figures: [Number; OWNER_FIGURES.len()],
    pub name: Padded<256>,
}

#[repr(C)]
pub struct StatementEntry {
    /// 0 after the last.
    pub copies: Number,
    pub bytes: Number,
    pub sql: Padded<256>,
}

/// A SQLite that is not served, or that a limit does not reach.
#[derive(Debug, PartialEq)]
pub struct UncoveredEntry<'a> {
    pub limits: u8,
    pub module: &'a [u8],
    /// Never empty.
    pub reason: &'a [u8],
}

/// A little-endian number.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Number([u8; 8]);

impl Number {
    /// Stands for a figure that could not be had.
    pub const UNKNOWN: Self = Self::new(u64::MAX);

    pub const fn new(number: u64) -> Self {
        Self(number.to_le_bytes())
    }

    pub fn get(self) -> u64 {
        u64::from_le_bytes(self.0)
    }

    pub fn known(self) -> Option<u64> {
        (self.0 != Self::UNKNOWN.0).then_some(self.get())
    }
}

/// Text that is cut to its field or filled up with zeros. It need not end in one.
#[repr(transparent)]
pub struct Padded<const SIZE: usize>([u8; SIZE]);

impl<const SIZE: usize> Padded<SIZE> {
    pub fn new(text: impl AsRef<[u8]>) -> Self {
        let (mut bytes, length) = ([0; SIZE], text.as_ref().len().min(SIZE));
        bytes[..length].copy_from_slice(&text.as_ref()[..length]);
        Self(bytes)
    }

    pub fn get(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

/// Why bytes are not a record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DecodeError {
    Foreign,
    Truncated,
    Newer(u32),
    /// Damaged, or read in the middle of a write.
    Corrupt,
}

impl Record {
    // SAFETY: any bytes are a record.
    pub const EMPTY: Self = unsafe { core::mem::zeroed() };

    fn bytes(&mut self) -> &mut [u8; size_of::<Self>()] {
        // SAFETY: it has no padding, and any bytes are a record.
        unsafe { &mut *(&raw mut *self).cast() }
    }

    /// Starts anew, in place, since a whole record is too large for a small stack. The statements stay.
    pub fn clear(&mut self) {
        self.bytes()[..offset_of!(Self, statements)].fill(0);
    }

    /// Leaves it out if there is no room.
    pub fn add_uncovered(&mut self, entry: &UncoveredEntry<'_>) {
        debug_assert!(!entry.reason.is_empty() && entry.limits & ITEM == 0);
        // Each item's last text is followed by one zero.
        let mut end = self.uncovered.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 2);
        let pieces = [&[ITEM | entry.limits], entry.module, &[0], entry.reason, &[0]];
        if end + pieces.iter().map(|piece| piece.len()).sum::<usize>() <= self.uncovered.len() {
            for piece in pieces {
                self.uncovered[end..end + piece.len()].copy_from_slice(piece);
                end += piece.len();
            }
        }
    }

    pub fn uncovered(&self) -> impl Iterator<Item = UncoveredEntry<'_>> {
        let mut texts = self.uncovered.split(|&byte| byte == 0);
        core::iter::from_fn(move || {
            let (first, module) = texts.next()?.split_first()?;
            Some(UncoveredEntry { limits: first & !ITEM, module, reason: texts.next()? })
        })
    }

    /// Fills in the header, and returns what is to be written.
    pub fn encode(&mut self, has_statements: bool) -> &[u8] {
        let length = if has_statements { size_of::<Self>() } else { offset_of!(Self, statements) };
        self.magic = MAGIC;
        self.version = VERSION.to_le_bytes();
        self.length = (length as u32).to_le_bytes();
        self.checksum = Number::new(checksum(&self.bytes()[HEADER_LENGTH..length]));
        &self.bytes()[..length]
    }

    /// The fields that the file's release did not have are zeros.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        if !is_ours(bytes) {
            return Err(DecodeError::Foreign);
        }
        let mut record = Self::EMPTY;
        let read = bytes.len().min(size_of::<Self>());
        record.bytes()[..read].copy_from_slice(&bytes[..read]);
        let (version, length) = (u32::from_le_bytes(record.version), record.length());
        if read >= offset_of!(Self, length) && version > VERSION {
            return Err(DecodeError::Newer(version));
        }
        if bytes.len() < length.max(HEADER_LENGTH) {
            return Err(DecodeError::Truncated);
        }
        let is_well_formed = version != 0 && length >= FIRST_LENGTH && length.is_multiple_of(8);
        if !is_well_formed || record.checksum.get() != checksum(&bytes[HEADER_LENGTH..length]) {
            return Err(DecodeError::Corrupt);
        }
        let known = if record.has_owners() { length.min(read) } else { FIRST_LENGTH };
        record.bytes()[known..].fill(0);
        Ok(record)
    }

    fn length(&self) -> usize {
        u32::from_le_bytes(self.length) as usize
    }

    /// How many of [`FIGURES`] it has.
    pub fn figure_count(&self) -> usize {
        if self.has_owners() { FIGURES.len() } else { (FIRST_LENGTH - offset_of!(Self, figures)) / 8 }
    }

    /// Whether its release had the owners and the refusal.
    pub fn has_owners(&self) -> bool {
        self.length() >= offset_of!(Self, uncovered_copies)
    }

    pub fn has_uncovered(&self) -> bool {
        self.length() >= offset_of!(Self, open_connections)
    }

    /// Whether its release had the counts of connections and owners, and the owners' parts.
    pub fn has_counts(&self) -> bool {
        self.length() >= offset_of!(Self, statements)
    }
}

pub fn limit_names(limits: u8) -> impl Iterator<Item = &'static str> {
    LIMITS.into_iter().enumerate().filter(move |(bit, _)| limits >> bit & 1 == 1).map(|(_, name)| name)
}

/// Whether a file that starts so is a stats file of any release, or what truncation left of one.
pub fn is_ours(start: &[u8]) -> bool {
    start.iter().zip(MAGIC).all(|(&found, expected)| found == expected)
}

/// Each step is a bijection, so a change to any one word always changes the sum.
fn checksum(bytes: &[u8]) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let words = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
    words.fold(ODD, |sum, word| (sum ^ word).wrapping_mul(ODD).rotate_left(32))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LENGTH: usize = size_of::<Record>();

    fn encoded(base: u64) -> Vec<u8> {
        let mut record = Record::EMPTY;
        record.program = Padded::new([b'x'; 300]);
        record.backend = Padded::new("heap");
        record.figures = core::array::from_fn(|index| Number::new(base << index));
        record.refusal.cause = Padded::new("system");
        record.owners[1].figures[0] = Number::new(base);
        record.uncovered_copies = Number::new(2);
        record.open_connections = Number::UNKNOWN;
        record.owner_count = Number::new(101);
        record.statements[STATEMENTS - 1].sql = Padded::new("select ?");
        record.encode(true).to_vec()
    }

    /// As a release would write it whose record has that length. The file goes on after it.
    fn with_length(length: usize) -> Record {
        let mut bytes = [&encoded(3)[..], &[9; 1024]].concat();
        let sum = checksum(&bytes[HEADER_LENGTH..length]);
        bytes[12..16].copy_from_slice(&(length as u32).to_le_bytes());
        bytes[16..24].copy_from_slice(&sum.to_le_bytes());
        Record::decode(&bytes).unwrap()
    }

    #[test]
    fn the_released_offsets_stay() {
        let second = [offset_of!(Record, figures), offset_of!(Record, refusal), offset_of!(Record, owners)];
        assert_eq!((HEADER_LENGTH, second, offset_of!(Record, uncovered_copies)), (24, [152, 296, 864], 6304));
        let later = [offset_of!(Record, open_connections), offset_of!(Record, statements), LENGTH];
        assert_eq!((later, align_of::<Record>()), ([8192, 8752, 10112], 1));
    }

    #[test]
    fn all_parts_come_back_and_a_long_name_spares_its_neighbour() {
        let record = Record::decode(&encoded(3)).unwrap();
        assert_eq!((record.program.get(), record.backend.get()), (&[b'x'; 104][..], &b"heap"[..]));
        assert_eq!(record.figures.map(Number::get), core::array::from_fn(|index| 3 << index));
        assert_eq!((record.open_connections.known(), record.owner_count.known()), (None, Some(101)));
        assert_eq!(record.statements[STATEMENTS - 1].sql.get(), b"select ?");
    }

    #[test]
    fn each_releases_record_has_its_fields_and_nothing_later() {
        for (length, figures, has, numbers) in [
            (FIRST_LENGTH, 13, [false, false, false], [0, 0, 0, 0]),
            (6304, 18, [true, false, false], [3 << 17, 3, 0, 0]),
            (8192, 18, [true, true, false], [3 << 17, 3, 2, 0]),
            (8752, 18, [true, true, true], [3 << 17, 3, 2, 101]),
            (LENGTH + 1024, 18, [true, true, true], [3 << 17, 3, 2, 101]),
        ] {
            let record = with_length(length);
            assert_eq!([record.has_owners(), record.has_uncovered(), record.has_counts()], has);
            let found = [record.figures[17], record.owners[1].figures[0], record.uncovered_copies, record.owner_count];
            assert_eq!((record.figure_count(), found.map(Number::get)), (figures, numbers));
            assert_eq!(record.statements[STATEMENTS - 1].sql.get().is_empty(), length < LENGTH);
        }
    }

    #[test]
    fn the_uncovered_are_listed_as_far_as_there_is_room() {
        let items = [(0, &b"a.so"[..]), (9, &[b'x'; 256]), (15, b"")];
        let items =
            || items.into_iter().cycle().map(|(limits, module)| UncoveredEntry { limits, module, reason: b"why" });
        for (added, kept) in [(0, 0), (3, 3), (18, 18), (20, 19)] {
            let mut record = Record::EMPTY;
            items().take(added).for_each(|item| record.add_uncovered(&item));
            let record = Record::decode(record.encode(false)).unwrap();
            assert_eq!(record.uncovered().collect::<Vec<_>>(), items().take(kept).collect::<Vec<_>>());
        }
        assert!(limit_names(9).eq(["hard_limit", "cache_size"]));
    }

    #[test]
    fn another_kind_of_file_and_a_newer_version_are_told_apart() {
        assert_eq!(Record::decode(b"SQLite format 3").err(), Some(DecodeError::Foreign));
        assert_eq!(Record::decode(b"\x89sqalloc\x02\0\0\0").err(), Some(DecodeError::Newer(2)));
        assert_eq!(Record::decode(b"\x89sqalloc\x02").err(), Some(DecodeError::Truncated));
    }

    #[test]
    fn every_cut_and_every_flipped_bit_is_noticed() {
        let mut bytes = encoded(3);
        for length in 0..LENGTH {
            assert_eq!(Record::decode(&bytes[..length]).err(), Some(DecodeError::Truncated));
        }
        for bit in (0..8 * FIRST_LENGTH).chain((8 * FIRST_LENGTH..8 * LENGTH).step_by(61)) {
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(Record::decode(&bytes).is_err(), "bit {bit}");
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
    }

    #[test]
    fn a_read_in_the_middle_of_a_write_is_old_or_new_or_refused() {
        let (old, new) = (encoded(3), encoded(5));
        for seam in 0..offset_of!(Record, owners) + 2 * size_of::<OwnerEntry>() {
            let torn = [&new[..seam], &old[seam..]].concat();
            assert!(Record::decode(&torn).is_err() || torn == old || torn == new, "seam {seam}");
        }
    }
}
