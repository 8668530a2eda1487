//! The copies of SQLite that we know of. Reading the list takes no lock.

use super::instance::{Callbacks, Phase, Served};
use super::symbols::Sqlite;
use super::{connections, lifecycle, mutexes, page_cache};
use crate::account::ledger::{DOMAINS, Domain};
use crate::account::owners::table;
use crate::os::cell::ConfigCell;
use crate::os::loader::Module;
use crate::os::lock::{ForkLock, ReentrantLock};
use crate::settings;
use core::ffi::{c_int, c_void};
use core::mem::MaybeUninit;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

pub const MAX_COPIES: usize = DOMAINS - 1;

/// Evaluates `$function::<INDEX>()` for an index that is known only at run time.
macro_rules! for_index {
    ($function:ident, $index:expr) => {
        for_index!($function, $index, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14)
    };
    ($function:ident, $index:expr, $($each:literal)+) => {
        match $index {
            $($each => $function::<$each>(),)+
            _ => $function::<{ $crate::sqlite::registry::MAX_COPIES - 1 }>(),
        }
    };
}

#[cfg(feature = "interpose")]
pub(crate) use for_index;

static COPIES: [ConfigCell<MaybeUninit<Served>>; MAX_COPIES] = [const { ConfigCell::new(MaybeUninit::uninit()) }; _];
static COUNT: AtomicUsize = AtomicUsize::new(0);
static CHANGING: ReentrantLock = ReentrantLock::new();

pub fn fork_lock() -> &'static dyn ForkLock {
    CHANGING.fork_lock()
}

/// Runs `work` while no other thread adds or attaches a copy. SQLite may call back into us from inside.
pub fn exclusively<T>(work: impl FnMut() -> T) -> T {
    CHANGING.with(work)
}

/// # Safety
/// A copy has been registered at that index.
#[inline(always)]
pub unsafe fn at(index: usize) -> &'static Served {
    // SAFETY: the caller's promise.
    unsafe { COPIES[index].get().assume_init_ref() }
}

/// Those that were unloaded too, which only a caller inside [`exclusively`] may look into.
pub fn all() -> impl Iterator<Item = &'static Served> {
    // SAFETY: `register` raises the count after it has written the value.
    (0..COUNT.load(Acquire)).map(|index| unsafe { at(index) })
}

pub fn of_domain(domain: Domain) -> Option<&'static Served> {
    all().find(|served| served.domain() == domain)
}

pub fn find(id: usize) -> Option<&'static Served> {
    all().find(|served| served.phase.get() != Phase::Unloaded && served.sqlite.id() == id)
}

/// The copy that is loaded in that module, exported or not.
pub fn in_module(module: Module) -> Option<&'static Served> {
    all().find(|served| module.range().contains(&served.sqlite.id()) && served.is_loaded())
}

/// Adds a copy, unless it is known. `None` if there is no room.
pub fn register(sqlite: Sqlite) -> Option<&'static Served> {
    settings::get();
    exclusively(|| {
        find(sqlite.id()).or_else(|| {
            let (count, new) =
                (COUNT.load(Acquire), |index: usize| Served::new(index, sqlite, for_index!(callbacks, index)));
            // A module that is loaded again and again keeps one place, and one line of the report.
            let path = new(0).module;
            let unloaded = || all().filter(|served| served.phase.get() == Phase::Unloaded);
            let same = unloaded().find(|served| served.module[..] == *path).map(|served| served.index);
            let index = same.or((count < MAX_COPIES).then_some(count)).or_else(|| Some(unloaded().next()?.index))?;
            // SAFETY: the place is new, or its SQLite is gone and no other thread is inside `exclusively`.
            unsafe { COPIES[index].set(MaybeUninit::new(new(index))) };
            COUNT.store(count.max(index + 1), Release);
            // SAFETY: just registered.
            Some(unsafe { at(index) })
        })
    })
}

/// For a copy whose module is gone, or was loaded anew.
#[cfg(feature = "interpose")]
pub fn forget(served: &Served) {
    exclusively(|| lifecycle::forget(served));
}

/// Has owners tracked from now on, in the connections that are open too.
pub fn start_tracking() {
    if !table::is_tracking() {
        table::start_tracking();
        exclusively(|| all().filter(|served| served.phase.get() == Phase::Running).for_each(connections::track));
    }
}

/// In a forked child.
pub fn forget_other_threads() {
    all().for_each(|served| served.malloc_mutex.forget_other_threads());
}

