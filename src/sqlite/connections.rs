//! Learns which connection a thread is working for, with no edit to the program.
//!
//! A connection has a recursive mutex, which it holds during every call. Each such mutex gets a row when it is made,
//! even before owners are tracked, so that a limit which is set late finds the connections that are open. An automatic
//! extension shows which mutexes really are connections', and their paths, and that there are connections with no
//! mutex.

use super::instance::{Counting, Instance};
use super::{census, mutexes, page_cache};
use crate::account::ledger::Domain;
use crate::account::owners::row::{Row, RowKind};
use crate::account::owners::sums::{self, Sum};
use crate::account::owners::{current, index, name, statements, table};
use crate::account::thread_state::{Priority, ThreadState, this_thread};
use crate::alloc::control::{self, BackendKind};
use crate::alloc::hooks::{self, Event, HOOKS};
use crate::alloc::{self, threads};
use crate::ffi::SQLITE_OK;
use crate::heap::block::Block;
use crate::settings;
use core::ffi::{CStr, c_int, c_void};
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

/// For a copy that has just started.
pub fn start(instance: &Instance) {
    HOOKS.running_statement.set(Some(census::running_statement));
    if !instance.has_mutexes() {
        current::let_threads_own();
    }
    if !page_cache::intercepts_create(instance) {
        sums::note_uncounted_connection();
    }
    instance.has_extension.store(false, Relaxed);
}

/// Where SQLite counts, our entry in its list would show in its figures, which a mere report must not change.
fn can_confirm(instance: &Instance) -> bool {
    let functions = &instance.sqlite.functions;
    let is_worth_it = instance.has_memstatus_off() || settings::get().names_connections();
    page_cache::intercepts_create(instance)
        && functions.auto_extension.is_some()
        && functions.db_mutex.is_some()
        && is_worth_it
}

/// A connection makes its first cache before it runs the automatic extensions, and SQLite is then initialized,
/// which adding one needs. It is added again for each connection with a mutex, since a program may reset them.
pub fn creating_cache(instance: &Instance) {
    confirm_new_mutex(instance);
    if !table::is_tracking() || !can_confirm(instance) || !instance.is_running() {
        if sums::open_connections() == Some(0) {
            // This cache is then of one that has no mutex.
            sums::note_uncounted_connection();
        }
        return;
    }
    let is_due = match current::connection() {
        Some(row) => !row.is_confirmed.load(Relaxed),
        None => !instance.has_extension.load(Relaxed),
    };
    if let Some(register) = instance.sqlite.functions.auto_extension.filter(|_| is_due) {
        let priority = if instance.has_memstatus_off() { Priority::Library } else { Priority::Optional };
        // SAFETY: the function has the type of an extension's entry point, and this library is never unloaded.
        let result = alloc::with_priority(priority, || unsafe { register(instance.callbacks.opened as _) });
        instance.has_extension.store(result == SQLITE_OK, Relaxed);
    }
}

/// Without the extension, a new mutex is taken for a connection's if a cache comes next.
#[inline(always)]
fn confirm_new_mutex(instance: &Instance) {
    if let Some(row) = index::find(instance.domain, this_thread().new_mutex.take()) {
        confirm(row);
    }
}

/// The thread is opening a database whose cache other connections may share, and may have made already.
pub fn sharing_cache(instance: &Instance) {
    confirm_new_mutex(instance);
    current::connections().for_each(|row| row.may_share_cache.store(true, Relaxed));
}

/// For a recursive mutex that has just been made, and may be a new connection's.
pub fn mutex_made(instance: &Instance, mutex: *mut c_void) {
    if !instance.is_running() || !instance.has_mutexes() {
        return;
    }
    let is_tracked = table::is_tracking();
    if is_tracked {
        mutexes::track_connections(instance);
    } else {
        table::note_untracked_connection();
    }
    if let Some(row) = index::find(instance.domain, mutex) {
        // The program's mutex methods give one to several connections, and we could not tell which is closed.
        row.db.store(ptr::null_mut(), Relaxed);
        row.sharers.fetch_add(1, Relaxed);
        return;
    }
    // That backend promises to make no system call, and rows need some.
    if !is_tracked && control::kind() == BackendKind::Fixed {
        return;
    }
    let Some(row) = table::open(RowKind::Connection, 0, &name::Text::EMPTY) else { return };
    row.domain.set(instance.domain);
    row.mutex.store(mutex, Relaxed);
    if !index::add(row) {
        close(row);
    } else if !is_tracked && page_cache::intercepts_create(instance) {
        this_thread().new_mutex.set(mutex);
    } else if !can_confirm(instance) {
        confirm(row);
    }
}

#[inline(always)]
fn held_row_of(instance: &Instance, mutex: *mut c_void) -> Option<&'static Row> {
    current::connections().find(|row| row.has_mutex(instance.domain, mutex))
}

/// The thread has just taken that mutex.
#[inline(always)]
pub fn entered(instance: &Instance, mutex: *mut c_void) {
    let Some(row) = index::find(instance.domain, mutex) else { return };
    let depth = row.depth.load(Relaxed);
    // The leaving of one that was passed over is not counted.
    row.depth.store(depth.wrapping_add(1), Relaxed);
    if depth == 0 {
        let thread = this_thread();
        thread.fast_account.set(None);
        current::enter_connection(thread, row);
    }
}

fn confirm(row: &Row) {
    if !row.is_confirmed.swap(true, Relaxed) {
        row.is_counted.store(true, Relaxed);
        sums::add(Sum::OpenConnections, 1);
    }
    row.meter.invalidate();
}

