//! Asks a connection what its memory is, as the thread that holds it is about to leave its last call.
//!
//! Any other thread could make the same calls a moment later, unless the call that is ending has closed the connection,
//! which then has no main database. The schema is left out where measuring it could harm this thread: it waits for the
//! other users of a shared cache, and recurses through every stored expression.

use super::normalize::normalized;
use super::own_call;
use super::symbols::Extras;
use crate::account::owners::census::{Findings, SQALLOC_UNKNOWN, Trigger};
use crate::account::owners::row::Row;
use crate::account::owners::statements::{self, Heaviest};
use crate::account::owners::{name, refusal, totals};
use crate::alloc::hooks::{self, Event};
use crate::ffi::{SQLITE_DBSTATUS_SCHEMA_USED, SQLITE_OK, SQLITE_STMTSTATUS_MEMUSED};
use crate::os::{clock, thread};
use crate::util::groups::{self, Group, Groups};
use core::ffi::{CStr, c_void};
use core::sync::atomic::Ordering::Relaxed;
use core::{iter, ptr};

/// Blob handles are listed as statements, but have no text.
const BLOB: &CStr = c"(an open blob)";
/// Enough for an expression as deep as SQLite allows, in a build that is not optimized.
const STACK_FOR_SCHEMA: usize = 96 << 10;

/// Counts if that is due, and sets the trigger again.
///
/// # Safety
/// The row is a connection of the SQLite that has those functions. The thread holds its mutex, once.
#[cold]
#[inline(never)]
pub unsafe fn look(extras: &Extras, row: &Row, trigger: &Trigger, level: i64) {
    let db = row.db.load(Relaxed);
    if db.is_null() || extras.stmt_status.is_none() {
        return trigger.set_never();
    }
    let (mut schedule, level, start) = (trigger.schedule.get(), level.max(0), clock::nanos());
    let mut is_news = false;
    if schedule.is_due(level, start)
        // SAFETY: the caller's promise.
        && let Some(findings) = unsafe { count(extras, row, db) }
    {
        is_news = row.census.set(findings, row.unpaged());
        schedule.note_count(level, start, clock::nanos().max(start), totals::open_connections().unwrap_or(1));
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
/// As for [`look`], and `db` is the connection.
unsafe fn count(extras: &Extras, row: &Row, db: *mut c_void) -> Option<Findings> {
    // SAFETY: closing frees the handle only after its mutex, and leaves its list of databases in order. A null name
    // stands for the main one.
    if unsafe { extras.db_filename?(db, ptr::null()) }.is_null() {
        return None;
    }
    // SAFETY: the connection is open.
    let (statements, statement_bytes) =
        own_call::asking_under(row.mutex.load(Relaxed), || unsafe { count_statements(extras, row, db) })?;
    let is_harmless = !row.may_share_cache.load(Relaxed) && thread::stack_left() >= STACK_FOR_SCHEMA;
    let schema_bytes = extras.db_status.filter(|_| is_harmless).and_then(|db_status| {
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
unsafe fn count_statements(extras: &Extras, row: &Row, db: *mut c_void) -> Option<(i64, i64)> {
    let (next_stmt, stmt_status) = (extras.next_stmt?, extras.stmt_status?);
    // SAFETY: the caller's promise. No statement comes or goes while the thread holds the connection.
    let after = |statement: &*mut c_void| Some(unsafe { next_stmt(db, *statement) }).filter(|next| !next.is_null());
    let (mut count, mut total) = (0, 0);
    let mut groups = refusal::INCLUDES_SQL.load(Relaxed).then(Groups::new);
    for statement in iter::successors(after(&ptr::null_mut()), after) {
        // SAFETY: as above.
        let bytes = unsafe { stmt_status(statement, SQLITE_STMTSTATUS_MEMUSED, 0) }.cast_unsigned();
        (count, total) = (count + 1, total + i64::from(bytes));
        if let (Some(groups), Some(sql)) = (&mut groups, extras.sql) {
            // SAFETY: as above.
            let text = unsafe { sql(statement) };
            // SAFETY: it is a C string, which lasts as long as the statement.
            let text = if text.is_null() { BLOB } else { unsafe { CStr::from_ptr(text) } };
            let key = groups::key_of(normalized(text.to_bytes()).map(u64::from));
            _ = groups.add(Group { key, count: 1, bytes: bytes.into(), example: text.to_bytes() });
        }
    }
    groups.into_iter().for_each(|groups| keep_heaviest(row, groups));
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
