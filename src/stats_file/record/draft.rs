//! Puts a record together.

use super::layout::*;

/// Fills in a record, part by part, since a whole one is too large for a small stack. Text that is too long is cut.
pub struct Draft {
    bytes: [u8; LENGTH],
    length: usize,
}

impl Draft {
    pub const BLANK: Self = Self { bytes: [0; LENGTH], length: 0 };

    /// Starts anew, with no refusal, no owners and no statements.
    pub fn start(&mut self, summary: &Summary<'_>, has_room_for_statements: bool) {
        self.length = if has_room_for_statements { LENGTH } else { STATEMENTS_AT };
        self.bytes[..self.length].fill(0);
        let mut out = Output(&mut self.bytes[PID_AT..]);
        out.numbers(&[summary.pid]);
        out.text(summary.program, PROGRAM_LENGTH);
        out.text(summary.backend, WORD_LENGTH);
        out.numbers(&summary.figures);
    }

    pub fn set_refusal(&mut self, refusal: &Refusal<'_>) {
        let mut out = Output(&mut self.bytes[REFUSAL_AT..]);
        out.text(refusal.cause, WORD_LENGTH);
        out.numbers(&[refusal.unix_millis, refusal.request, refusal.limit]);
        out.text(refusal.owner_kind, WORD_LENGTH);
        out.text(refusal.owner_name, TEXT_LENGTH);
        out.text(refusal.sql, TEXT_LENGTH);
    }

    /// Takes the first free row, if there is one.
    pub fn add_owner(&mut self, owner: &Owner<'_>) {
        let mut rows = self.bytes[OWNERS_AT..UNCOVERED_AT].chunks_mut(OWNER_LENGTH).enumerate();
        let Some((index, row)) = rows.find(|(_, row)| row[0] == 0) else { return };
        let mut out = Output(row);
        out.text(owner.kind, WORD_LENGTH);
        out.numbers(&owner.figures);
        out.text(owner.name, TEXT_LENGTH);
        let parts = owner.parts.map(|part| part.unwrap_or(UNKNOWN));
        Output(&mut self.bytes[PARTS_AT + index * PARTS_LENGTH..]).numbers(&parts);
    }

    pub fn set_counts(&mut self, counts: &Counts) {
        Output(&mut self.bytes[COUNTS_AT..]).numbers(&[counts.open_connections.unwrap_or(UNKNOWN), counts.owners]);
    }

    /// Takes the first free row, if there is one.
    pub fn add_statement(&mut self, statement: &Statement<'_>) {
        let mut rows = self.bytes[STATEMENTS_AT..self.length].chunks_mut(STATEMENT_LENGTH);
        let Some(row) = rows.find(|row| row[..8] == [0; 8]) else { return };
        let mut out = Output(row);
        out.numbers(&[statement.copies, statement.bytes]);
        out.text(statement.sql, TEXT_LENGTH);
    }

    /// Leaves it out if there is no room.
    pub fn add_uncovered(&mut self, uncovered: &Uncovered<'_>) {
        let list = &mut self.bytes[UNCOVERED_LIST_AT..COUNTS_AT];
        // Each item's last text is followed by one zero.
        let used = list.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 2);
        let texts = [&[ITEM | uncovered.limits], uncovered.module, &[0], uncovered.reason, &[0]];
        let Some(room) = list.get_mut(used..used + texts.iter().map(|text| text.len()).sum::<usize>()) else { return };
        let mut out = Output(room);
        texts.into_iter().for_each(|text| out.text(text, text.len()));
    }

    pub fn set_uncovered_copies(&mut self, count: u64) {
        Output(&mut self.bytes[UNCOVERED_AT..]).numbers(&[count]);
    }

    pub fn finish(&mut self) -> &[u8] {
        seal(&mut self.bytes[..self.length]);
        &self.bytes[..self.length]
    }
}

/// Writes the header.
pub fn seal(bytes: &mut [u8]) {
    let (length, sum) = (bytes.len() as u32, checksum(&bytes[PID_AT..]));
    bytes[..VERSION_AT].copy_from_slice(&MAGIC);
    bytes[VERSION_AT..LENGTH_AT].copy_from_slice(&VERSION.to_le_bytes());
    bytes[LENGTH_AT..CHECKSUM_AT].copy_from_slice(&length.to_le_bytes());
    bytes[CHECKSUM_AT..PID_AT].copy_from_slice(&sum.to_le_bytes());
}

/// Zeros that are yet to be written over.
struct Output<'a>(&'a mut [u8]);

impl Output<'_> {
    fn text(&mut self, text: &[u8], room: usize) {
        let (place, rest) = core::mem::take(&mut self.0).split_at_mut(room);
        let length = room.min(text.len());
        place[..length].copy_from_slice(&text[..length]);
        self.0 = rest;
    }

    fn numbers(&mut self, numbers: &[u64]) {
        for number in numbers {
            self.text(&number.to_le_bytes(), 8);
        }
    }
}
