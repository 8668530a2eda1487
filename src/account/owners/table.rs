//! The rows of all owners, by their numbers. Rows are reused but never freed, so reading one takes no lock.

use super::OWNERS;
use super::listing::{Owner, OwnerKind};
use super::name::{self, Text};
use super::row::{LARGEST_LIMIT, Meter, Row, RowKind};
use crate::os::lock::ForkLock;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Numbers that are no ordinary owner's.
pub const NOBODY: u16 = 0;
const OTHERS: u16 = 1;
/// For the block that is a connection's handle. Its bytes are nobody's, and freeing it is the last step of closing.
pub const HANDLE: u16 = 2;
const FIRST: usize = 3;
/// How many closed owners are remembered for the exit report.
const ENDED: usize = 16;

pub(super) struct Table {
    first_vacant: u16,
    /// How many rows the [`index`](super::index) holds.
    pub indexed: usize,
    /// The last figures of the owners with the highest peaks, among those whose rows were vacated.
    ended: [Owner; ENDED],
}

impl Table {
    // SAFETY: all zeros is an `Owner` of the first kind, with a peak of 0.
    pub const NEW: Self = Self { first_vacant: 0, indexed: 0, ended: unsafe { core::mem::zeroed() } };

    fn name<'a>(&'a mut self, row: &'a Row) -> &'a mut Text {
        // SAFETY: the one table is borrowed, so its lock is held, and no other name is in use.
        unsafe { &mut *row.name.get() }
    }

    fn shown_name(&mut self, row: &Row) -> Text {
        let name = *self.name(row);
        let is_unnamed = name.is_empty() && row.kind.get() == RowKind::Connection;
        if is_unnamed { Text::format(format_args!("connection {}", row.id())) } else { name }
    }
}

pub static NOBODYS: Row = Row::new(NOBODY, RowKind::Nobody);
/// For all who found no row of their own.
pub static OVERFLOW: Row = Row::new(OTHERS, RowKind::Others);

pub fn fork_lock() -> &'static dyn ForkLock {
    &OWNERS.table
}

pub fn start_tracking() {
    OWNERS.is_tracking.store(true, Relaxed);
}

#[inline(always)]
pub fn is_tracking() -> bool {
    OWNERS.is_tracking.load(Relaxed)
}

/// For a connection's mutex that is made before tracking starts.
pub fn note_untracked_connection() {
    if !has_untracked_connections() {
        OWNERS.has_untracked.store(true, Relaxed);
    }
}

/// If so, work outside any known connection does not show that there is one with no mutex.
pub fn has_untracked_connections() -> bool {
    OWNERS.has_untracked.load(Relaxed)
}

pub fn has_overflowed() -> bool {
    OWNERS.has_overflowed.load(Relaxed)
}

pub fn connection_limit() -> i64 {
    OWNERS.connection_limit.load(Relaxed)
}

/// A limit as a row keeps it: 0 for none.
pub fn as_limit(bytes: Option<u64>) -> i64 {
    bytes.map_or(0, |bytes| bytes.clamp(1, LARGEST_LIMIT as u64) as i64)
}

/// Returns the prior limit.
pub fn set_connection_limit(limit: i64) -> i64 {
    let _no_row_opens = OWNERS.table.lock();
    for row in rows().filter(|row| matches!(row.kind.get(), RowKind::Connection | RowKind::Thread)) {
        row.limit.store(limit, Relaxed);
        row.meter.invalidate();
    }
    OWNERS.connection_limit.swap(limit, Relaxed)
}

/// Any number will do. An ordinary row may be vacant.
#[inline(always)]
pub fn row(id: u16) -> Option<&'static Row> {
    let Some(index) = usize::from(id).checked_sub(FIRST) else { return (id == OTHERS).then_some(&OVERFLOW) };
    OWNERS.rows.get(index)
}

/// The ordinary rows that are in use.
pub fn rows() -> impl Iterator<Item = &'static Row> {
    OWNERS.rows.iter().filter(|row| row.kind.get() != RowKind::Vacant)
}

