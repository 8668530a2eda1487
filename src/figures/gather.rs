//! What goes into the record.

use super::record::{self, Draft, FIGURES, OWNERS, Summary};
use crate::allocator::control;
use crate::api::Stats;
use crate::api::{Owner, owning};
use crate::os::process;
use crate::owners::listing;
use crate::serve::coverage;
use crate::serve::name::Name;

/// Finding the heaviest owners looks at them all. With more than this many, not every write does so.
const FEW_OWNERS: usize = 64;
/// It then waits for the use to move by this much for each owner, or for this long.
const MOVE_FOR_EACH: u64 = 1024;
const LISTING_MILLIS: u64 = 100;

/// Room for a record and what it is made from, which are too large for a small stack.
pub struct Gatherer {
    draft: Draft,
    heaviest: [Owner; OWNERS],
    /// How many owners there were at the last listing, how much was in use, and when the next is due.
    owners: usize,
    listed_use: u64,
    list_at: u64,
}

impl Gatherer {
    pub const NEW: Self =
        Self { draft: Draft::BLANK, heaviest: [Owner::NONE; OWNERS], owners: 0, listed_use: 0, list_at: 0 };

    /// Has the next record list the owners anew.
    pub fn forget_owners(&mut self) {
        self.list_at = 0;
    }

    pub fn record(&mut self, pid: u32, now: u64, stats: &Stats) -> &[u8] {
        let figures: [u64; FIGURES.len()] = stats.fields().map(|(_, figure)| figure);
        let backend = control::kind().name().as_bytes();
        self.draft.start(&Summary { pid: pid.into(), program: process::name(), backend, figures });
        self.add_refusal();
        let has_moved = stats.in_use.abs_diff(self.listed_use) >= self.owners as u64 * MOVE_FOR_EACH;
        if self.owners <= FEW_OWNERS || has_moved || now >= self.list_at {
            self.owners = listing::heaviest((stats.in_use, stats.page_bytes), &mut self.heaviest);
            (self.listed_use, self.list_at) = (stats.in_use, now + LISTING_MILLIS);
        }
        self.add_owners();
        self.add_uncovered();
        self.draft.finish()
    }

    fn add_owners(&mut self) {
        for owner in self.heaviest.iter().take(self.owners).copied().chain(listing::ended()).take(OWNERS) {
            let Owner { in_use, page_bytes, peak, refusals, limit, is_open, kind, .. } = owner;
            let figures = [in_use, page_bytes, peak, refusals, limit, is_open.into()];
            self.draft.add_owner(&record::Owner { kind: kind.name().as_bytes(), figures, name: owner.name() });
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
