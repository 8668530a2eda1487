//! What goes into the record.

use super::record::{self, Counts, Draft, FIGURES, OWNERS, STATEMENTS, Summary};
use crate::allocator::control;
use crate::api::{Owner, Statement, Stats, owning};
use crate::os::process;
use crate::owners::{listing, statements, trace};
use crate::serve::coverage;
use crate::serve::name::Name;
use core::sync::atomic::Ordering::Relaxed;

/// Finding the heaviest owners looks at them all. With more than this many, not every write does so.
const FEW_OWNERS: usize = 64;
/// It then waits for the use to move by this much for each owner, or for this long.
const MOVE_FOR_EACH: u64 = 1024;
const LISTING_MILLIS: u64 = 100;
/// With more than this many, not even the opening or closing of a connection has them listed.
const MANY_OWNERS: usize = 1024;

/// Room for a record and what it is made from, which are too large for a small stack.
pub struct Gatherer {
    draft: Draft,
    heaviest: [Owner; OWNERS],
    statements: [Statement; STATEMENTS],
    /// How many owners there were at the last listing, how much was in use, and when the next is due.
    owners: usize,
    listed_use: u64,
    list_at: u64,
}

impl Gatherer {
    pub const NEW: Self = Self {
        draft: Draft::BLANK,
        heaviest: [Owner::NONE; _],
        statements: [Statement::NONE; _],
        owners: 0,
        listed_use: 0,
        list_at: 0,
    };

    /// Has the next record list the owners anew.
    pub fn forget_owners(&mut self) {
        self.list_at = 0;
    }

    /// The same for a change that may come once for each owner.
    pub fn forget_few_owners(&mut self) {
        if self.owners <= MANY_OWNERS {
            self.forget_owners();
        }
    }

    pub fn record(&mut self, pid: u32, now: u64, stats: &Stats) -> &[u8] {
        let figures: [u64; FIGURES.len()] = stats.fields().map(|(_, figure)| figure);
        let backend = control::kind().name().as_bytes();
        let includes_sql = trace::INCLUDES_SQL.load(Relaxed);
        self.draft.start(&Summary { pid: pid.into(), program: process::program(), backend, figures }, includes_sql);
        self.add_refusal();
        let has_moved = stats.in_use.abs_diff(self.listed_use) >= self.owners as u64 * MOVE_FOR_EACH;
        if self.owners <= FEW_OWNERS || has_moved || now >= self.list_at {
            self.owners = listing::heaviest((stats.in_use, stats.page_bytes), &mut self.heaviest);
            (self.listed_use, self.list_at) = (stats.in_use, now + LISTING_MILLIS);
            if includes_sql {
                self.statements.fill(Statement::NONE);
                self.statements.iter_mut().zip(statements::heaviest()).for_each(|(place, each)| *place = each);
            }
        }
        self.draft.set_counts(&Counts { open_connections: stats.open_connections(), owners: self.owners as u64 });
        self.add_owners();
        for each in self.statements.iter().take_while(|each| each.copies > 0) {
            self.draft.add_statement(&record::Statement { copies: each.copies, bytes: each.bytes, sql: each.sql() });
        }
        self.add_uncovered();
        self.draft.finish()
    }

    fn add_owners(&mut self) {
        for owner in self.heaviest.iter().take(self.owners).copied().chain(listing::ended()).take(OWNERS) {
            let Owner { in_use, page_bytes, peak, refusals, limit, is_open, kind, .. } = owner;
            let figures = [in_use, page_bytes, peak, refusals, limit, is_open.into()];
            let parts = owner.parts().map(|(_, part)| part);
            self.draft.add_owner(&record::Owner { kind: kind.name().as_bytes(), figures, name: owner.name(), parts });
        }
    }

    fn add_uncovered(&mut self) {
        let count = coverage::each(|each| {
            let (module, reason) = (Name::of_module(each.module.get()).0, each.reason().as_bytes());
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
