//! The parts of a record, and where each lies.

/// No text file starts with this byte.
pub const MAGIC: [u8; 8] = *b"\x89sqalloc";
pub const VERSION: u32 = 1;
/// The length that the first release wrote, and the least that version 1 allows.
pub const FIRST_LENGTH: usize = 256;
/// The most that this release writes.
pub const LENGTH: usize = STATEMENTS_AT + STATEMENTS * STATEMENT_LENGTH;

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
/// Stands for a figure that could not be had.
pub const UNKNOWN: u64 = u64::MAX;
/// In the order of an [`Uncovered`]'s bits.
pub const LIMITS: [&str; 4] = ["hard_limit", "soft_limit", "connection_limit", "cache_size"];

pub const VERSION_AT: usize = 8;
pub const LENGTH_AT: usize = 12;
pub const CHECKSUM_AT: usize = 16;
/// The checksum covers everything from here on.
pub const PID_AT: usize = 24;
pub const PROGRAM_LENGTH: usize = 104;
pub const WORD_LENGTH: usize = 16;
pub const TEXT_LENGTH: usize = 256;
pub const FIGURES_AT: usize = PID_AT + 8 + PROGRAM_LENGTH + WORD_LENGTH;
pub const REFUSAL_AT: usize = FIGURES_AT + 8 * FIGURES.len();
pub const OWNERS_AT: usize = REFUSAL_AT + 2 * WORD_LENGTH + 3 * 8 + 2 * TEXT_LENGTH;
pub const OWNER_LENGTH: usize = WORD_LENGTH + 8 * OWNER_FIGURES.len() + TEXT_LENGTH;
/// The second release's record ends here.
pub const UNCOVERED_AT: usize = OWNERS_AT + OWNERS * OWNER_LENGTH;
/// After their count comes a list of them, which ends at a zero byte or where its room does.
pub const UNCOVERED_LIST_AT: usize = UNCOVERED_AT + 8;
/// Set in the byte that starts each item of that list, beside the bits of its limits.
pub const ITEM: u8 = 0x80;
pub const COUNTS_AT: usize = 8192;
pub const PARTS_AT: usize = COUNTS_AT + 2 * 8;
pub const PARTS_LENGTH: usize = 8 * OWNER_PARTS.len();
/// The record ends here unless SQL is traced.
pub const STATEMENTS_AT: usize = PARTS_AT + OWNERS * PARTS_LENGTH;
pub const STATEMENT_LENGTH: usize = 2 * 8 + TEXT_LENGTH;

/// Which process it is, and its figures.
#[derive(Debug, PartialEq)]
pub struct Summary<'a> {
    pub pid: u64,
    pub program: &'a [u8],
    pub backend: &'a [u8],
    pub figures: [u64; FIGURES.len()],
}

#[derive(Debug, PartialEq)]
pub struct Refusal<'a> {
    /// Never empty.
    pub cause: &'a [u8],
    pub unix_millis: u64,
    pub request: u64,
    pub limit: u64,
    pub owner_kind: &'a [u8],
    pub owner_name: &'a [u8],
    pub sql: &'a [u8],
}

#[derive(Debug, PartialEq)]
pub struct Owner<'a> {
    /// Never empty.
    pub kind: &'a [u8],
    pub figures: [u64; OWNER_FIGURES.len()],
    pub name: &'a [u8],
    pub parts: [Option<u64>; OWNER_PARTS.len()],
}

#[derive(Debug, PartialEq)]
pub struct Counts {
    pub open_connections: Option<u64>,
    /// The owners that are open or hold memory, whether or not they have a row.
    pub owners: u64,
}

#[derive(Debug, PartialEq)]
pub struct Statement<'a> {
    /// Never 0.
    pub copies: u64,
    pub bytes: u64,
    pub sql: &'a [u8],
}

/// A SQLite that is not served, or that a limit does not reach.
#[derive(Debug, PartialEq)]
pub struct Uncovered<'a> {
    pub limits: u8,
    pub module: &'a [u8],
    /// Never empty.
    pub reason: &'a [u8],
}

pub fn limit_names(limits: u8) -> impl Iterator<Item = &'static str> {
    LIMITS.into_iter().enumerate().filter(move |(bit, _)| limits >> bit & 1 == 1).map(|(_, name)| name)
}

/// Whether a file that starts so is a stats file of any release, or what truncation left of one.
pub fn is_ours(start: &[u8]) -> bool {
    start.iter().zip(MAGIC).all(|(&found, expected)| found == expected)
}

/// Each step is a bijection, so a change to any one word always changes the sum.
pub fn checksum(bytes: &[u8]) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let words = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
    words.fold(ODD, |sum, word| (sum ^ word).wrapping_mul(ODD).rotate_left(32))
}
