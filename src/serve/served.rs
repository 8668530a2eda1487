//! One copy of SQLite that we know of, with all its state.

use super::choices::Choices;
use super::sqlite::Sqlite;
use crate::ffi::{MutexMethods, PageCacheMethods, sqlite3_mem_methods};
use crate::os::cell::EnumCell;
use crate::os::loader;
use crate::pagecache::wrapped::Inner;
use core::cell::{Cell, UnsafeCell};
use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::Acquire, Ordering::Release};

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
    /// We would miss the limit PRAGMAs, having no mutex to watch.
    NoMutexes,
    /// With SQLITE_CONFIG_SMALL_MALLOC the sorter heeds SQLite's own count.
    SmallMalloc,
    /// Its callers would read its own counters, not ours.
    Bypassed,
    /// Another copy has the ledger.
    Second,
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
    /// Its page cache did not start. The program may give it another, and try again.
    Stalled,
    Running,
    Unloaded,
}

/// Which page cache it has.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Pages {
    Sqlite,
    Sqalloc,
    Program,
}

/// Which of its calls we get to hear.
#[derive(Clone, Copy, Default)]
pub struct Reach {
    pub status: bool,
    pub release_memory: bool,
    /// The PRAGMAs' too.
    pub limits: bool,
}

/// Functions that know which copy they are for, since SQLite passes them nothing that would tell.
#[derive(Clone, Copy)]
pub struct Callbacks {
    pub init: unsafe extern "C" fn(*mut c_void) -> c_int,
    pub shutdown: unsafe extern "C" fn(*mut c_void),
    pub mutex_alloc: unsafe extern "C" fn(c_int) -> *mut c_void,
    pub mutex_leave: unsafe extern "C" fn(*mut c_void),
    pub cache_init: unsafe extern "C" fn(*mut c_void) -> c_int,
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

/// A copy of some text, or of its end, which outlasts the module.
pub struct Text<const SIZE: usize>([u8; SIZE], usize);

impl<const SIZE: usize> Text<SIZE> {
    fn new(text: &[u8]) -> Self {
        let (mut bytes, len) = ([0; SIZE], text.len().min(SIZE));
        bytes[..len].copy_from_slice(&text[text.len() - len..]);
        Self(bytes, len)
    }

    pub fn get(&self) -> &[u8] {
        &self.0[..self.1]
    }
}

pub struct Served {
    pub index: usize,
    pub sqlite: Sqlite,
    pub callbacks: Callbacks,
    pub version: Text<16>,
    /// Empty for the program itself.
    pub module: Text<256>,
    pub standing: EnumCell<Standing>,
    /// It outlasts a shutdown, as SQLite's statistics do.
    pub mode: EnumCell<Mode>,
    pub phase: EnumCell<Phase>,
    pub pages: EnumCell<Pages>,
    /// Whether the operator's limits are in force on it, although it does not allocate from us.
    pub is_capped: AtomicBool,
    /// Whether other threads may call it at any time, since it cannot be unloaded.
    pub is_permanent: AtomicBool,
    /// The largest request that may pass its functions by; 0 unless it is running and plain.
    pub largest_direct: AtomicUsize,
    pub setup: Setup,
}

/// What changes only while that SQLite is being loaded, configured, initialized or shut down.
pub struct Setup {
    /// Kept since the child of a fork may not be able to ask the loader.
    pub module: Option<loader::Module>,
    pub reach: Cell<Reach>,
    /// What an install call asked for.
    pub installed_as: Cell<Option<Mode>>,
    /// Whether the program itself set MEMSTATUS.
    pub chose_memstatus: Cell<bool>,
    /// Whether it has ever called our `xInit`.
    pub has_started: Cell<bool>,
    pub choices: Cell<Choices>,
    /// The address of its default `xMalloc`, where we stand in for the default.
    pub default_malloc: Cell<usize>,
    /// The tables as they were before we changed them.
    pub mutexes: Cell<MutexMethods>,
    pub page_cache: Cell<Option<PageCacheMethods>>,
    /// Null if it runs without mutexes.
    pub malloc_mutex: Cell<*mut c_void>,
    /// How many of our page caches other copies had left behind when this one chose.
    pub others_caches: Cell<u64>,
    pub wrapped: UnsafeCell<Option<Inner>>,
    /// Whether nothing counts or wraps between its functions and our allocator.
    pub is_plain: Cell<bool>,
    #[cfg(feature = "interpose")]
    pub allocation: Cell<Option<Allocation>>,
    #[cfg(feature = "interpose")]
    pub has_fronts: Cell<bool>,
}

// SAFETY: SQLite lets none of those four overlap another call, or holds its own mutex round them.
unsafe impl Sync for Setup {}

/// The one copy whose figures and limits are the ledger's, and that may have our page cache.
static FIRST: AtomicPtr<Served> = AtomicPtr::new(ptr::null_mut());

pub fn first() -> Option<&'static Served> {
    // SAFETY: null, or a `&'static` that `become_first` stored.
    unsafe { FIRST.load(Acquire).as_ref() }
}

