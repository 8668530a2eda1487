//! Learns which connection a thread is working for, with no edit to the program.
//!
//! A connection has a recursive mutex, which it holds during every call. SQLite allocates that from us, so we make
//! the mutex the first block of a new owner: its prefix then leads to the owner's row. An automatic extension tells
//! us which mutexes really are connections', and their paths, and that there are connections with no mutex.

use super::served::{Mode, Phase, Served};
use crate::allocator::relief::{self, Urgency};
use crate::allocator::threads;
use crate::backends::block::Block;
use crate::backends::heap::Class;
use crate::ffi::{SQLITE_NOMEM, SQLITE_OK};
use crate::owners::name;
use crate::owners::row::{Kind, Row};
use crate::owners::trace::{self, Inspector, Refusal, Running};
use crate::owners::{current, table};
use crate::settings;
use core::ffi::{CStr, c_char, c_int, c_void};
use core::sync::atomic::Ordering::Relaxed;
use core::{iter, ptr};

/// A program's own mutex methods may hand out small numbers, which have no prefix to read.
const LOWEST_ADDRESS: usize = 1 << 16;

/// For a copy that has just started.
pub fn start(served: &'static Served) {
    static INSPECTOR: Inspector = Inspector { running_statement, log };
    trace::set_inspector(&INSPECTOR);
    if !served.has_mutexes() {
        current::let_threads_own();
    }
    served.setup.has_extension.store(false, Relaxed);
}

/// Where SQLite counts, our entry in its list would show in its figures, which a mere report must not change.
fn can_confirm(served: &Served) -> bool {
    let extras = served.sqlite.extras;
    let is_worth_it = served.is_uncounted() || table::connection_limit() > 0 || settings::get().has_stats_file;
    served.setup.hears_of_caches.get() && extras.auto_extension.is_some() && extras.db_mutex.is_some() && is_worth_it
}

/// A connection makes its first cache before it runs the automatic extensions, and SQLite is then initialized,
/// which adding one needs. It is added again for each connection with a mutex, since a program may reset them.
pub fn creating_cache(served: &Served) {
    if !table::is_tracking() || !can_confirm(served) || served.phase.get() != Phase::Running {
        return;
    }
    let is_due = match current::connection() {
        Some(row) => !row.is_confirmed.load(Relaxed),
        None => !served.setup.has_extension.load(Relaxed),
    };
    if let Some(register) = served.sqlite.extras.auto_extension.filter(|_| is_due) {
        let urgency = if served.is_first() { Urgency::Library } else { Urgency::Optional };
        // SAFETY: the function has the type of an extension's entry point, and this library is never unloaded.
        let result = relief::with_urgency(urgency, || unsafe { register(served.callbacks.opened as _) });
        served.setup.has_extension.store(result == SQLITE_OK, Relaxed);
    }
}

/// Has `allocate` make a recursive mutex, which may be a new connection's.
pub fn allocate_mutex(served: &'static Served, allocate: impl FnOnce() -> *mut c_void) -> *mut c_void {
    let mutexes = &served.setup.mutexes;
    let may_be_a_connections = served.phase.get() == Phase::Running && served.has_mutexes();
    let is_tracked = may_be_a_connections && table::is_tracking();
    if may_be_a_connections && !is_tracked {
        table::note_untracked_connection();
    }
    let row = if is_tracked { table::open(Kind::Connection, 0, &name::EMPTY) } else { None };
    let Some(row) = row else { return allocate() };
    threads::leave_fast_paths();
    let mutex = current::paying_on(&row.meter, allocate);
    if row.in_use() == 0 || mutexes.memory.get().addr() < LOWEST_ADDRESS || owner_of(mutex) != Some(row.id()) {
        table::close(row);
        return mutex;
    }
    row.copy.store(ptr::from_ref(served).cast_mut().cast(), Relaxed);
    row.mutex.store(mutex, Relaxed);
    if !can_confirm(served) {
        table::rename(row, &name::formatted(format_args!("connection {}", row.id())));
        confirm(row);
    }
    // No other thread can have this mutex yet, so each that gets it finds these.
    mutexes.enter.set(served.callbacks.tracked_enter);
    mutexes.leave.set(served.callbacks.tracked_leave);
    mutex
}

