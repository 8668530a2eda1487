//! Takes a record apart.

#![allow(dead_code, reason = "only the launcher reads")]

use super::layout::*;

/// Why bytes are not a record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    Foreign,
    CutShort,
    Newer(u32),
    /// Damaged, or read in the middle of a write.
    Garbled,
}

/// Bytes that were found to be a whole record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record<'a>(&'a [u8]);

impl<'a> Record<'a> {
    pub fn check(bytes: &'a [u8]) -> Result<Self, Flaw> {
        if !is_ours(bytes) {
            return Err(Flaw::Foreign);
        }
        let version = u32::from_le_bytes(field(bytes, VERSION_AT)?);
        if version > VERSION {
            return Err(Flaw::Newer(version));
        }
        let length = u32::from_le_bytes(field(bytes, LENGTH_AT)?) as usize;
        let whole = bytes.get(..length).ok_or(Flaw::CutShort)?;
        let sum = u64::from_le_bytes(field(bytes, CHECKSUM_AT)?);
        if version == 0 || length < FIRST_LENGTH || !length.is_multiple_of(8) || sum != checksum(&whole[PID_AT..]) {
            return Err(Flaw::Garbled);
        }
        Ok(Self(whole))
    }

    /// False for the first release's, which ends with `pages_taken`.
    pub fn is_long(self) -> bool {
        self.0.len() >= UNCOVERED_AT
    }

    /// How many of [`FIGURES`] it has. The rest read as 0.
    pub fn figure_count(self) -> usize {
        if self.is_long() { FIGURES.len() } else { (FIRST_LENGTH - FIGURES_AT) / 8 }
    }

    pub fn summary(self) -> Summary<'a> {
        let mut input = self.at(PID_AT);
        let [pid] = input.numbers();
        Summary { pid, program: input.text(PROGRAM_LENGTH), backend: input.text(WORD_LENGTH), figures: input.numbers() }
    }

    pub fn refusal(self) -> Option<Refusal<'a>> {
        let mut input = self.at(REFUSAL_AT);
        let (cause, [unix_millis, request, limit]) = (input.text(WORD_LENGTH), input.numbers());
        let [owner_kind, owner_name, sql] = [WORD_LENGTH, TEXT_LENGTH, TEXT_LENGTH].map(|room| input.text(room));
        (!cause.is_empty()).then_some(Refusal { cause, unix_millis, request, limit, owner_kind, owner_name, sql })
    }

    pub fn owners(self) -> impl Iterator<Item = Owner<'a>> {
        let owner = move |index: usize| {
            let mut input = self.at(OWNERS_AT + index * OWNER_LENGTH);
            let parts = self.at(PARTS_AT + index * PARTS_LENGTH).numbers().map(|part| self.known(part));
            Owner { kind: input.text(WORD_LENGTH), figures: input.numbers(), name: input.text(TEXT_LENGTH), parts }
        };
        (0..OWNERS).map(owner).take_while(|owner| !owner.kind.is_empty())
    }

    fn has_counts(self) -> bool {
        self.0.len() >= STATEMENTS_AT
    }

    fn known(self, figure: u64) -> Option<u64> {
        (self.has_counts() && figure != UNKNOWN).then_some(figure)
    }

    /// `None` if its release had neither these nor the owners' parts.
    pub fn counts(self) -> Option<Counts> {
        let [open_connections, owners] = self.at(COUNTS_AT).numbers();
        self.has_counts().then_some(Counts { open_connections: self.known(open_connections), owners })
    }

    pub fn statements(self) -> impl Iterator<Item = Statement<'a>> {
        let statement = move |index: usize| {
            let mut input = self.at(STATEMENTS_AT + index * STATEMENT_LENGTH);
            let [copies, bytes] = input.numbers();
            Statement { copies, bytes, sql: input.text(TEXT_LENGTH) }
        };
        (0..STATEMENTS).map(statement).take_while(|statement| statement.copies > 0)
    }

    /// `None` if its release did not list them. It may count more than [`uncovered`](Self::uncovered) has.
    pub fn uncovered_copies(self) -> Option<u64> {
        (self.0.len() >= COUNTS_AT).then(|| self.at(UNCOVERED_AT).numbers::<1>()[0])
    }

    pub fn uncovered(self) -> impl Iterator<Item = Uncovered<'a>> {
        let mut texts = self.at(UNCOVERED_LIST_AT).take(COUNTS_AT - UNCOVERED_LIST_AT).split(|&byte| byte == 0);
        core::iter::from_fn(move || {
            let (first, module) = texts.next()?.split_first()?;
            Some(Uncovered { limits: first & !ITEM, module, reason: texts.next()? })
        })
    }

    fn at(self, offset: usize) -> Input<'a> {
        let known = if self.is_long() { self.0.len().min(LENGTH) } else { FIRST_LENGTH };
        Input(self.0.get(offset..known).unwrap_or_default())
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], Flaw> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(Flaw::CutShort)
}

