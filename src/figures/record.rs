//! The bytes of a stats file. The library encodes them and the launcher, which compiles this file too,
//! decodes them. docs/live-figures.md has the layout.
//!
//! A later release may append fields without a new version: the header gives the length, and a reader
//! ignores what it does not know.

/// No text file starts with this byte.
pub const MAGIC: [u8; 8] = *b"\x89sqalloc";
pub const VERSION: u32 = 1;
/// The length that this release writes, and the least that version 1 allows.
pub const LENGTH: usize = 256;

/// The figures in the file's order, by the names that the JSON report gives them.
pub const FIGURES: [&str; 13] = [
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
];

const VERSION_AT: usize = 8;
const LENGTH_AT: usize = 12;
const CHECKSUM_AT: usize = 16;
/// The checksum covers everything from here on.
const PID_AT: usize = 24;
const PROGRAM_AT: usize = 32;
const BACKEND_AT: usize = 136;
const FIGURES_AT: usize = LENGTH - 8 * FIGURES.len();

/// What one process had at one moment.
#[derive(Debug, PartialEq)]
pub struct Record<'a> {
    pub pid: u64,
    pub program: &'a [u8],
    pub backend: &'a [u8],
    pub figures: [u64; FIGURES.len()],
}

/// Why bytes are not a record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    Foreign,
    CutShort,
    Newer(u32),
    /// Damaged, or read in the middle of a write.
    Garbled,
}

/// Whether a file that starts so is a stats file of any release, or what truncation left of one.
pub fn is_ours(start: &[u8]) -> bool {
    start.iter().zip(MAGIC).all(|(&found, expected)| found == expected)
}

impl<'a> Record<'a> {
    /// Names that are too long are cut.
    pub fn encode(&self) -> [u8; LENGTH] {
        let mut bytes = [0; LENGTH];
        let put = |place: &mut [u8], value: &[u8]| {
            let length = place.len().min(value.len());
            place[..length].copy_from_slice(&value[..length]);
        };
        put(&mut bytes, &MAGIC);
        put(&mut bytes[VERSION_AT..], &VERSION.to_le_bytes());
        put(&mut bytes[LENGTH_AT..], &(LENGTH as u32).to_le_bytes());
        put(&mut bytes[PID_AT..], &self.pid.to_le_bytes());
        put(&mut bytes[PROGRAM_AT..BACKEND_AT], self.program);
        put(&mut bytes[BACKEND_AT..FIGURES_AT], self.backend);
        put(&mut bytes[FIGURES_AT..], self.figures.map(u64::to_le_bytes).as_flattened());
        let sum = checksum(&bytes[PID_AT..]);
        put(&mut bytes[CHECKSUM_AT..], &sum.to_le_bytes());
        bytes
    }

    #[allow(dead_code, reason = "only the launcher reads")]
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Flaw> {
        if !is_ours(bytes) {
            return Err(Flaw::Foreign);
        }
        let short = |at: usize| field(bytes, at).map(u32::from_le_bytes);
        let long = |at: usize| field(bytes, at).map(u64::from_le_bytes);
        let version = short(VERSION_AT)?;
        if version > VERSION {
            return Err(Flaw::Newer(version));
        }
        let length = short(LENGTH_AT)? as usize;
        let whole = bytes.get(..length).ok_or(Flaw::CutShort)?;
        if version == 0 || length < LENGTH || long(CHECKSUM_AT)? != checksum(&whole[PID_AT..]) {
            return Err(Flaw::Garbled);
        }
        let name = |padded: &'a [u8]| padded.split(|&byte| byte == 0).next().unwrap_or_default();
        let words = whole[FIGURES_AT..].as_chunks().0;
        Ok(Self {
            pid: long(PID_AT)?,
            program: name(&whole[PROGRAM_AT..BACKEND_AT]),
            backend: name(&whole[BACKEND_AT..FIGURES_AT]),
            figures: core::array::from_fn(|index| u64::from_le_bytes(words[index])),
        })
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], Flaw> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(Flaw::CutShort)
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

    fn record(base: u64) -> Record<'static> {
        Record { pid: 7, program: b"app", backend: b"heap", figures: core::array::from_fn(|index| base << index) }
    }

    #[test]
    fn every_cut_and_every_flipped_bit_is_noticed() {
        let bytes = record(3).encode();
        assert_eq!(Record::decode(&bytes), Ok(record(3)));
        for length in 0..LENGTH {
            assert_eq!(Record::decode(&bytes[..length]), Err(Flaw::CutShort));
        }
        for bit in 0..8 * LENGTH {
            let mut flipped = bytes;
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(Record::decode(&flipped).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn a_read_in_the_middle_of_a_write_is_old_or_new_or_refused() {
        let (old, new) = (record(3), record(5));
        for seam in 0..LENGTH {
            let torn = [&new.encode()[..seam], &old.encode()[seam..]].concat();
            assert!(Record::decode(&torn).map_or(true, |read| read == old || read == new), "seam {seam}");
        }
    }

    #[test]
    fn fields_that_a_later_release_appends_are_ignored() {
        let mut bytes = [&record(3).encode()[..], &[9; 16]].concat();
        bytes[LENGTH_AT..CHECKSUM_AT].copy_from_slice(&(LENGTH as u32 + 16).to_le_bytes());
        let sum = checksum(&bytes[PID_AT..]);
        bytes[CHECKSUM_AT..PID_AT].copy_from_slice(&sum.to_le_bytes());
        assert_eq!(Record::decode(&bytes), Ok(record(3)));
    }

    #[test]
    fn a_long_name_is_cut_and_spares_its_neighbours() {
        let bytes = Record { program: &[b'x'; 300], ..record(3) }.encode();
        assert_eq!(Record::decode(&bytes), Ok(Record { program: &[b'x'; BACKEND_AT - PROGRAM_AT], ..record(3) }));
    }
}