/// Returns whether the row was among the open connections.
fn stop_counting(row: &Row) -> bool {
    let was_counted = row.is_counted.swap(false, Relaxed);
    sums::add(Sum::OpenConnections, -i64::from(was_counted));
    was_counted
}

/// Does what [`leaving`] would, if that takes no call. Otherwise it returns false, and `leaving` has to follow.
#[inline(always)]
pub fn try_leaving(thread: &ThreadState, instance: &Instance, mutex: *mut c_void) -> bool {
    let Some(row) = thread.connection.get() else { return !current::is_in_unknown_connection(thread) };
    if !row.has_mutex(instance.domain, mutex) {
        return false;
    }
    let depth = row.depth.load(Relaxed) - 1;
    if depth == 0 {
        // SAFETY: the thread holds the mutex. The trigger of a row that is not confirmed always fires.
        if !current::is_alone(thread, row) || unsafe { row.trigger() }.fires(row.unpaged()) {
            return false;
        }
        current::leave_only_connection(thread);
    }
    row.depth.store(depth, Relaxed);
    true
}

/// The thread is about to let go of that mutex.
#[inline(always)]
pub fn leaving(instance: &Instance, mutex: *mut c_void) {
    let Some(row) = held_row_of(instance, mutex) else {
        if current::is_in_unknown_connection(this_thread()) {
            leaving_untracked(instance, mutex);
        }
        return;
    };
    let depth = row.depth.load(Relaxed) - 1;
    if depth > 0 {
        return row.depth.store(depth, Relaxed);
    }
    let (is_confirmed, level) = (row.is_confirmed.load(Relaxed), current::level_of(row));
    // SAFETY: the thread holds the mutex, once, and the row is of this copy.
    unsafe {
        if is_confirmed && row.trigger().fires(level) {
            census::count_if_due(&instance.sqlite.functions, row, row.trigger(), level);
        }
    }
    row.depth.store(0, Relaxed);
    current::leave_connection(row);
    if !is_confirmed {
        // A connection is opened while its mutex is first held, so this one has some other use.
        end(row);
    }
}

/// The thread may have taken that mutex before tracking started.
#[cold]
fn leaving_untracked(instance: &Instance, mutex: *mut c_void) {
    if index::find(instance.domain, mutex).is_some_and(|row| row.is_confirmed.load(Relaxed)) {
        current::set_in_unknown_connection(false);
    }
}

/// That mutex is about to be freed.
pub fn freeing(instance: &Instance, mutex: *mut c_void) {
    let Some(row) = index::find(instance.domain, mutex) else { return };
    row.db.store(ptr::null_mut(), Relaxed);
    if row.sharers.try_update(Relaxed, Relaxed, |sharers| sharers.checked_sub(1)).is_err() {
        end(row);
    }
}

#[inline(never)]
fn end(row: &Row) {
    index::remove(row);
    close(row);
}

fn close(row: &Row) {
    row.mutex.store(ptr::null_mut(), Relaxed);
    row.domain.set(Domain::STANDALONE);
    // SAFETY: the thread holds the mutex, or has just made it, or is freeing it.
    let schedule = &unsafe { row.trigger() }.schedule;
    schedule.set(schedule.get().successor(row.census.end()));
    statements::clear(row);
    let was_counted = stop_counting(row);
    current::close(row);
    if was_counted {
        hooks::notify(Event::Changed);
    }
}

/// Our automatic extension.
///
/// # Safety
/// `db` is a connection of that copy, which this thread is opening.
pub unsafe fn opened(instance: &Instance, db: *mut c_void, _: *mut c_void, _: *const c_void) -> c_int {
    let functions = &instance.sqlite.functions;
    // SAFETY: the caller's promise. A file name is null or a C string.
    let (mutex, path) = unsafe {
        let path = functions.db_filename.map(|filename| filename(db, c"main".as_ptr())).filter(|path| !path.is_null());
        (functions.db_mutex.map_or(ptr::null_mut(), |mutex_of| mutex_of(db)), path.map(|path| CStr::from_ptr(path)))
    };
    let path = name::Text::from_end(path.filter(|path| !path.is_empty()).unwrap_or(c":memory:").to_bytes());
    let row = index::find(instance.domain, mutex);
    if let Some(row) = row {
        row.db.store(if row.sharers.load(Relaxed) == 0 { db } else { ptr::null_mut() }, Relaxed);
        table::rename(row, &path);
        confirm(row);
        if held_row_of(instance, mutex).is_none() {
            // It was passed over, or tracking has only just started.
            mutexes::track_connections(instance);
            row.may_share_cache.store(true, Relaxed);
            row.depth.store(1, Relaxed);
            current::enter_connection(this_thread(), row);
        }
        current::choose_meter();
    } else if !table::has_overflowed() {
        current::let_threads_own();
        threads::leave_fast_paths();
        threads::make_own_row();
        if let Some(row) = current::own_row() {
            table::add_database(row, &path);
        }
    }
    if instance.counting.get() != Counting::Wrapped
        // SAFETY: SQLite allocated the handle, so it is a block of ours unless the program has wrapped the allocator.
        && let Some(handle) = unsafe { Block::from_raw(db) }
    {
        // SAFETY: the caller's promise.
        unsafe { alloc::count_as_connection(handle) };
        if let Some(row) = row {
            stop_counting(row);
        }
    } else if row.is_none_or(|row| row.sharers.load(Relaxed) > 0) {
        sums::note_uncounted_connection();
    }
    hooks::notify(Event::Changed);
    SQLITE_OK
}
