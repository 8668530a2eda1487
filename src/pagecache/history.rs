//! Remembers, roughly, which pages left a cache lately and why.
//!
//! Each page number has one place in a table, which a later page may take. A wrong answer costs at most a
//! miss. Proven pages have a table of their own, so that a long scan does not wipe them out.

use super::array::Array;

/// Why a page left.
#[derive(Clone, Copy, PartialEq)]
pub enum Exit {
    /// It was used once, and was the least recently used.
    Oldest = 1,
    /// It was used once, and went before a proven page that was older.
    Early = 2,
    /// It was proven.
    Proven = 3,
}

const TIME_BITS: u32 = 14;
/// Times are kept in steps of about 1/64 of the table's size.
const STEPS_BITS: u32 = 6;

pub struct History {
    /// The two tables, interleaved. An entry is 16 bits of the number's hash, the time and the exit.
    entries: Array<[u32; 2]>,
    bits: u32,
    exits: u32,
}

impl History {
    pub fn new(pages: usize) -> Option<Self> {
        let bits = pages.next_power_of_two().ilog2().clamp(STEPS_BITS, 24);
        Some(Self { entries: Array::new(1 << bits, [0; 2])?, bits, exits: 0 })
    }

    fn place_and_tag(&self, key: u32) -> (usize, u32) {
        let hash = u64::from(key).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        ((hash >> (64 - self.bits)) as usize, (hash >> 20) as u32 & 0xFFFF)
    }

    fn time(&self) -> u32 {
        self.exits >> (self.bits - STEPS_BITS)
    }

    pub fn record(&mut self, key: u32, exit: Exit) {
        let ((place, tag), time) = (self.place_and_tag(key), self.time() % (1 << TIME_BITS));
        self.entries[place][usize::from(exit == Exit::Proven)] = tag << 16 | time << 2 | exit as u32;
        self.exits = self.exits.wrapping_add(1);
    }

    /// Why the page left, and about how many others have since. It is then forgotten.
    pub fn recall(&mut self, key: u32) -> Option<(Exit, usize)> {
        let (place, tag) = self.place_and_tag(key);
        let entry = core::mem::take(self.entries[place].iter_mut().find(|entry| **entry >> 16 == tag)?);
        let exit = [None, Some(Exit::Oldest), Some(Exit::Early), Some(Exit::Proven)][entry as usize % 4]?;
        let steps = self.time().wrapping_sub(entry >> 2) % (1 << TIME_BITS);
        Some((exit, (steps as usize) << (self.bits - STEPS_BITS)))
    }
}
