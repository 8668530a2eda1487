//! The rows of all owners, by their numbers. Rows are reused but never freed, so reading one takes no lock.

use super::name::{self, Text};
use super::row::{Kind, LARGEST_LIMIT, Meter, Row};
use crate::os::lock::{ForkLock, Lock};
use crate::os::sync::AtomicI64;
use crate::util::stable_vec::StableVec;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU16};

/// Numbers that are no ordinary owner's.
pub const NOBODY: u16 = 0;
const OTHERS: u16 = 1;
/// For the block that is a connection's handle. Its bytes are nobody's, and freeing it is the last step of closing.
pub const HANDLE: u16 = 2;
const FIRST: usize = 3;
/// How many closed owners are remembered for the exit report.
pub const ENDED: usize = 16;

/// What is left of an owner whose row was reused.
#[derive(Clone, Copy)]
pub struct Ended {
    pub name: Text,
    pub kind: Kind,
    pub peak: i64,
    pub refusals: u64,
    pub limit: i64,
}

struct Table {
    first_vacant: u16,
    /// Those with the highest peaks.
    ended: [Ended; ENDED],
}

static TABLE: Lock<Table> = Lock::new(Table {
    first_vacant: 0,
    ended: [Ended { name: Text::EMPTY, kind: Kind::Nobody, peak: 0, refusals: 0, limit: 0 }; _],
});
/// The ordinary rows.
static ROWS: StableVec<Row, 64> = StableVec::new();
/// The first of the rows that have ever been a thread's.
static FIRST_HOST: AtomicU16 = AtomicU16::new(0);
pub static NOBODYS: Row = Row::new(NOBODY, Kind::Nobody);
/// For all who found no row of their own.
pub static OVERFLOW: Row = Row::new(OTHERS, Kind::Others);

static IS_TRACKING: AtomicBool = AtomicBool::new(false);
static HAS_OVERFLOWED: AtomicBool = AtomicBool::new(false);
static HAS_UNTRACKED: AtomicBool = AtomicBool::new(false);
/// The limit of each connection, and of each thread that works for connections with no mutex.
static CONNECTION_LIMIT: AtomicI64 = AtomicI64::new(0);

pub fn fork_lock() -> &'static dyn ForkLock {
    &TABLE
}

pub(super) fn exclusively<T>(work: impl FnOnce() -> T) -> T {
    let _held = TABLE.lock();
    work()
}

/// There is no way back, since blocks keep their owners.
pub fn start_tracking() {
    IS_TRACKING.store(true, Relaxed);
}

#[inline(always)]
pub fn is_tracking() -> bool {
    IS_TRACKING.load(Relaxed)
}

/// For a connection's mutex that is made before tracking starts.
pub fn note_untracked_connection() {
    if !has_untracked_connections() {
        HAS_UNTRACKED.store(true, Relaxed);
    }
}

/// If so, work outside any known connection does not show that there is one with no mutex.
pub fn has_untracked_connections() -> bool {
    HAS_UNTRACKED.load(Relaxed)
}

pub fn has_overflowed() -> bool {
    HAS_OVERFLOWED.load(Relaxed)
}

pub fn connection_limit() -> i64 {
    CONNECTION_LIMIT.load(Relaxed)
}

/// A limit as a row keeps it: 0 for none.
pub fn as_limit(bytes: Option<u64>) -> i64 {
    bytes.map_or(0, |bytes| bytes.clamp(1, LARGEST_LIMIT as u64) as i64)
}

/// Returns the prior limit.
pub fn set_connection_limit(limit: i64) -> i64 {
    let _no_row_opens = TABLE.lock();
    for row in rows().filter(|row| matches!(row.kind.get(), Kind::Connection | Kind::Thread)) {
        row.limit.store(limit, Relaxed);
        row.meter.make_it_look();
    }
    CONNECTION_LIMIT.swap(limit, Relaxed)
}

/// Any number will do. An ordinary row may be vacant.
#[inline(always)]
pub fn row(id: u16) -> Option<&'static Row> {
    let Some(index) = usize::from(id).checked_sub(FIRST) else { return (id == OTHERS).then_some(&OVERFLOW) };
    ROWS.get(index)
}

