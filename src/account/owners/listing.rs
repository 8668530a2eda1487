//! The owners' figures, for Rust and for C.

use super::census::{Findings, SQALLOC_UNKNOWN};
use super::current;
use super::name::{self, Letter};
use super::row::{Row, RowKind};
use super::table::{self, NOBODYS, OVERFLOW};
use core::cmp::Reverse;
use core::fmt;
use core::sync::atomic::Ordering::Relaxed;

/// What kind of thing an owner is.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OwnerKind {
    /// Memory that was allocated outside any connection or budget.
    Nobody,
    /// A connection that has a mutex, as it does by default in C and Python.
    Connection,
    /// A thread, with what it does for connections that can't be told apart: those that have no mutex, and those that
    /// it is inside at once.
    Thread,
    /// A budget that the program made.
    Budget,
    /// All the owners past the most that can be told apart.
    Others,
}

/// One owner's figures at one moment. New fields are only ever added at the end.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Owner {
    /// Its database's path or its name, ended by a NUL. Of a longer one, this is the end.
    pub name: [Letter; 256],
    /// What kind of thing it is.
    pub kind: OwnerKind,
    /// 0 if it has ended, and only some of its memory is left.
    pub is_open: u32,
    /// Usable bytes in its blocks and pages.
    pub in_use: u64,
    /// The part of `in_use` that is pages in sqalloc's page cache.
    pub page_bytes: u64,
    /// The most that `in_use` has been. Nobody's is its `in_use`.
    pub peak: u64,
    /// Its requests that failed, at any limit.
    pub refusals: u64,
    /// Its own limit; 0 for none.
    pub limit: u64,
    /// The part of `page_bytes` that can't be dropped: pages that are in use or changed, and in-memory databases.
    pub pinned_bytes: u64,
    /// Its prepared statements that are not finalized. This and the next two are `SQALLOC_UNKNOWN` unless it is a
    /// connection that could be asked, and are renewed when its memory but for pages has moved by an eighth.
    pub(crate) statements: i64,
    /// The bytes that those hold.
    pub(crate) statement_bytes: i64,
    /// The bytes that describe its tables, indexes, views and triggers.
    pub(crate) schema_bytes: i64,
}

impl OwnerKind {
    /// The word that the reports use.
    pub fn name(self) -> &'static str {
        ["nobody", "connection", "thread", "budget", "others"][self as usize]
    }

    pub(super) fn of(kind: RowKind) -> Self {
        match kind {
            RowKind::Nobody | RowKind::Vacant => Self::Nobody,
            RowKind::Connection => Self::Connection,
            RowKind::Thread => Self::Thread,
            RowKind::Budget => Self::Budget,
            RowKind::Others => Self::Others,
        }
    }
}

impl Owner {
    pub(crate) const NONE: Self = Self {
        name: [0; _],
        kind: OwnerKind::Nobody,
        is_open: 0,
        in_use: 0,
        page_bytes: 0,
        peak: 0,
        refusals: 0,
        limit: 0,
        pinned_bytes: 0,
        statements: SQALLOC_UNKNOWN,
        statement_bytes: SQALLOC_UNKNOWN,
        schema_bytes: SQALLOC_UNKNOWN,
    };

    /// Its database's path or its name, which need not be UTF-8.
    pub fn name(&self) -> &[u8] {
        name::bytes(&self.name)
    }

    /// Its prepared statements that are not finalized. This and the next two are `None` unless it is a connection that
    /// could be asked, which rusqlite's can't. They are renewed when its memory but for pages has moved by an eighth.
    pub fn statements(&self) -> Option<u64> {
        self.statements.try_into().ok()
    }

    /// The bytes that its prepared statements hold.
    pub fn statement_bytes(&self) -> Option<u64> {
        self.statement_bytes.try_into().ok()
    }

    /// The bytes that describe its tables, indexes, views and triggers.
    pub fn schema_bytes(&self) -> Option<u64> {
        self.schema_bytes.try_into().ok()
    }

    /// What its memory is, by the figures' names.
    pub(crate) fn parts(&self) -> [(&'static str, Option<u64>); 4] {
        [
            ("pinned_bytes", Some(self.pinned_bytes)),
            ("statements", self.statements()),
            ("statement_bytes", self.statement_bytes()),
            ("schema_bytes", self.schema_bytes()),
        ]
    }
}

impl fmt::Debug for Owner {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Owner")
            .field("name", &format_args!("\"{}\"", self.name().escape_ascii()))
            .field("kind", &self.kind)
            .field("is_open", &self.is_open)
            .field("in_use", &self.in_use)
            .field("page_bytes", &self.page_bytes)
            .field("peak", &self.peak)
            .field("refusals", &self.refusals)
            .field("limit", &self.limit)
            .field("pinned_bytes", &self.pinned_bytes)
            .field("statements", &self.statements())
            .field("statement_bytes", &self.statement_bytes())
            .field("schema_bytes", &self.schema_bytes())
            .finish()
    }
}

