//! Asks a connection what its memory is, as the thread that holds it is about to leave its last call, and
//! which statement it is running.
//!
//! Any other thread could make the same calls a moment later, unless the call that is ending has closed the connection,
//! which then has no main database. The schema is left out where measuring it could harm this thread: it waits for the
//! other users of a shared cache, and recurses through every stored expression.

use super::normalize::normalized;
use super::registry;
use super::symbols::Functions;
use crate::account::ledger::Domain;
use crate::account::owners::census::{Findings, SQALLOC_UNKNOWN, Trigger};
use crate::account::owners::row::Row;
use crate::account::owners::statements::{self, Heaviest};
use crate::account::owners::{name, refusal, sums};
use crate::account::thread_state::scoped;
use crate::alloc::hooks::{self, Event, Running};
use crate::ffi::{SQLITE_DBSTATUS_SCHEMA_USED, SQLITE_OK, SQLITE_STMTSTATUS_MEMUSED};
use crate::os::{clock, thread};
use crate::util::groups::{self, Group, Groups};
use core::ffi::{CStr, c_void};
use core::sync::atomic::Ordering::Relaxed;
use core::{iter, ptr};

/// Blob handles are listed as statements, but have no text.
const BLOB: &[u8] = b"(an open blob)";
/// Enough for an expression as deep as SQLite allows, in a build that is not optimized.
const STACK_FOR_SCHEMA: usize = 96 << 10;

/// For calls about a connection whose mutex the thread holds. That one is then neither entered nor left, because the
/// program's mutex methods must not run inside an allocation.
fn without_reentering<T>(row: &Row, work: impl FnOnce() -> T) -> T {
    scoped(|thread| &thread.reentered_mutex, row.mutex.load(Relaxed), work)
}

/// The newest first.
///
/// # Safety
/// `db` is an open connection, which the thread holds while it iterates, so that no statement comes or goes.
unsafe fn statements_of(functions: &Functions, db: *mut c_void) -> Option<impl Iterator<Item = *mut c_void>> {
    let next_stmt = functions.next_stmt?;
    // SAFETY: the caller's promise.
    let after =
        move |statement: &*mut c_void| Some(unsafe { next_stmt(db, *statement) }).filter(|next| !next.is_null());
    Some(iter::successors(after(&ptr::null_mut()), after))
}

/// # Safety
/// The statement is from [`statements_of`], and outlasts the text.
unsafe fn text_of<'a>(functions: &Functions, statement: *mut c_void) -> Option<&'a [u8]> {
    // SAFETY: the caller's promise.
    let text = unsafe { functions.sql?(statement) };
    // SAFETY: it is null or a C string.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_bytes())
}

/// The thread holds the connection's mutex. These functions allocate nothing, and SQLite's list of statements is whole
/// whenever it allocates.
pub fn running_statement(row: &Row) -> Option<Running> {
    let domain = Some(row.domain.get()).filter(|&domain| domain != Domain::STANDALONE)?;
    // SAFETY: a row has another domain only from that copy's `xMutexAlloc`.
    let functions = &unsafe { registry::at(domain) }.sqlite.functions;
    let db = row.db.load(Relaxed);
    let stmt_busy = functions.stmt_busy.filter(|_| !db.is_null())?;
    // SAFETY: see above.
    without_reentering(row, || unsafe {
        let mut busy = statements_of(functions, db)?.filter(|&statement| stmt_busy(statement) != 0);
        let newest = busy.next()?;
        let has_no_row = |&statement: &_| functions.data_count.is_some_and(|count| count(statement) == 0);
        let in_first_step = iter::once(newest).chain(busy).find(has_no_row);
        let text = text_of(functions, in_first_step.unwrap_or(newest)).unwrap_or_default();
        Some(Running { text: name::Text::from_start(text), is_in_its_first_step: in_first_step.is_some() })
    })
}

