//! The ghost table: remembers, roughly, which pages left a cache lately and why.
//!
//! Each page number has one place in a table, which a later page may take. A wrong answer costs at most a
//! miss. Protected pages have a table of their own, so that a long scan does not wipe them out.

use super::memory::Memory;

/// Why a page left.
#[derive(Clone, Copy, PartialEq)]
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
struct Entry {
    protected_tag: u16,
    tag: u16,
    was_early: bool,
    left_at: u16,
    used_at: u32,
}

/// Exits are counted in steps of 1/64 of the table's size.
const STEPS_BITS: u32 = 6;

pub struct GhostTable<M: Memory> {
    entries: M::Array<Entry>,
    bits: u32,
    exits: u32,
}

impl<M: Memory> GhostTable<M> {
    pub fn new(memory: M, pages: usize) -> Option<Self> {
        let bits = pages.next_power_of_two().ilog2().clamp(STEPS_BITS, 22);
        Some(Self { entries: memory.array(1 << bits, Entry::default())?, bits, exits: 0 })
    }

    fn entry_and_tag(&mut self, key: u32) -> (&mut Entry, u16) {
        let hash = u64::from(key).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (&mut self.entries[(hash >> (64 - self.bits)) as usize], (hash >> 20) as u16 | 1)
    }

    /// Where a page's entry lies, for prefetching.
    #[inline]
    pub fn address_of(&mut self, key: u32) -> *const u8 {
        core::ptr::from_ref(self.entry_and_tag(key).0).cast()
    }

    fn time(&self) -> u16 {
        (self.exits >> (self.bits - STEPS_BITS)) as u16
    }

    pub fn record(&mut self, key: u32, exit: Exit, used_at: u32) {
        self.exits = self.exits.wrapping_add(1);
        let (left_at, (entry, tag)) = (self.time(), self.entry_and_tag(key));
        *entry = match exit {
            Exit::Protected => Entry { protected_tag: tag, ..*entry },
            _ => Entry { tag, was_early: exit == Exit::Early, left_at, used_at, ..*entry },
        };
    }

    /// The page is then forgotten.
    pub fn recall(&mut self, key: u32) -> Option<Ghost> {
        let (now, step_bits, (entry, tag)) = (self.time(), self.bits - STEPS_BITS, self.entry_and_tag(key));
        let (exit, found) = match entry.was_early {
            _ if entry.protected_tag == tag => (Exit::Protected, &mut entry.protected_tag),
            true => (Exit::Early, &mut entry.tag),
            false => (Exit::Oldest, &mut entry.tag),
        };
        (*found == tag).then(|| *found = 0)?;
        Some(Ghost {
            exit,
            exits_since: usize::from(now.wrapping_sub(entry.left_at)) << step_bits,
            used_at: entry.used_at,
        })
    }
}