/// The owner that the bytes before a mutex name, if they are a prefix.
#[inline(always)]
fn owner_of(mutex: *mut c_void) -> Option<u16> {
    if mutex.addr() < LOWEST_ADDRESS {
        return None;
    }
    // SAFETY: it is only read, and a mutex is a variable or a block of some heap, with readable bytes before it.
    let block = unsafe { Block::from_raw(mutex) }?;
    Class::owned(block).map(|(_, owner)| owner).or_else(|| block.sealed_owner())
}

#[inline(always)]
fn row_of(mutex: *mut c_void) -> Option<&'static Row> {
    if mutex.addr() < LOWEST_ADDRESS {
        return None;
    }
    // SAFETY: as in `owner_of`.
    let row = table::row(unsafe { Block::from_raw(mutex) }?.claimed_owner())?;
    (row.mutex.load(Relaxed) == mutex).then_some(row)
}

/// The thread has just taken that mutex.
#[inline(always)]
pub fn entered(mutex: *mut c_void) {
    let Some(row) = row_of(mutex) else { return };
    let depth = row.depth.load(Relaxed);
    row.depth.store(depth + 1, Relaxed);
    if depth == 0 {
        current::enter_connection(row);
        threads::leave_fast_paths();
    }
}

fn confirm(row: &Row) {
    row.is_confirmed.store(true, Relaxed);
    row.meter.make_it_look();
}

/// The thread is about to let go of that mutex.
#[inline(always)]
pub fn leaving(mutex: *mut c_void) {
    let Some(row) = current::connections().find(|row| row.mutex.load(Relaxed) == mutex) else { return };
    let depth = row.depth.load(Relaxed) - 1;
    row.depth.store(depth, Relaxed);
    if depth == 0 {
        current::leave_connection(row);
        if !row.is_confirmed.load(Relaxed) {
            // A connection is opened while its mutex is first held, so this one has some other use.
            end(row);
        }
    }
}

/// That mutex is about to be freed.
pub fn freeing(mutex: *mut c_void) {
    if table::is_tracking()
        && let Some(row) = row_of(mutex)
    {
        end(row);
    }
}

#[inline(never)]
fn end(row: &Row) {
    row.mutex.store(ptr::null_mut(), Relaxed);
    row.db.store(ptr::null_mut(), Relaxed);
    table::close(row);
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
    let path = name::from_end(path.filter(|path| !path.is_empty()).unwrap_or(c":memory:").to_bytes());
    if let Some(row) = current::connections().find(|row| row.mutex.load(Relaxed) == mutex) {
        row.db.store(db, Relaxed);
        table::rename(row, &path);
        confirm(row);
    } else if !table::has_overflowed() {
        current::let_threads_own();
        threads::leave_fast_paths();
        threads::make_own_row();
        if let Some(row) = current::own_row() {
            table::add_database(row, &path);
        }
    }
    SQLITE_OK
}

fn copy_of(row: &Row) -> Option<&'static Served> {
    // SAFETY: null, or a `&'static` that `allocate_mutex` stored.
    unsafe { row.copy.load(Relaxed).cast::<Served>().as_ref() }
}

/// The thread holds the connection's mutex. These functions allocate nothing, and SQLite's list of statements is whole
/// whenever it allocates.
fn running_statement(row: &Row) -> Option<Running> {
    let (extras, db) = (copy_of(row)?.sqlite.extras, row.db.load(Relaxed));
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
            .map_or(name::EMPTY, |text| name::from_start(CStr::from_ptr(text).to_bytes()))
    };
    Some(Running { text, is_in_its_first_step: in_first_step.is_some() })
}

/// SQLite's own allocator logs its failures from the same place. One that counts holds its global lock here, and a
/// logger that waits for an interpreter's lock could then deadlock.
fn log(refusal: &Refusal) {
    let served = current::connection().and_then(copy_of).or_else(super::served::first);
    let served = served.filter(|served| served.mode.get() == Mode::Ledger && served.phase.get() == Phase::Running);
    // Without a connection, a call from another copy or from no SQLite at all can't be ruled out.
    let is_callable = |served: &&Served| current::connection().is_some() || served.is_permanent.load(Relaxed);
    if let Some(log) = served.filter(is_callable).and_then(|served| served.sqlite.extras.log) {
        let line = name::formatted(format_args!("sqalloc {refusal}"));
        // SAFETY: the format takes one C string, and a text ends in a NUL.
        unsafe { log(SQLITE_NOMEM, c"%s".as_ptr(), line.as_ptr()) };
    }
}