/// The meters that threads bring to budgets.
pub fn budget_meters() -> impl Iterator<Item = &'static Meter> {
    let threads =
        core::iter::successors(row(OWNERS.first_thread.load(Acquire)), |thread| row(thread.next_thread.load(Relaxed)));
    threads.map(|thread| &thread.budget_meter)
}

/// A row for a new owner. One that is no budget gets the connection limit. `None` if there is no room.
pub fn open(kind: RowKind, limit: i64, name: &Text) -> Option<&'static Row> {
    let mut table = OWNERS.table.lock();
    let Some(new) = row(table.first_vacant).or_else(make_row) else {
        OWNERS.has_overflowed.fetch_or(kind != RowKind::Budget, Relaxed);
        return None;
    };
    table.first_vacant = new.next_vacant.swap(0, Relaxed);
    debug_assert!(new.kind.get() == RowKind::Vacant);
    *table.name(new) = *name;
    new.reopen(kind, if kind == RowKind::Budget { limit } else { connection_limit() });
    if kind == RowKind::Thread && !new.is_listed_as_thread.swap(true, Relaxed) {
        new.next_thread.store(OWNERS.first_thread.load(Relaxed), Relaxed);
        OWNERS.first_thread.store(new.id(), Release);
    }
    Some(new)
}

/// The lock is held.
fn make_row() -> Option<&'static Row> {
    let id = u16::try_from(FIRST + OWNERS.rows.len()).ok()?;
    // SAFETY: the lock is held.
    unsafe { OWNERS.rows.push(Row::new(id, RowKind::Vacant)) }
}

/// For an owner that has ended. Its row stays until its last block is freed.
pub fn close(row: &Row) {
    if row.close() {
        vacate(row);
    }
}

/// For a block or page that was freed by a thread without a meter of its owner's.
pub fn uncharge(row: &Row, bytes: i64) {
    if row.add_shared(-bytes) {
        vacate(row);
    }
}

fn vacate(row: &Row) {
    let mut table = OWNERS.table.lock();
    let (kind, peak) = (row.kind.get(), row.peak.load(Relaxed) as u64);
    debug_assert!(kind != RowKind::Vacant && !row.is_open());
    let lightest = (0..ENDED).min_by_key(|&index| table.ended[index].peak).unwrap_or(0);
    if peak > table.ended[lightest].peak && (kind != RowKind::Connection || row.is_confirmed.load(Relaxed)) {
        let (name, kind) = (table.shown_name(row).to_array(), OwnerKind::of(kind));
        let (refusals, limit) = (row.refusals.load(Relaxed), row.limit.load(Relaxed) as u64);
        table.ended[lightest] = Owner { name, kind, peak, refusals, limit, ..Owner::NONE };
    }
    row.kind.set(RowKind::Vacant);
    row.next_vacant.store(table.first_vacant, Relaxed);
    table.first_vacant = row.id();
}

/// The owners with the highest peaks among those that have ended and left nothing.
pub fn ended() -> impl Iterator<Item = Owner> {
    (0..ENDED).map(|index| OWNERS.table.lock().ended[index]).filter(|ended| ended.peak > 0)
}

pub fn name_of(row: &Row) -> Text {
    match row.kind.get() {
        RowKind::Nobody => Text::from_start(b"(nobody)"),
        RowKind::Others => Text::from_start(b"(others)"),
        _ => OWNERS.table.lock().shown_name(row),
    }
}

pub fn rename(row: &Row, name: &Text) {
    *OWNERS.table.lock().name(row) = *name;
}

/// For a thread, which can't tell its connections apart, and so is named after them all.
pub fn add_database(row: &Row, path: &Text) {
    let mut table = OWNERS.table.lock();
    let name = table.name(row);
    *name = if row.is_confirmed.swap(true, Relaxed) { name::with_item(name, path) } else { *path };
}