/// Past its end, text is empty and numbers are 0.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, length: usize) -> &'a [u8] {
        self.0.split_off(..length).unwrap_or_default()
    }

    fn text(&mut self, room: usize) -> &'a [u8] {
        self.take(room).split(|&byte| byte == 0).next().unwrap_or_default()
    }

    fn numbers<const N: usize>(&mut self) -> [u64; N] {
        core::array::from_fn(|_| self.take(8).try_into().map_or(0, u64::from_le_bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::super::draft::{Draft, seal};
    use super::*;

    const REFUSAL: Refusal<'_> = Refusal {
        cause: b"system",
        unix_millis: 1,
        request: 2,
        limit: 3,
        owner_kind: b"thread",
        owner_name: b"a.db",
        sql: b"SELECT",
    };
    const OWNER: Owner<'_> = Owner {
        kind: b"connection",
        figures: [1, 2, 3, 4, 5, 1],
        name: b"b.db",
        parts: [Some(6), Some(0), Some(8), None],
    };
    const COUNTS: Counts = Counts { open_connections: Some(100), owners: 101 };
    const STATEMENT: Statement<'_> = Statement { copies: 256, bytes: 2, sql: b"select ?" };

    fn summary(base: u64) -> Summary<'static> {
        Summary { pid: 7, program: b"app", backend: b"heap", figures: core::array::from_fn(|index| base << index) }
    }

    fn encoded(summary: &Summary<'_>, owners: usize) -> Vec<u8> {
        let mut draft = Draft::BLANK;
        draft.start(summary, true);
        draft.set_counts(&COUNTS);
        draft.set_refusal(&REFUSAL);
        for _ in 0..owners {
            draft.add_owner(&OWNER);
            draft.add_statement(&STATEMENT);
        }
        draft.finish().to_vec()
    }

    #[test]
    fn all_parts_come_back() {
        for (added, kept) in [(0, 0), (2, 2), (OWNERS + 1, OWNERS)] {
            let bytes = encoded(&summary(3), added);
            let record = Record::check(&bytes).unwrap();
            assert_eq!((record.summary(), record.refusal()), (summary(3), Some(REFUSAL)));
            assert!(record.owners().eq((0..kept).map(|_| OWNER)) && record.counts() == Some(COUNTS));
            assert!(record.statements().eq((0..kept.min(STATEMENTS)).map(|_| STATEMENT)));
        }
    }

    #[test]
    fn the_uncovered_are_listed_as_far_as_there_is_room() {
        let items = [(0, &b"a.so"[..]), (9, &[b'x'; 256]), (15, b"")];
        let items = || items.into_iter().cycle().map(|(limits, module)| Uncovered { limits, module, reason: b"why" });
        for (added, kept) in [(0, 0), (3, 3), (18, 18), (20, 19)] {
            let mut draft = Draft::BLANK;
            draft.start(&summary(3), false);
            draft.set_counts(&COUNTS);
            draft.add_statement(&STATEMENT);
            (0..=OWNERS).for_each(|_| draft.add_owner(&OWNER));
            items().take(added).for_each(|item| draft.add_uncovered(&item));
            draft.set_uncovered_copies(added as u64);
            let record = Record::check(draft.finish()).unwrap();
            assert_eq!((record.uncovered_copies(), record.owners().count()), (Some(added as u64), OWNERS));
            assert_eq!((record.counts(), record.statements().count()), (Some(COUNTS), 0));
            assert_eq!(record.uncovered().collect::<Vec<_>>(), items().take(kept).collect::<Vec<_>>());
        }
    }

    #[test]
    fn an_earlier_releases_record_has_its_owners_and_nothing_later() {
        for (length, uncovered_copies) in [(UNCOVERED_AT, None), (COUNTS_AT, Some(0))] {
            let mut bytes = encoded(&summary(3), 2)[..length].to_vec();
            seal(&mut bytes);
            let record = Record::check(&bytes).unwrap();
            assert_eq!(record.summary(), summary(3));
            assert!(record.owners().eq((0..2).map(|_| Owner { parts: [None; _], ..OWNER })));
            assert_eq!((record.uncovered_copies(), record.uncovered().count()), (uncovered_copies, 0));
            assert_eq!((record.counts(), record.statements().count()), (None, 0));
        }
    }

    #[test]
    fn every_cut_and_every_flipped_bit_is_noticed() {
        let mut bytes = encoded(&summary(3), 2);
        for length in 0..LENGTH {
            assert_eq!(Record::check(&bytes[..length]), Err(Flaw::CutShort));
        }
        for bit in (0..8 * FIRST_LENGTH).chain((8 * FIRST_LENGTH..8 * LENGTH).step_by(61)) {
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(Record::check(&bytes).is_err(), "bit {bit}");
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
    }

    #[test]
    fn a_read_in_the_middle_of_a_write_is_old_or_new_or_refused() {
        let (old, new) = (encoded(&summary(3), 1), encoded(&summary(5), 2));
        for seam in 0..OWNERS_AT + 2 * OWNER_LENGTH {
            let torn = [&new[..seam], &old[seam..]].concat();
            assert!(Record::check(&torn).is_err() || torn == old || torn == new, "seam {seam}");
        }
    }

    #[test]
    fn fields_that_a_later_release_appends_are_ignored() {
        let mut bytes = [&encoded(&summary(3), OWNERS)[..], &[9; 1024]].concat();
        seal(&mut bytes);
        let record = Record::check(&bytes).unwrap();
        assert_eq!((record.summary(), record.owners().count()), (summary(3), OWNERS));
    }

    #[test]
    fn a_long_name_is_cut_and_spares_its_neighbours() {
        let bytes = encoded(&Summary { program: &[b'x'; 300], ..summary(3) }, 0);
        assert_eq!(
            Record::check(&bytes).unwrap().summary(),
            Summary { program: &[b'x'; PROGRAM_LENGTH], ..summary(3) }
        );
    }
}