/// Counts if that is due, and sets the trigger again.
///
/// # Safety
/// The row is a connection of the SQLite that has those functions. The thread holds its mutex, once.
#[cold]
#[inline(never)]
pub unsafe fn count_if_due(functions: &Functions, row: &Row, trigger: &Trigger, level: i64) {
    debug_assert_eq!(row.depth.load(Relaxed), 1);
    let db = row.db.load(Relaxed);
    if db.is_null() || functions.stmt_status.is_none() {
        return trigger.set_never();
    }
    let (mut schedule, level, start) = (trigger.schedule.get(), level.max(0), clock::nanos());
    let mut is_news = false;
    if schedule.is_due(level, start)
        // SAFETY: the caller's promise.
        && let Some(findings) = unsafe { count(functions, row, db) }
    {
        is_news = row.census.set(findings, row.unpaged());
        schedule.note_count(level, start, clock::nanos().max(start), sums::open_connections().unwrap_or(1));
        trigger.schedule.set(schedule);
    }
    row.census.set_overdue(schedule.steady().map_or(0, |steady| level - steady.end()), row.unpaged());
    trigger.set_by_schedule(level);
    if is_news {
        hooks::notify(Event::Changed);
    }
}

/// `None` if the connection has closed. None of these functions allocates.
///
/// # Safety
/// As for [`count_if_due`], and `db` is the connection.
unsafe fn count(functions: &Functions, row: &Row, db: *mut c_void) -> Option<Findings> {
    // SAFETY: closing frees the handle only after its mutex, and leaves its list of databases in order. A null name
    // stands for the main one.
    if unsafe { functions.db_filename?(db, ptr::null()) }.is_null() {
        return None;
    }
    // SAFETY: the connection is open.
    let (statements, statement_bytes) = without_reentering(row, || unsafe { count_statements(functions, row, db) })?;
    let is_harmless = !row.may_share_cache.load(Relaxed) && thread::stack_left() >= STACK_FOR_SCHEMA;
    let schema_bytes = functions.db_status.filter(|_| is_harmless).and_then(|db_status| {
        let (mut bytes, mut highwater) = (0, 0);
        // SAFETY: the connection is open, and both results are writable.
        let result = unsafe { db_status(db, SQLITE_DBSTATUS_SCHEMA_USED, &mut bytes, &mut highwater, 0) };
        (result == SQLITE_OK).then_some(bytes.cast_unsigned().into())
    });
    Some(Findings { statements, statement_bytes, schema_bytes: schema_bytes.unwrap_or(SQALLOC_UNKNOWN) })
}

/// Returns their number and their bytes, which SQLite's own sum would cut off at 2 GiB.
///
/// # Safety
/// As for [`count`], and the connection is open.
unsafe fn count_statements(functions: &Functions, row: &Row, db: *mut c_void) -> Option<(i64, i64)> {
    let stmt_status = functions.stmt_status?;
    let (mut count, mut total) = (0, 0);
    let mut groups = refusal::includes_sql().then(Groups::new);
    // SAFETY: the caller's promise.
    for statement in unsafe { statements_of(functions, db) }? {
        // SAFETY: as above.
        let bytes = unsafe { stmt_status(statement, SQLITE_STMTSTATUS_MEMUSED, 0) }.cast_unsigned();
        (count, total) = (count + 1, total + i64::from(bytes));
        if let (Some(groups), Some(_)) = (&mut groups, functions.sql) {
            // SAFETY: as above.
            let example = unsafe { text_of(functions, statement) }.unwrap_or(BLOB);
            let key = groups::key_of(normalized(example).map(u64::from));
            _ = groups.add(Group { key, count: 1, bytes: bytes.into(), example });
        }
    }
    if let Some(groups) = groups {
        keep_heaviest(row, groups);
    }
    Some((count, total))
}

#[inline(never)]
fn keep_heaviest(row: &Row, mut groups: Groups<&[u8]>) {
    let mut heaviest: Heaviest = [None; _];
    for (place, &Group { key, count, bytes, example }) in heaviest.iter_mut().zip(groups.sorted()) {
        *place = Some(Group { key, count, bytes, example: name::abridged(normalized(example)) });
    }
    statements::set(row, &heaviest);
}
