//! Writes off the pages of a cache that a fork has stranded.
//!
//! A cache whose user was in the middle of a call may be half changed, so the child can never evict from it. Its
//! pages are still shared with the parent and cost the child nothing, so they stop counting there.

use super::registry::Entry;
use crate::account::ledger::Domain;
use crate::account::owners::row::{Kind, Row};
use crate::account::owners::table;
use crate::alloc::LEDGER;
use crate::pcache::counters;
use core::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy)]
pub struct WriteOff {
    domain: Domain,
    bytes: usize,
    is_native: bool,
    /// A budget outlives the lost thread, unlike its connection.
    budget: Option<(&'static Row, i64)>,
}

impl WriteOff {
    pub fn make(entry: &Entry, is_native: bool) -> Self {
        // How many of them are still booked is not known then, and no more may be written off than are.
        let bytes = if entry.is_emptying() { 0 } else { entry.quota.held() };
        let budget = table::row(entry.sole_owner()).filter(|row| row.kind.get() == Kind::Budget && row.is_open());
        // One byte stays, so that the row is not reused while these pages name it.
        let budget = budget.map(|row| (row, (row.in_use().min(bytes as i64) - 1).max(0)));
        let write_off = Self { domain: entry.domain(), bytes, is_native, budget };
        write_off.book(-1);
        entry.note_emptying();
        entry.quota.end();
        write_off
    }

    #[cold]
    pub fn undo(self, entry: &Entry) {
        self.book(1);
        entry.quota.set_held(self.bytes);
    }

    fn book(self, sign: i64) {
        LEDGER.correct(self.domain, sign * self.bytes as i64);
        if self.is_native {
            counters::correct_bytes(sign * self.bytes as i64);
        }
        if let Some((row, bytes)) = self.budget {
            let _ = row.add_shared(sign * bytes);
            row.page_bytes.fetch_add(if self.is_native { sign * bytes } else { 0 }, Relaxed);
        }
    }
}