fn callbacks<const INDEX: usize>() -> Callbacks {
    fn served<const INDEX: usize>() -> &'static Served {
        // SAFETY: SQLite gets these functions only from the copy that is registered at the index.
        unsafe { at(INDEX) }
    }
    extern "C" fn init<const INDEX: usize>(_: *mut c_void) -> c_int {
        lifecycle::init(served::<INDEX>())
    }
    extern "C" fn shutdown<const INDEX: usize>(_: *mut c_void) {
        lifecycle::shutdown(served::<INDEX>());
    }
    unsafe extern "C" fn mutex_alloc<const INDEX: usize>(kind: c_int) -> *mut c_void {
        // SAFETY: SQLite's call, passed on.
        unsafe { lifecycle::allocate_mutex(served::<INDEX>(), kind) }
    }
    unsafe extern "C" fn mutex_end<const INDEX: usize>() -> c_int {
        // SAFETY: SQLite's call, passed on.
        unsafe { lifecycle::end_mutexes(served::<INDEX>()) }
    }
    unsafe extern "C" fn mutex_check<const INDEX: usize, const HELD: bool>(mutex: *mut c_void) -> c_int {
        // SAFETY: SQLite's call, passed on.
        unsafe { mutexes::check(served::<INDEX>(), mutex, HELD) }
    }
    unsafe extern "C" fn mutex_enter<const INDEX: usize>(mutex: *mut c_void) {
        // SAFETY: SQLite's call, passed on.
        unsafe { mutexes::enter(served::<INDEX>(), mutex) }
    }
    unsafe extern "C" fn mutex_leave<const INDEX: usize>(mutex: *mut c_void) {
        // SAFETY: SQLite's call, passed on.
        unsafe { mutexes::leave(served::<INDEX>(), mutex) }
    }
    unsafe extern "C" fn mutex_free<const INDEX: usize>(mutex: *mut c_void) {
        // SAFETY: SQLite's call, passed on.
        unsafe { mutexes::free(served::<INDEX>(), mutex) }
    }
    unsafe extern "C" fn mutex_try<const INDEX: usize>(mutex: *mut c_void) -> c_int {
        // SAFETY: SQLite's call, passed on.
        unsafe { mutexes::try_enter(served::<INDEX>(), mutex) }
    }
    unsafe extern "C" fn tracked_enter<const INDEX: usize>(mutex: *mut c_void) {
        // SAFETY: SQLite's call, passed on.
        unsafe { mutexes::enter_tracked(mutex, served::<INDEX>()) }
    }
    unsafe extern "C" fn tracked_leave<const INDEX: usize>(mutex: *mut c_void) {
        // SAFETY: SQLite's call, passed on.
        unsafe { mutexes::leave_tracked(mutex, served::<INDEX>()) }
    }
    unsafe extern "C" fn opened<const INDEX: usize>(db: *mut c_void, _: *mut c_void, _: *const c_void) -> c_int {
        // SAFETY: SQLite's call, passed on.
        unsafe { connections::opened(served::<INDEX>(), db) }
    }
    unsafe extern "C" fn cache_init<const INDEX: usize>(argument: *mut c_void) -> c_int {
        // SAFETY: SQLite's call, passed on.
        unsafe { lifecycle::init_cache(served::<INDEX>(), argument) }
    }
    unsafe extern "C" fn cache_watch<const INDEX: usize>(argument: *mut c_void) -> c_int {
        // SAFETY: SQLite's call, passed on.
        unsafe { lifecycle::watch_cache(served::<INDEX>(), argument) }
    }
    unsafe extern "C" fn cache_shutdown<const INDEX: usize>(argument: *mut c_void) {
        // SAFETY: SQLite's call, passed on.
        unsafe { lifecycle::shut_cache_down(served::<INDEX>(), argument) }
    }
    unsafe extern "C" fn cache_create<const INDEX: usize>(
        page_size: c_int,
        extra: c_int,
        purgeable: c_int,
    ) -> *mut c_void {
        // SAFETY: SQLite's call, passed on.
        unsafe { page_cache::create(served::<INDEX>(), page_size, extra, purgeable) }
    }
    Callbacks {
        init: init::<INDEX>,
        shutdown: shutdown::<INDEX>,
        mutex_alloc: mutex_alloc::<INDEX>,
        mutex_end: mutex_end::<INDEX>,
        mutex_held: mutex_check::<INDEX, true>,
        mutex_not_held: mutex_check::<INDEX, false>,
        mutex_enter: mutex_enter::<INDEX>,
        mutex_leave: mutex_leave::<INDEX>,
        mutex_free: mutex_free::<INDEX>,
        mutex_try: mutex_try::<INDEX>,
        tracked_enter: tracked_enter::<INDEX>,
        tracked_leave: tracked_leave::<INDEX>,
        opened: opened::<INDEX>,
        cache_init: cache_init::<INDEX>,
        cache_watch: cache_watch::<INDEX>,
        cache_shutdown: cache_shutdown::<INDEX>,
        cache_create: cache_create::<INDEX>,
    }
}
