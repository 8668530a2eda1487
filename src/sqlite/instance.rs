//! One copy of SQLite that we know of, with all its state.

use super::choices::Choices;
use super::counters::Counters;
use super::limit_words::LimitWords;
use super::malloc_mutex::MallocMutex;
use super::symbols::Sqlite;
use crate::account::ledger::{Domain, Limits, Status};
use crate::alloc::{LEDGER, methods};
use crate::ffi::{MutexMethods, PageCacheMethods, sqlite3_mem_methods};
use crate::os::cell::{EnumCell, FnCell};
use crate::os::loader;
use crate::pcache::counters;
use crate::pcache::wrapped::Inner;
use crate::text::Text;
use core::cell::{Cell, UnsafeCell};
use core::ffi::{c_int, c_void};
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};

/// Whether it allocates from us, or will when it starts; and if not, why.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Standing {
    NotInstalled,
    Attached,
    TooLate,
    OwnAllocator,
    /// The loader bound its own calls to another copy.
    Shadowed,
}

/// Who counts, and if not the ledger, why.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Mode {
    /// It has not initialized our methods since they were last changed.
    Unused,
    Ledger,
    /// The program turned MEMSTATUS off.
    Off,
    Asked,
    /// The program wrapped our methods, and SQLite's mutex serializes the wrapper.
    Wrapped,
    /// We would hear none of its calls, having no mutex to watch.
    NoMutexes,
    /// With SQLITE_CONFIG_SMALL_MALLOC the sorter heeds SQLite's own count.
    SmallMalloc,
    /// Its counters were not found, so its functions could not return our figures.
    NoCounters,
}

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Phase {
    Idle,
    /// We are calling its `sqlite3_config`, which may come back to us.
    Attaching,
    /// Our `xInit` has run.
    Starting,
    /// The mode is chosen.
    Settled,
    /// Its page cache did not start, and is no longer hooked. The program may give it another, and try again.
    Stalled,
    Running,
    Unloaded,
}

/// Why it does not have our page cache.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum NotOurs {
    OwnAllocator,
    OwnCache,
    Buffer,
    Counts,
    Unwanted,
    NoFigures,
}

/// Which page cache it has.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Pages {
    Sqlite,
    Sqalloc,
    Program,
}

/// Which `sqalloc_sqlite3.c` it was compiled from.
#[derive(Clone, Copy, PartialEq)]
pub enum Replacement {
    /// It does not tell us of `sqlite3_release_memory`, or of a `sqlite3_config` call that is about to be made.
    FirstRelease,
    Current,
}

pub type MutexFn = unsafe extern "C" fn(*mut c_void);

/// Functions that know which copy they are for, since SQLite passes them nothing that would tell.
#[derive(Clone, Copy)]
pub struct Callbacks {
    pub init: unsafe extern "C" fn(*mut c_void) -> c_int,
    pub shutdown: unsafe extern "C" fn(*mut c_void),
    pub mutex_alloc: unsafe extern "C" fn(c_int) -> *mut c_void,
    pub mutex_end: unsafe extern "C" fn() -> c_int,
    pub mutex_held: unsafe extern "C" fn(*mut c_void) -> c_int,
    pub mutex_not_held: unsafe extern "C" fn(*mut c_void) -> c_int,
    pub mutex_enter: unsafe extern "C" fn(*mut c_void),
    pub mutex_leave: unsafe extern "C" fn(*mut c_void),
    pub mutex_free: MutexFn,
    pub mutex_try: unsafe extern "C" fn(*mut c_void) -> c_int,
    pub tracked_enter: MutexFn,
    pub tracked_leave: MutexFn,
    pub opened: unsafe extern "C" fn(*mut c_void, *mut c_void, *const c_void) -> c_int,
    pub cache_init: unsafe extern "C" fn(*mut c_void) -> c_int,
    pub cache_watch: unsafe extern "C" fn(*mut c_void) -> c_int,
    pub cache_shutdown: unsafe extern "C" fn(*mut c_void),
    pub cache_create: unsafe extern "C" fn(c_int, c_int, c_int) -> *mut c_void,
}

/// Its own `sqlite3_malloc64`, `sqlite3_realloc64` and `sqlite3_free`.
#[cfg(feature = "interpose")]
#[derive(Clone, Copy)]
pub struct Allocation {
    pub malloc: unsafe extern "C" fn(u64) -> *mut c_void,
    pub realloc: unsafe extern "C" fn(*mut c_void, u64) -> *mut c_void,
    pub free: unsafe extern "C" fn(*mut c_void),
}

/// The last 256 bytes of a module's path, which outlast the module. It is empty for the program itself.
pub type ModulePath = Text<257>;

