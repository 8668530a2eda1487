//! Learns which connection a thread is working for, with no edit to the program.
//!
//! A connection has a recursive mutex, which it holds during every call. Each such mutex gets a row when it is made,
//! even before owners are tracked, so that a limit which is set late finds the connections that are open. An automatic
//! extension tells us which mutexes really are connections', and their paths, and that there are connections with no
//! mutex.

use super::instance::{Mode, Phase, Served};
use super::{census, own_call};
use crate::account::ledger::Domain;
use crate::account::owners::row::{Kind, Row};
use crate::account::owners::totals::{self, Total};
use crate::account::owners::{current, index, name, statements, table};
use crate::account::thread_state::{Priority, ThreadState, this_thread};
use crate::alloc::control::{self, Kind as Backend};
use crate::alloc::hooks::{self, Event, HOOKS, Running};
use crate::alloc::{self, threads};
use crate::ffi::SQLITE_OK;
use crate::heap::block::Block;
use crate::settings;
use core::ffi::{CStr, c_char, c_int, c_void};
use core::sync::atomic::Ordering::Relaxed;
use core::{iter, ptr};

/// For a copy that has just started.
pub fn start(served: &'static Served) {
    HOOKS.running_statement.set(Some(running_statement));
    if !served.has_mutexes() {
        current::let_threads_own();
    }
    if !served.setup.hears_of_caches.get() {
        totals::note_uncounted_connection();
    }
    served.setup.has_extension.store(false, Relaxed);
}

/// Has its mutexes lead to [`entered`] and [`leaving`]. A thread that gets to the first is sure to get to the second.
pub fn track(served: &Served) {
    served.setup.mutexes.leave.set(served.callbacks.tracked_leave);
    served.setup.mutexes.enter.set(served.callbacks.tracked_enter);
}

/// Where SQLite counts, our entry in its list would show in its figures, which a mere report must not change.
fn can_confirm(served: &Served) -> bool {
    let extras = served.sqlite.extras;
    let is_worth_it = served.is_uncounted() || settings::get().names_connections();
    served.setup.hears_of_caches.get() && extras.auto_extension.is_some() && extras.db_mutex.is_some() && is_worth_it
}

/// A connection makes its first cache before it runs the automatic extensions, and SQLite is then initialized,
/// which adding one needs. It is added again for each connection with a mutex, since a program may reset them.
pub fn creating_cache(served: &Served) {
    confirm_new_mutex(served);
    if !table::is_tracking() || !can_confirm(served) || served.phase.get() != Phase::Running {
        if totals::open_connections() == Some(0) {
            // This cache is then of one that has no mutex.
            totals::note_uncounted_connection();
        }
        return;
    }
    let is_due = match current::connection() {
        Some(row) => !row.is_confirmed.load(Relaxed),
        None => !served.setup.has_extension.load(Relaxed),
    };
    if let Some(register) = served.sqlite.extras.auto_extension.filter(|_| is_due) {
        let priority = if served.is_uncounted() { Priority::Library } else { Priority::Optional };
        // SAFETY: the function has the type of an extension's entry point, and this library is never unloaded.
        let result = alloc::with_priority(priority, || unsafe { register(served.callbacks.opened as _) });
        served.setup.has_extension.store(result == SQLITE_OK, Relaxed);
    }
}

/// Without the extension, a new mutex is taken for a connection's if a cache comes next.
#[inline(always)]
fn confirm_new_mutex(served: &Served) {
    if let Some(row) = row_of(served, this_thread().new_mutex.take()) {
        confirm(row);
    }
}

/// The thread is opening a database whose cache other connections may share, and may have made already.
pub fn sharing_cache(served: &Served) {
    confirm_new_mutex(served);
    current::connections().for_each(|row| row.may_share_cache.store(true, Relaxed));
}

/// For a recursive mutex that has just been made, and may be a new connection's.
pub fn mutex_made(served: &'static Served, mutex: *mut c_void) {
    if served.phase.get() != Phase::Running || !served.has_mutexes() {
        return;
    }
    let is_tracked = table::is_tracking();
    if is_tracked {
        track(served);
    } else {
        table::note_untracked_connection();
    }
    if let Some(row) = row_of(served, mutex) {
        // The program's mutex methods give one to several connections, and we could not tell which is closed.
        row.db.store(ptr::null_mut(), Relaxed);
        row.sharers.fetch_add(1, Relaxed);
        return;
    }
    // That backend promises to make no system call, and rows need some.
    if !is_tracked && control::kind() == Backend::Fixed {
        return;
    }
    let Some(row) = table::open(Kind::Connection, 0, &name::Text::EMPTY) else { return };
    row.domain.set(served.domain());
    row.mutex.store(mutex, Relaxed);
    if !index::add(row) {
        close(row);
    } else if !is_tracked && served.setup.hears_of_caches.get() {
        this_thread().new_mutex.set(mutex);
    } else if !can_confirm(served) {
        confirm(row);
    }
}

#[inline(always)]
fn row_of(served: &Served, mutex: *mut c_void) -> Option<&'static Row> {
    index::find(served.domain(), mutex)
}