impl Served {
    pub fn new(index: usize, sqlite: Sqlite, callbacks: Callbacks) -> Self {
        let module = loader::module_at(sqlite.id());
        Self {
            index,
            sqlite,
            callbacks,
            version: Text::new(sqlite.version()),
            module: Text::new(module.map_or(b"", |module| module.path())),
            standing: EnumCell::new(Standing::NotInstalled),
            mode: EnumCell::new(Mode::Unused),
            phase: EnumCell::new(Phase::Idle),
            pages: EnumCell::new(Pages::Sqlite),
            is_capped: AtomicBool::new(false),
            is_permanent: AtomicBool::new(false),
            largest_direct: AtomicUsize::new(0),
            setup: Setup {
                module,
                reach: Cell::default(),
                installed_as: Cell::new(None),
                chose_memstatus: Cell::new(false),
                has_started: Cell::new(false),
                choices: Cell::new(Choices::defaults(&sqlite)),
                default_malloc: Cell::new(0),
                mutexes: Cell::default(),
                page_cache: Cell::new(None),
                malloc_mutex: Cell::new(ptr::null_mut()),
                others_caches: Cell::new(0),
                wrapped: UnsafeCell::new(None),
                is_plain: Cell::new(false),
                #[cfg(feature = "interpose")]
                allocation: Cell::new(None),
                #[cfg(feature = "interpose")]
                has_fronts: Cell::new(false),
            },
        }
    }

    pub fn is_first(&self) -> bool {
        ptr::eq(FIRST.load(Acquire), self)
    }

    /// Fails while another copy is first.
    pub fn become_first(&'static self) -> bool {
        FIRST.compare_exchange(ptr::null_mut(), ptr::from_ref(self).cast_mut(), Release, Acquire).is_ok()
    }

    /// Returns whether it was first.
    pub fn step_down(&self) -> bool {
        self.stop_being_plain();
        FIRST.compare_exchange(ptr::from_ref(self).cast_mut(), ptr::null_mut(), Release, Acquire).is_ok()
    }

    pub fn stop_being_plain(&self) {
        self.setup.is_plain.set(false);
        self.largest_direct.store(0, Release);
    }

    /// Whether SQLite's own accounting is off, with our methods in its slot.
    pub fn is_uncounted(&self) -> bool {
        matches!(self.mode.get(), Mode::Ledger | Mode::Off)
    }

    /// Whether its module is still there. A copy that may be unloaded is called only after this.
    pub fn is_loaded(&self) -> bool {
        let is_same = |module: loader::Module| {
            module.path().ends_with(self.module.get()) && module.symbol(super::sqlite::MARKER) == Some(self.sqlite.id())
        };
        self.phase.get() != Phase::Unloaded
            && (self.is_permanent.load(Acquire) || loader::module_at(self.sqlite.id()).is_some_and(is_same))
    }

    /// Our methods, with this copy's `xInit` and `xShutdown`.
    pub fn own(&self, methods: &sqlite3_mem_methods) -> sqlite3_mem_methods {
        sqlite3_mem_methods { xInit: Some(self.callbacks.init), xShutdown: Some(self.callbacks.shutdown), ..*methods }
    }
}