/// Its own mutex methods, and the mutexes that we watch.
pub struct Mutexes {
    pub original: Cell<MutexMethods>,
    /// Its own `xMutexEnter` and `xMutexLeave`.
    pub own_enter: Cell<MutexFn>,
    pub own_leave: Cell<MutexFn>,
    /// What our stand-ins go on to: those two, or once a connection is tracked, the callbacks for that.
    pub enter: FnCell<MutexFn>,
    pub leave: FnCell<MutexFn>,
    /// Null if it runs without mutexes.
    pub memory: Cell<*mut c_void>,
    pub pages: Cell<*mut c_void>,
    pub idle_list: Cell<*mut c_void>,
    /// Of those three, if we watch them being entered; otherwise null.
    pub lowest: Cell<*mut c_void>,
    pub highest: Cell<*mut c_void>,
    /// The malloc mutex, if ours takes its place; otherwise null.
    pub replaced: Cell<*mut c_void>,
}

impl Default for Mutexes {
    fn default() -> Self {
        extern "C" fn nothing(_: *mut c_void) {}
        let [memory, pages, idle_list, lowest, highest, replaced] = Default::default();
        Self {
            original: Cell::default(),
            own_enter: Cell::new(nothing),
            own_leave: Cell::new(nothing),
            enter: FnCell::new(nothing),
            leave: FnCell::new(nothing),
            memory,
            pages,
            idle_list,
            lowest,
            highest,
            replaced,
        }
    }
}

/// What we last stored in its counters, or saw of its limits. Each field is guarded by the mutex that guards those.
#[derive(Default)]
pub struct Shown {
    pub memory: Cell<[Status; 3]>,
    pub limits: Cell<Option<Limits>>,
    /// Our part of SQLITE_STATUS_PAGECACHE_OVERFLOW.
    pub page_bytes: Cell<i64>,
    pub counts_pages: Cell<bool>,
}

pub struct Served {
    pub index: usize,
    domain: Domain,
    pub sqlite: Sqlite,
    pub callbacks: Callbacks,
    pub version: Text<17>,
    pub module: ModulePath,
    pub standing: EnumCell<Standing>,
    /// It outlasts a shutdown, as SQLite's statistics do.
    pub mode: EnumCell<Mode>,
    pub phase: EnumCell<Phase>,
    pub pages: EnumCell<Pages>,
    pub why_not_our_cache: EnumCell<Option<NotOurs>>,
    /// Whether the operator's limits are in force on it, although it does not allocate from us.
    pub is_capped: AtomicBool,
    /// Whether other threads may call it at any time, since it cannot be unloaded.
    pub is_permanent: AtomicBool,
    /// The largest request that may pass its functions by; 0 unless it is running and plain.
    pub largest_direct: AtomicUsize,
    pub malloc_mutex: MallocMutex,
    pub setup: Setup,
}

/// What changes only while that SQLite is being loaded, configured, initialized or shut down.
pub struct Setup {
    pub module: Option<loader::Module>,
    /// Where that was, which can be asked when it is gone.
    addresses: Range<usize>,
    pub replacement: Cell<Option<Replacement>>,
    /// What an install call asked for.
    pub installed_as: Cell<Option<Mode>>,
    /// Whether the program itself set MEMSTATUS.
    pub chose_memstatus: Cell<bool>,
    /// What MEMSTATUS is unless the program sets it, and what it was before we did.
    pub counts_by_default: Cell<bool>,
    pub memstatus_before: Cell<Option<bool>>,
    /// Whether it has ever finished starting.
    pub has_run: Cell<bool>,
    pub may_have_old_blocks: Cell<bool>,
    /// How many limits the program had asked of sqalloc when it was last shut down.
    pub asks_at_shutdown: Cell<u32>,
    pub choices: Cell<Choices>,
    /// The address of its default `xMalloc`, where we stand in for the default.
    pub default_malloc: Cell<usize>,
    pub mutexes: Mutexes,
    /// `None` until they are found.
    pub counters: Cell<Option<Counters>>,
    pub limit_words: Cell<Option<LimitWords>>,
    pub shown: Shown,
    /// The table as it was before we last changed it.
    pub page_cache: Cell<PageCacheMethods>,
    /// The `xInit` that `cache_watch` stands for.
    pub watched_init: Cell<Option<unsafe extern "C" fn(*mut c_void) -> c_int>>,
    /// How many of our page caches an unloaded copy has left behind in its domain.
    pub leaked_caches: usize,
    /// Whether its `xCreate` is ours, and whether we have since added our automatic extension.
    pub hears_of_caches: Cell<bool>,
    pub has_extension: AtomicBool,
    pub wrapped: UnsafeCell<Option<Inner>>,
    /// Whether nothing counts or wraps between its functions and our allocator.
    pub is_plain: Cell<bool>,
    #[cfg(feature = "interpose")]
    pub allocation: Cell<Option<Allocation>>,
    pub has_fronts: Cell<bool>,
}

