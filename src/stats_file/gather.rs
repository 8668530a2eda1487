//! What goes into the record.

use super::record::{self, Counts, Draft, FIGURES, OWNERS, STATEMENTS, Summary};
use crate::account::owners::{listing, refusal, statements};
use crate::alloc::control;
use crate::api::{Owner, Statement, Stats, owning};
use crate::os::process;
use crate::sqlite::coverage;
use crate::sqlite::name::Name;
use core::sync::atomic::Ordering::Relaxed;

/// Finding the heaviest owners looks at them all. With more than this many, not every write does so.
const FEW_OWNERS: usize = 64;
/// It then waits for the use to move by this much for each owner, or for this long.
const MOVE_FOR_EACH: u64 = 1024;
const LISTING_MILLIS: u64 = 100;
/// A change of the totals has them listed at once, while an allowance of rows to look at lasts. Each millisecond
/// adds to it.
const ROWS_AT_MOST: u64 = 100_000;
const ROWS_A_MILLISECOND: u64 = 50;

/// Room for a record and what it is made from, which are too large for a small stack.
pub struct Gatherer {
    draft: Draft,
    heaviest: [Owner; OWNERS],
    statements: [Statement; STATEMENTS],
    /// How many owners there were at the last listing, how much was in use, how many connections were open, and
    /// when the next is due.
    owners: usize,
    listed_use: u64,
    listed_connections: u64,
    list_at: u64,
    /// When that allowance will be full again.
    rows_refilled_at: u64,
}

impl Gatherer {
    pub const NEW: Self = Self {
        draft: Draft::BLANK,
        heaviest: [Owner::NONE; _],
        statements: [Statement::NONE; _],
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

    /// The same within the allowance, for a change that may come once for each owner.
    pub fn note_change(&mut self, now: u64) {
        if self.rows_refilled_at.saturating_sub(now) < ROWS_AT_MOST / ROWS_A_MILLISECOND {
            self.rows_refilled_at = self.rows_refilled_at.max(now) + self.owners as u64 / ROWS_A_MILLISECOND;
            self.forget_owners();
        }
    }

    pub fn record(&mut self, pid: u32, now: u64, stats: &Stats) -> &[u8] {
        let figures: [u64; FIGURES.len()] = stats.fields().map(|(_, figure)| figure);
        let backend = control::kind().name().as_bytes();
        let includes_sql = refusal::INCLUDES_SQL.load(Relaxed);
        self.draft.start(&Summary { pid: pid.into(), program: process::program(), backend, figures }, includes_sql);
        self.add_refusal();
        let open_connections = stats.open_connections();
        let has_moved = stats.in_use.abs_diff(self.listed_use) >= self.owners as u64 * MOVE_FOR_EACH;
        if self.owners <= FEW_OWNERS || has_moved || now >= self.list_at {
            self.owners = listing::heaviest((stats.in_use, stats.page_bytes), &mut self.heaviest);
            (self.listed_use, self.list_at) = (stats.in_use, now + LISTING_MILLIS);
            self.listed_connections = open_connections.unwrap_or(0);
            if includes_sql {
                self.statements.fill(Statement::NONE);
                self.statements.iter_mut().zip(statements::heaviest()).for_each(|(place, each)| *place = each);
            }
        }
        let opened_since = open_connections.map_or(0, |open| open as i64 - self.listed_connections as i64);
        let owners = (self.owners as u64).saturating_add_signed(opened_since).max(self.owners.min(OWNERS) as u64);
        self.draft.set_counts(&Counts { open_connections, owners });
        self.add_owners(stats);
        for each in self.statements.iter().take_while(|each| each.copies > 0) {
            self.draft.add_statement(&record::Statement { copies: each.copies, bytes: each.bytes, sql: each.sql() });
        }
        self.add_uncovered();
        self.draft.finish()
    }

    /// The rows were read at another moment than the process's figures, but must not add up to more.
    fn add_owners(&mut self, stats: &Stats) {
        let mut bytes_left = stats.in_use;
        for owner in self.heaviest.iter().take(self.owners).copied().chain(listing::ended()).take(OWNERS) {
            let Owner { in_use, page_bytes, peak, refusals, limit, is_open, kind, .. } = owner;
            let in_use = in_use.min(bytes_left);
            bytes_left -= in_use;
            let figures = [in_use, page_bytes.min(in_use), peak, refusals, limit, is_open.into()];
            let parts = owner.parts().map(|(_, part)| part);
            self.draft.add_owner(&record::Owner { kind: kind.name().as_bytes(), figures, name: owner.name(), parts });
        }
    }

    fn add_uncovered(&mut self) {
        let count = coverage::each(|each| {
            let (module, reason) = (Name::of_module(&each.module).0, each.reason().as_bytes());
            self.draft.add_uncovered(&record::Uncovered { limits: each.limits(), module, reason });
        });
        self.draft.set_uncovered_copies(count as u64);
    }

    fn add_refusal(&mut self) {
        let Some(refusal) = owning::last_refusal() else { return };
        self.draft.set_refusal(&record::Refusal {
            cause: refusal.cause.name().as_bytes(),
            unix_millis: refusal.unix_millis,
            request: refusal.request,
            limit: refusal.limit,
            owner_kind: refusal.owner_kind.name().as_bytes(),
            owner_name: refusal.owner(),
            sql: refusal.sql(),
        });
    }
}