#[inline(always)]
fn held_row_of(served: &Served, mutex: *mut c_void) -> Option<&'static Row> {
    current::connections().find(|row| row.has_mutex(served.domain(), mutex))
}

/// The thread has just taken that mutex.
#[inline(always)]
pub fn entered(served: &Served, mutex: *mut c_void) {
    let Some(row) = row_of(served, mutex) else { return };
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
        totals::add(Total::OpenConnections, 1);
    }
    row.meter.make_it_look();
}

/// Returns whether the row was among the open connections.
fn stop_counting(row: &Row) -> bool {
    let was_counted = row.is_counted.swap(false, Relaxed);
    totals::add(Total::OpenConnections, -i64::from(was_counted));
    was_counted
}

/// Does what [`leaving`] would, if that takes no call. Otherwise it returns false, and `leaving` has to follow.
#[inline(always)]
pub fn try_leaving(thread: &ThreadState, served: &Served, mutex: *mut c_void) -> bool {
    let Some(row) = thread.connection.get() else { return !current::is_in_unknown_connection(thread) };
    if !row.has_mutex(served.domain(), mutex) {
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
pub fn leaving(served: &Served, mutex: *mut c_void) {
    let Some(row) = held_row_of(served, mutex) else {
        if current::is_in_unknown_connection(this_thread()) {
            leaving_unheard(served, mutex);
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
            census::look(&served.sqlite.extras, row, row.trigger(), level);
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
fn leaving_unheard(served: &Served, mutex: *mut c_void) {
    if row_of(served, mutex).is_some_and(|row| row.is_confirmed.load(Relaxed)) {
        current::set_in_unknown_connection(false);
    }
}

/// That mutex is about to be freed.
pub fn freeing(served: &Served, mutex: *mut c_void) {
    let Some(row) = row_of(served, mutex) else { return };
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
pub unsafe fn opened(served: &Served, db: *mut c_void) -> c_int {
    let extras = served.sqlite.extras;
    // SAFETY: the caller's promise. A file name is null or a C string.
    let (mutex, path) = unsafe {
        let path = extras.db_filename.map(|filename| filename(db, c"main".as_ptr())).filter(|path| !path.is_null());
        (extras.db_mutex.map_or(ptr::null_mut(), |mutex_of| mutex_of(db)), path.map(|path| CStr::from_ptr(path)))
    };
    let path = name::Text::from_end(path.filter(|path| !path.is_empty()).unwrap_or(c":memory:").to_bytes());
    let row = row_of(served, mutex);
    if let Some(row) = row {
        row.db.store(if row.sharers.load(Relaxed) == 0 { db } else { ptr::null_mut() }, Relaxed);
        table::rename(row, &path);
        confirm(row);
        if held_row_of(served, mutex).is_none() {
            // It was passed over, or tracking has only just started.
            track(served);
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
    // SAFETY: SQLite allocated the handle, so it is a block of ours unless the program has wrapped the allocator.
    if let Some(handle) = (served.mode.get() != Mode::Wrapped).then(|| unsafe { Block::from_raw(db) }).flatten() {
        // SAFETY: the caller's promise.
        unsafe { alloc::count_as_connection(handle) };
        row.map(stop_counting);
    } else if row.is_none_or(|row| row.sharers.load(Relaxed) > 0) {
        totals::note_uncounted_connection();
    }
    hooks::notify(Event::Changed);
    SQLITE_OK
}

/// The thread holds the connection's mutex. These functions allocate nothing, and SQLite's list of statements is whole
/// whenever it allocates.
fn running_statement(row: &Row) -> Option<Running> {
    own_call::asking_under(row.mutex.load(Relaxed), || find_running_statement(row))
}

fn find_running_statement(row: &Row) -> Option<Running> {
    let (extras, db) = (super::registry::of_domain(row.domain.get())?.sqlite.extras, row.db.load(Relaxed));
    let (next_stmt, stmt_busy) = (extras.next_stmt.filter(|_| !db.is_null())?, extras.stmt_busy?);
    // SAFETY: see above. The statements are listed newest first.
    let after = |statement: &*mut c_void| Some(unsafe { next_stmt(db, *statement) }).filter(|next| !next.is_null());
    // SAFETY: see above.
    let is_busy = |statement: &*mut c_void| unsafe { stmt_busy(*statement) } != 0;
    // SAFETY: see above.
    let has_no_row = |statement: &*mut c_void| extras.data_count.is_some_and(|count| unsafe { count(*statement) } == 0);
    let mut busy = iter::successors(after(&ptr::null_mut()), after).filter(is_busy);
    let newest = busy.next()?;
    let in_first_step = iter::once(newest).chain(busy).find(has_no_row);
    // SAFETY: see above. A text is null or a C string.
    let text = unsafe {
        let text: Option<*const c_char> = extras.sql.map(|sql| sql(in_first_step.unwrap_or(newest)));
        text.filter(|text| !text.is_null())
            .map_or(name::Text::EMPTY, |text| name::Text::from_start(CStr::from_ptr(text).to_bytes()))
    };
    Some(Running { text, is_in_its_first_step: in_first_step.is_some() })
}