// SAFETY: SQLite lets none of those four overlap another call, or holds its own mutex round them.
unsafe impl Sync for Setup {}

/// That of the copy at this place in the registry.
#[inline(always)]
pub const fn domain_at(index: usize) -> Domain {
    Domain::new(index + 1)
}

impl Served {
    pub fn new(index: usize, sqlite: Sqlite, callbacks: Callbacks) -> Self {
        let module = loader::module_at(sqlite.id());
        Self {
            index,
            domain: domain_at(index),
            sqlite,
            callbacks,
            version: Text::from_end(sqlite.version()),
            module: Text::from_end(module.map_or(b"", |module| module.path())),
            standing: EnumCell::new(Standing::NotInstalled),
            mode: EnumCell::new(Mode::Unused),
            phase: EnumCell::new(Phase::Idle),
            pages: EnumCell::new(Pages::Sqlite),
            why_not_our_cache: EnumCell::new(None),
            is_capped: AtomicBool::new(false),
            is_permanent: AtomicBool::new(false),
            largest_direct: AtomicUsize::new(0),
            malloc_mutex: MallocMutex::default(),
            setup: Setup {
                module,
                addresses: module.map_or(0..0, |module| module.range()),
                replacement: Cell::new(None),
                installed_as: Cell::new(None),
                chose_memstatus: Cell::new(false),
                counts_by_default: Cell::new(Choices::defaults(&sqlite).memstatus),
                memstatus_before: Cell::new(None),
                has_run: Cell::new(false),
                may_have_old_blocks: Cell::new(false),
                asks_at_shutdown: Cell::new(0),
                choices: Cell::new(Choices::defaults(&sqlite)),
                default_malloc: Cell::new(0),
                mutexes: Mutexes::default(),
                counters: Cell::new(None),
                limit_words: Cell::new(None),
                shown: Shown::default(),
                page_cache: Cell::default(),
                watched_init: Cell::new(None),
                leaked_caches: counters::caches_of(domain_at(index)),
                hears_of_caches: Cell::new(false),
                has_extension: AtomicBool::new(false),
                wrapped: UnsafeCell::new(None),
                is_plain: Cell::new(false),
                #[cfg(feature = "interpose")]
                allocation: Cell::new(None),
                has_fronts: Cell::new(false),
            },
        }
    }

    #[inline(always)]
    pub fn domain(&self) -> Domain {
        self.domain
    }

    /// Whether any request has come through its methods.
    pub fn has_allocated(&self) -> bool {
        LEDGER.figures(Some(self.domain())).was_asked
    }

    /// Whether the program's calls to `sqlite3_config` are followed. Under an install call alone, its argument decides.
    pub fn hears_config(&self) -> bool {
        self.setup.replacement.get().is_some() || self.setup.has_fronts.get() && self.setup.default_malloc.get() != 0
    }

    pub fn is_running_as(&self, mode: Mode) -> bool {
        self.phase.get() == Phase::Running && self.mode.get() == mode
    }

    pub fn stop_being_plain(&self) {
        self.setup.is_plain.set(false);
        self.largest_direct.store(0, Release);
    }

    pub fn has_mutexes(&self) -> bool {
        !self.setup.mutexes.memory.get().is_null()
    }

    /// Whether SQLite's own accounting is off, with our methods in its slot.
    pub fn is_uncounted(&self) -> bool {
        matches!(self.mode.get(), Mode::Ledger | Mode::Off)
    }

    /// Whether its module is still there. A copy that may be unloaded is called only after this.
    pub fn is_loaded(&self) -> bool {
        let is_same = |module: loader::Module| {
            module.path().ends_with(&self.module)
                && module.range() == self.setup.addresses
                && module.symbol(super::symbols::MARKER).is_none_or(|id| id == self.sqlite.id())
        };
        self.phase.get() != Phase::Unloaded
            && (self.is_permanent.load(Acquire) || loader::module_at(self.sqlite.id()).is_some_and(is_same))
    }

    /// Our methods for its domain, with its `xInit` and `xShutdown`.
    pub fn own_methods(&self) -> sqlite3_mem_methods {
        let Callbacks { init, shutdown, .. } = self.callbacks;
        sqlite3_mem_methods { xInit: Some(init), xShutdown: Some(shutdown), ..methods::of(self.domain()) }
    }
}