/// The ordinary rows that are in use.
pub fn rows() -> impl Iterator<Item = &'static Row> {
    ROWS.iter().filter(|row| row.kind.get() != Kind::Vacant)
}

/// The meters that threads bring to budgets.
pub fn guests() -> impl Iterator<Item = &'static Meter> {
    let hosts = core::iter::successors(row(FIRST_HOST.load(Acquire)), |host| row(host.next_host.load(Relaxed)));
    hosts.map(|host| &host.guest)
}

/// A row for a new owner. One that is no budget gets the connection limit. `None` if there is no room.
pub fn open(kind: Kind, limit: i64, name: &Text) -> Option<&'static Row> {
    let mut table = TABLE.lock();
    let Some(new) = row(table.first_vacant).or_else(make_row) else {
        HAS_OVERFLOWED.fetch_or(kind != Kind::Budget, Relaxed);
        return None;
    };
    table.first_vacant = new.next_vacant.swap(0, Relaxed);
    // SAFETY: the lock is held.
    unsafe { *new.name.get() = *name };
    new.reopen(kind, if kind == Kind::Budget { limit } else { connection_limit() });
    if kind == Kind::Thread && !new.is_host.swap(true, Relaxed) {
        new.next_host.store(FIRST_HOST.load(Relaxed), Relaxed);
        FIRST_HOST.store(new.id(), Release);
    }
    Some(new)
}

/// The lock is held.
fn make_row() -> Option<&'static Row> {
    let id = u16::try_from(FIRST + ROWS.len()).ok()?;
    // SAFETY: the lock is held.
    unsafe { ROWS.push(Row::new(id, Kind::Vacant)) }
}

/// For an owner that has ended. Its row stays until its last block is freed.
pub fn close(row: &Row) {
    if row.close() {
        vacate(row);
    }
}

/// For a block or page that was freed by a thread without a meter of its owner's.
pub fn credit(row: &Row, bytes: i64) {
    if row.add_shared(-bytes) {
        vacate(row);
    }
}

fn vacate(row: &Row) {
    let mut table = TABLE.lock();
    let (kind, peak) = (row.kind.get(), row.peak.load(Relaxed));
    if let Some(least) = table.ended.iter_mut().min_by_key(|ended| ended.peak)
        && peak > least.peak
        && (kind != Kind::Connection || row.is_confirmed.load(Relaxed))
    {
        // SAFETY: the lock is held.
        let name = unsafe { locked_name_of(row) };
        *least = Ended { name, kind, peak, refusals: row.refusals.load(Relaxed), limit: row.limit.load(Relaxed) };
    }
    row.kind.set(Kind::Vacant);
    row.next_vacant.store(table.first_vacant, Relaxed);
    table.first_vacant = row.id();
}

pub fn ended(index: usize) -> Option<Ended> {
    Some(TABLE.lock().ended[index]).filter(|ended| ended.peak > 0)
}

pub fn name_of(row: &Row) -> Text {
    match row.kind.get() {
        Kind::Nobody => Text::from_start(b"(nobody)"),
        Kind::Others => Text::from_start(b"(others)"),
        _ => {
            let _held = TABLE.lock();
            // SAFETY: the lock is held.
            unsafe { locked_name_of(row) }
        }
    }
}

/// # Safety
/// The lock is held.
unsafe fn locked_name_of(row: &Row) -> Text {
    // SAFETY: the caller's promise.
    let name = unsafe { *row.name.get() };
    let is_unnamed = name.is_empty() && row.kind.get() == Kind::Connection;
    if is_unnamed { Text::format(format_args!("connection {}", row.id())) } else { name }
}

pub fn rename(row: &Row, name: &Text) {
    let _held = TABLE.lock();
    // SAFETY: the lock is held.
    unsafe { *row.name.get() = *name };
}

/// For a thread, which can't tell its connections apart, and so is named after them all.
pub fn add_database(row: &Row, path: &Text) {
    let _held = TABLE.lock();
    // SAFETY: the lock is held.
    let name = unsafe { &mut *row.name.get() };
    *name = if row.is_confirmed.swap(true, Relaxed) { name::with_item(name, path) } else { *path };
}
