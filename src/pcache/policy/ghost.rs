//! The ghost table: remembers, roughly, which pages left a cache lately and why.
//!
//! Each page number has one place in a table, which a later page may take. A wrong answer costs at most a
//! miss. Protected pages have a table of their own, so that a long scan does not wipe them out.

use super::Arrays;

/// Why a page left.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Exit {
    /// It was used once, and was the least recently used.
    Oldest,
    /// It was used once, and went before a protected page that was older.
    Early,
    /// It was protected.
    Protected,
}

/// What is known of a page that left.
pub struct Ghost {
    pub exit: Exit,
    /// About how many others have left since, and the count of misses when it was last used; unless it was protected.
    pub exits_since: usize,
    pub used_at: u32,
}

/// One place in both tables. A tag is some bits of the number's hash, and 0 for no page.
#[derive(Clone, Copy, Default)]
struct GhostEntry {
    protected_tag: u16,
    tag: u16,
    was_early: bool,
    left_at: u16,
    used_at: u32,
}

/// Exits are counted in steps of 1/64 of the table's size.
const STEPS_BITS: u32 = 6;

pub struct GhostTable<A: Arrays> {
    entries: A::Array<GhostEntry>,
    bits: u32,
    exits: u32,
}

impl<A: Arrays> GhostTable<A> {
    pub fn new(arrays: A, pages: usize) -> Option<Self> {
        let bits = pages.next_power_of_two().ilog2().clamp(STEPS_BITS, 22);
        Some(Self { entries: arrays.array(1 << bits, GhostEntry::default())?, bits, exits: 0 })
    }

    fn entry_and_tag(&mut self, key: u32) -> (&mut GhostEntry, u16) {
        let hash = u64::from(key).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (&mut self.entries[(hash >> (64 - self.bits)) as usize], (hash >> 20) as u16 | 1)
    }

    /// Where a page's entry lies, for prefetching.
    pub fn address_of(&mut self, key: u32) -> *const u8 {
        core::ptr::from_ref(self.entry_and_tag(key).0).cast()
    }

    fn time(&self) -> u16 {
        (self.exits >> (self.bits - STEPS_BITS)) as u16
    }

    pub fn record(&mut self, key: u32, exit: Exit, used_at: u32) {
        self.exits = self.exits.wrapping_add(1);
        let left_at = self.time();
        let (entry, tag) = self.entry_and_tag(key);
        *entry = match exit {
            Exit::Protected => GhostEntry { protected_tag: tag, ..*entry },
            _ => GhostEntry { tag, was_early: exit == Exit::Early, left_at, used_at, ..*entry },
        };
    }

    /// The page is then forgotten.
    pub fn recall(&mut self, key: u32) -> Option<Ghost> {
        let (now, step_bits) = (self.time(), self.bits - STEPS_BITS);
        let (entry, tag) = self.entry_and_tag(key);
        let exit = if entry.protected_tag == tag {
            entry.protected_tag = 0;
            Exit::Protected
        } else if entry.tag == tag {
            entry.tag = 0;
            if entry.was_early { Exit::Early } else { Exit::Oldest }
        } else {
            return None;
        };
        let exits_since = usize::from(now.wrapping_sub(entry.left_at)) << step_bits;
        Some(Ghost { exit, exits_since, used_at: entry.used_at })
    }
}

#[cfg(test)]
mod tests {
    use super::super::Vectors;
    use super::*;

    #[test]
    fn a_page_is_recalled_once_with_why_and_when_it_left() {
        for exit in [Exit::Oldest, Exit::Early] {
            let mut ghosts = GhostTable::new(Vectors, 256).unwrap();
            ghosts.record(7, exit, 1234);
            (8..28).for_each(|key| ghosts.record(key, Exit::Oldest, 0));
            let ghost = ghosts.recall(7).unwrap();
            assert_eq!((ghost.exit, ghost.exits_since, ghost.used_at), (exit, 20, 1234));
            assert!(ghosts.recall(7).is_none() && ghosts.recall(99).is_none());
        }
    }

    #[test]
    fn a_long_scan_wipes_out_all_but_the_protected() {
        let mut ghosts = GhostTable::new(Vectors, 64).unwrap();
        ghosts.record(1, Exit::Protected, 0);
        (2..1000).for_each(|key| ghosts.record(key, Exit::Oldest, 0));
        let exits = [1, 1, 2, 999].map(|key| ghosts.recall(key).map(|ghost| ghost.exit));
        assert_eq!(exits, [Some(Exit::Protected), None, None, Some(Exit::Oldest)]);
    }
}
