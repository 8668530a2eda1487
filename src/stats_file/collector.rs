//! What goes into the record.

use super::record::{Number, OWNERS, OwnerEntry, Padded, Record, RefusalEntry, StatementEntry, UncoveredEntry};
use crate::account::owners::{listing, refusal, statements, table};
use crate::alloc::control;
use crate::api::{Owner, Statement, Stats, owning};
use crate::os::process;
use crate::sqlite::coverage;
use crate::sqlite::printable::Printable;

/// Finding the heaviest owners looks at them all. With more than this many, not every write does so.
const FEW_OWNERS: usize = 64;
/// It then waits for the use to move by this much for each owner, or for this long.
const MOVE_FOR_EACH: u64 = 1024;
const LISTING_MILLIS: u64 = 100;
/// A change of the sums has them listed at once, while a token bucket of rows to look at lasts. Each millisecond
/// adds to it.
const ROWS_AT_MOST: u64 = 100_000;
const ROWS_A_MILLISECOND: u64 = 50;

/// Room for a record and what it is made from, which are too large for a small stack.
pub struct Collector {
    record: Record,
    heaviest: [Owner; OWNERS],
    /// How many owners there were at the last listing, how much was in use, how many connections were open, and
    /// when the next is due.
    owners: usize,
    listed_use: u64,
    listed_connections: u64,
    list_at: u64,
    /// When that bucket will be full again.
    rows_refilled_at: u64,
}

impl Collector {
    pub const NEW: Self = Self {
        record: Record::EMPTY,
        heaviest: [Owner::NONE; _],
        owners: 0,
        listed_use: 0,
        listed_connections: 0,
        list_at: 0,
        rows_refilled_at: 0,
    };

    /// Has the next record list the owners anew.
    pub fn forget_owners(&mut self) {
        self.list_at = 0;
    }

    /// The same while that bucket lasts, for a change that may come once for each owner.
    pub fn note_change(&mut self, now: u64) {
        if self.rows_refilled_at.saturating_sub(now) < ROWS_AT_MOST / ROWS_A_MILLISECOND {
            self.rows_refilled_at = self.rows_refilled_at.max(now) + self.owners as u64 / ROWS_A_MILLISECOND;
            self.forget_owners();
        }
    }

    pub fn record(&mut self, pid: u32, now: u64, stats: &Stats) -> &[u8] {
        let includes_sql = refusal::includes_sql();
        self.record.clear();
        self.record.pid = Number::new(pid.into());
        self.record.program = Padded::new(process::program());
        self.record.backend = Padded::new(control::kind().name());
        self.record.figures = stats.fields().map(|(_, figure)| Number::new(figure));
        self.add_refusal();
        let open_connections = stats.open_connections();
        let has_moved = stats.in_use.abs_diff(self.listed_use) >= self.owners as u64 * MOVE_FOR_EACH;
        if self.owners <= FEW_OWNERS || has_moved || now >= self.list_at {
            self.owners = listing::heaviest((stats.in_use, stats.page_bytes), &mut self.heaviest);
            (self.listed_use, self.list_at) = (stats.in_use, now + LISTING_MILLIS);
            self.listed_connections = open_connections.unwrap_or(0);
            if includes_sql {
                self.list_statements();
            }
        }
        let opened_since = open_connections.map_or(0, |open| open as i64 - self.listed_connections as i64);
        let owners = (self.owners as u64).saturating_add_signed(opened_since).max(self.owners.min(OWNERS) as u64);
        self.record.open_connections = open_connections.map_or(Number::UNKNOWN, Number::new);
        self.record.owner_count = Number::new(owners);
        self.add_owners(stats);
        self.add_uncovered();
        self.record.encode(includes_sql)
    }

    fn list_statements(&mut self) {
        let mut heaviest = statements::heaviest();
        for entry in &mut self.record.statements {
            let each = heaviest.next().unwrap_or(Statement::NONE);
            let [copies, bytes] = [each.copies, each.bytes].map(Number::new);
            *entry = StatementEntry { copies, bytes, sql: Padded::new(each.sql()) };
        }
    }

    /// The rows were read at another moment than the process's figures, but must not add up to more.
    fn add_owners(&mut self, stats: &Stats) {
        let mut bytes_left = stats.in_use;
        let owners = self.heaviest.iter().take(self.owners).copied().chain(table::ended());
        for (index, owner) in owners.take(OWNERS).enumerate() {
            let Owner { in_use, page_bytes, peak, refusals, limit, is_open, kind, .. } = owner;
            let in_use = in_use.min(bytes_left);
            bytes_left -= in_use;
            let figures = [in_use, page_bytes.min(in_use), peak, refusals, limit, is_open.into()].map(Number::new);
            let name = Padded::new(owner.name());
            self.record.owners[index] = OwnerEntry { kind: Padded::new(kind.name()), figures, name };
            self.record.owner_parts[index] = owner.parts().map(|(_, part)| part.map_or(Number::UNKNOWN, Number::new));
        }
    }

    fn add_uncovered(&mut self) {
        let count = coverage::each(|each| {
            let (module, reason) = (Printable::of_module(&each.module).0, each.reason().as_bytes());
            self.record.add_uncovered(&UncoveredEntry { limits: each.limits(), module, reason });
        });
        self.record.uncovered_copies = Number::new(count as u64);
    }

    fn add_refusal(&mut self) {
        let Some(refusal) = owning::last_refusal() else { return };
        self.record.refusal = RefusalEntry {
            cause: Padded::new(refusal.cause.name()),
            unix_millis: Number::new(refusal.unix_millis),
            request: Number::new(refusal.request),
            limit: Number::new(refusal.limit),
            owner_kind: Padded::new(refusal.owner_kind.name()),
            owner_name: Padded::new(refusal.owner()),
            sql: Padded::new(refusal.sql()),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_have_many_owners_listed_only_while_the_bucket_lasts() {
        let mut collector = Collector { owners: 10_000, ..Collector::NEW };
        let mut listings = |now: u64| {
            let is_listed = |_: &u32| {
                collector.list_at = u64::MAX;
                collector.note_change(now);
                collector.list_at == 0
            };
            (0..100).filter(is_listed).count()
        };
        assert_eq!([1000, 1000, 1400, 100_000].map(&mut listings), [10, 0, 2, 10]);
    }
}