fn in_use(row: &Row) -> u64 {
    let mut bytes = row.in_use();
    if row.kind.get() == RowKind::Budget && row.holders.load(Relaxed) > 0 {
        bytes += table::budget_meters()
            .filter(|budget_meter| budget_meter.id() == row.id())
            .map(|budget_meter| budget_meter.balance())
            .sum::<i64>();
    }
    bytes.max(0) as u64
}

fn describe(row: &Row, in_use: u64, page_bytes: u64) -> Owner {
    // Another thread may be between counting a page and counting its bytes.
    let page_bytes = page_bytes.min(in_use);
    let Findings { statements, statement_bytes, schema_bytes } = row.census.get((in_use - page_bytes) as i64);
    Owner {
        name: table::name_of(row).to_array(),
        kind: OwnerKind::of(row.kind.get()),
        is_open: row.is_open().into(),
        in_use,
        page_bytes,
        peak: in_use.max(row.peak.load(Relaxed) as u64),
        refusals: row.refusals.load(Relaxed),
        limit: row.whole_limit() as u64,
        pinned_bytes: page_bytes.min(row.pinned_bytes.load(Relaxed).max(0) as u64),
        statements,
        statement_bytes,
        schema_bytes,
    }
}

fn page_bytes(row: &Row) -> u64 {
    row.page_bytes.load(Relaxed).max(0) as u64
}

pub fn figures(row: &Row) -> Owner {
    describe(row, in_use(row), page_bytes(row))
}

/// Shows `visit` each owner's use, with a way to get all its figures. Nobody's is what the others leave of the
/// process's bytes and page bytes. No peak is kept of that, since it includes memory that is just being freed.
pub fn each((mut all, mut all_pages): (u64, u64), mut visit: impl FnMut(u64, &dyn Fn() -> Owner)) {
    if !table::is_tracking() {
        return;
    }
    for row in table::rows().chain(table::has_overflowed().then_some(&OVERFLOW)) {
        // A thread may have a row only for the meter that it brings to budgets, and a mutex may be no connection's.
        let is_real = match row.kind.get() {
            RowKind::Thread if row.refusals.load(Relaxed) > 0 => true,
            RowKind::Thread if current::threads_own() => row.peak.load(Relaxed) > 0,
            RowKind::Thread => row.in_use() > 0,
            RowKind::Connection => row.is_confirmed.load(Relaxed),
            _ => true,
        };
        if is_real {
            let (bytes, pages) = (in_use(row), page_bytes(row));
            (all, all_pages) = (all.saturating_sub(bytes), all_pages.saturating_sub(pages));
            visit(bytes, &|| describe(row, bytes, pages));
        }
    }
    visit(all, &|| describe(&NOBODYS, all, all_pages));
}

/// Fills `into` with the heaviest, in order, and returns how many there are in all.
pub fn heaviest(totals: (u64, u64), into: &mut [Owner]) -> usize {
    let (mut count, mut lightest) = (0, 0);
    each(totals, |bytes, owner| {
        count += 1;
        if count <= into.len() {
            into[count - 1] = owner();
        } else if into.get(lightest).is_some_and(|lightest| bytes > lightest.in_use) {
            into[lightest] = owner();
        } else {
            return;
        }
        if count >= into.len() {
            lightest = (0..into.len()).min_by_key(|&index| into[index].in_use).unwrap_or(0);
        }
    });
    let filled = count.min(into.len());
    sort(&mut into[..filled]);
    count
}

/// A heap sort. The standard one may use more stack for items of this size than a small thread has.
fn sort(owners: &mut [Owner]) {
    let key = |owner: &Owner| Reverse((owner.in_use, owner.peak));
    let sink = |owners: &mut [Owner], mut parent: usize| {
        while let Some(child) = (2 * parent + 1..owners.len().min(2 * parent + 3)).max_by_key(|&at| key(&owners[at]))
            && key(&owners[child]) > key(&owners[parent])
        {
            owners.swap(parent, child);
            parent = child;
        }
    };
    for parent in (0..owners.len() / 2).rev() {
        sink(owners, parent);
    }
    for last in (1..owners.len()).rev() {
        owners.swap(0, last);
        sink(&mut owners[..last], 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_heaviest_come_first_and_then_the_highest_peaks() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in 0..40 {
            let owner = |_| Owner { in_use: random.u64(..5), peak: random.u64(..), ..Owner::NONE };
            let mut owners: Vec<Owner> = (0..len).map(owner).collect();
            let mut expected = owners.clone();
            expected.sort_by_key(|owner| Reverse((owner.in_use, owner.peak)));
            sort(&mut owners);
            assert_eq!(owners, expected);
        }
    }
}
