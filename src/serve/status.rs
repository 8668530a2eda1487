//! The answers that we give in place of SQLite's, where its own would leave our part out.

use super::served::{self, Mode, Pages, Served};
use super::sqlite::Sqlite;
use crate::allocator::LEDGER;
use crate::ffi::{SQLITE_STATUS_MEMORY_USED, SQLITE_STATUS_PAGECACHE_OVERFLOW, SQLITE_STATUS_PAGECACHE_SIZE};
use crate::ledger::{self, Status};
use crate::pagecache::{budget, counters};
use core::ffi::c_int;

/// `sqlite3_status64`. `sqlite` has that copy's own function, with nothing in front of it.
pub fn status(served: &Served, sqlite: &Sqlite, code: c_int, reset: bool) -> Result<Status, c_int> {
    // After a shutdown the figures stay its own, until another copy starts.
    let is_first = served::first().is_none() || served.is_first();
    // SQLite's own cache still has the scratch pages, so if it has counted none, it was built not to.
    let counts_pages = || sqlite.status(SQLITE_STATUS_PAGECACHE_OVERFLOW, false).is_ok_and(|(_, most)| most > 0);
    let has_our_cache = || is_first && served.pages.get() == Pages::Sqalloc && counts_pages();
    let counted = (is_first && served.mode.get() == Mode::Ledger)
        .then(|| ledger::status(code, reset, |mark| LEDGER.figures(mark)));
    match (code, counted.flatten()) {
        (SQLITE_STATUS_MEMORY_USED, Some((now, peak))) => {
            Ok(((now - LEDGER.aside()).max(0), (peak - LEDGER.aside()).max(0)))
        }
        (_, Some(status)) => Ok(status),
        (SQLITE_STATUS_PAGECACHE_OVERFLOW, _) if has_our_cache() => {
            let (theirs, ours) = (sqlite.status(code, reset)?, counters::overflow(reset));
            Ok((theirs.0 + ours.0, theirs.1 + ours.1))
        }
        (SQLITE_STATUS_PAGECACHE_SIZE, _) if has_our_cache() => {
            sqlite.status(code, reset).map(|(now, largest)| (now, largest.max(counters::largest_overflow(reset))))
        }
        _ => sqlite.status(code, reset),
    }
}

/// Our part of `sqlite3_release_memory`, which does nothing unless SQLite was built to manage memory.
pub fn release_memory(served: &Served, bytes: c_int) -> c_int {
    let is_ours_to_do = served.is_first() && served.pages.get() == Pages::Sqalloc && served.sqlite.manages_memory;
    let released = if is_ours_to_do { budget::release_at_least(bytes.try_into().unwrap_or(usize::MAX)) } else { 0 };
    released.try_into().unwrap_or(c_int::MAX)
}
