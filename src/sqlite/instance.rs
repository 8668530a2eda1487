//! One copy of SQLite that we know of, with all its state.

use super::callbacks::{self, Callbacks};
use super::malloc_mutex::MallocMutex;
use super::page_cache::{CacheHooks, CacheKind, CacheObstacle};
use super::phase::{Decided, History, MutexFn, Phase, Route, Starting};
use super::probe::{LimitVariables, Options, StatusTable};
use super::status::Mirror;
use super::symbols::{MARKER, Sqlite};
use crate::account::ledger::Domain;
use crate::os::cell::{EnumCell, FnCell};
use crate::os::loader::{self, Module};

use crate::text::Text;
use core::cell::Cell;

use core::ops::Range;
use core::sync::atomic::Ordering::Acquire;
use core::sync::atomic::{AtomicBool, AtomicUsize};

/// Whether it allocates from us, or will when it starts; and if not, why.
#[derive(Clone, Copy, PartialEq)]
pub enum Attachment {
    NotInstalled,
    Attached,
    TooLate,
    OwnAllocator,
    /// The loader bound its own calls to another copy.
    Shadowed,
}

/// Who counts, and if not the ledger, why.
#[derive(Clone, Copy, PartialEq)]
pub enum Counting {
    /// It has not initialized our methods since they were last changed.
    Undecided,
    Ledger,
    /// The program turned MEMSTATUS off.
    Off,
    /// SQLite's own accounting was asked for.
    Asked,
    /// The program wrapped our methods, and SQLite's mutex serializes the wrapper.
    Wrapped,
    /// It has no mutex to wrap, so we would detect none of its calls.
    NoMutexes,
    /// With SQLITE_CONFIG_SMALL_MALLOC the sorter goes by SQLite's own count.
    SmallMalloc,
    /// Its status table was not found, so its functions could not return our figures.
    NoStatusTable,
}

/// The last 256 bytes of a module's path, which outlast the module. It is empty for the program itself.
pub type ModulePath = Text<257>;

pub fn path_of(module: Option<Module>) -> ModulePath {
    Text::from_end(module.map_or(b"", Module::path))
}

pub struct Instance {
    // Fixed at registration.
    pub domain: Domain,
    pub sqlite: Sqlite,
    pub callbacks: Callbacks,
    pub version: Text<17>,
    pub module: Option<Module>,
    pub path: ModulePath,
    /// Where the module was, which can be asked when it is gone.
    addresses: Range<usize>,

    // The summary, which any thread and the exit report read. It outlasts a shutdown, as SQLite's statistics do.
    phase: EnumCell<Phase>,
    pub attachment: EnumCell<Attachment>,
    pub counting: EnumCell<Counting>,
    pub cache_kind: EnumCell<CacheKind>,
    pub cache_obstacle: EnumCell<Option<CacheObstacle>>,
    /// Whether the operator's limits are in force on it, although it does not allocate from us.
    pub is_capped: AtomicBool,
    /// Whether other threads may call it at any time, since it cannot be unloaded.
    pub is_permanent: AtomicBool,

    // Written only while it is being loaded, configured, initialized or shut down.
    pub route: Route,
    pub options: Cell<Options>,
    pub starting: Cell<Starting>,
    pub decided: Cell<Decided>,
    pub history: Cell<History>,
    /// Each is `None` until it is [probed](super::probe), and then holds for as long as the copy is loaded.
    pub status_table: Cell<Option<StatusTable>>,
    pub limit_variables: Cell<Option<LimitVariables>>,
    pub cache: CacheHooks,

    // Changed by any thread while it runs.
    /// What our mutex wrappers go on to: its own two methods, or once a connection is tracked, the callbacks for that.
    pub enter: FnCell<MutexFn>,
    pub leave: FnCell<MutexFn>,
    pub malloc_mutex: MallocMutex,
    pub mirror: Mirror,
    /// Whether we have added our automatic extension since it started.
    pub has_extension: AtomicBool,
    /// The largest request that may bypass its functions; 0 unless it is running and direct.
    pub largest_direct: AtomicUsize,
}

// SAFETY: SQLite lets no loading, configuring, initializing or shutting down overlap another call, or holds its own
// mutex round them. The cells of `mirror` are guarded by the mutexes that it names.
unsafe impl Sync for Instance {}

impl Instance {
    pub fn new(domain: Domain, sqlite: Sqlite, module: Option<Module>) -> Self {
        debug_assert!(domain != Domain::STANDALONE);
        Self {
            domain,
            sqlite,
            callbacks: callbacks::of(domain),
            version: Text::from_end(sqlite.version()),
            module,
            path: path_of(module),
            addresses: module.map_or(0..0, Module::range),
            phase: EnumCell::new(Phase::Idle),
            attachment: EnumCell::new(Attachment::NotInstalled),
            counting: EnumCell::new(Counting::Undecided),
            cache_kind: EnumCell::new(CacheKind::Sqlite),
            cache_obstacle: EnumCell::new(None),
            is_capped: AtomicBool::new(false),
            is_permanent: AtomicBool::new(false),
            route: Route::default(),
            options: Cell::new(Options::new(sqlite.counts_by_default.unwrap_or(true))),
            starting: Cell::default(),
            decided: Cell::default(),
            history: Cell::default(),
            status_table: Cell::new(None),
            limit_variables: Cell::new(None),
            cache: CacheHooks::new(domain),
            enter: FnCell::new(Starting::default().enter),
            leave: FnCell::new(Starting::default().leave),
            malloc_mutex: MallocMutex::default(),
            mirror: Mirror::default(),
            has_extension: AtomicBool::new(false),
            largest_direct: AtomicUsize::new(0),
        }
    }

    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    pub fn set_phase(&self, next: Phase) {
        // Two threads that configure it at once may make the same step.
        debug_assert!(matches!(self.phase(), now if now == next || now.may_lead_to(next)), "to {next:?}");
        self.phase.set(next);
    }

    pub fn is_running(&self) -> bool {
        matches!(self.phase(), Phase::Running { .. })
    }

    pub fn is_running_as(&self, counting: Counting) -> bool {
        self.is_running() && self.counting.get() == counting
    }

    /// Whether SQLite's own accounting is off, with our methods in its slot.
    pub fn has_memstatus_off(&self) -> bool {
        matches!(self.counting.get(), Counting::Ledger | Counting::Off)
    }

    pub fn has_mutexes(&self) -> bool {
        !self.starting.get().memory.is_null()
    }

    /// Whether the program's calls to `sqlite3_config` are followed. Under an install call alone, its argument decides.
    pub fn intercepts_config(&self) -> bool {
        let route = &self.route;
        route.embedding.get().is_some() || route.has_wrappers.get() && route.default_malloc.get().is_some()
    }

    /// Whether its module is still there. A copy that may be unloaded is called only after this.
    pub fn is_loaded(&self) -> bool {
        let is_same = |module: Module| {
            module.path().ends_with(&self.path)
                && module.range() == self.addresses
                && module.symbol(MARKER).is_none_or(|id| id == self.sqlite.id())
        };
        self.phase() != Phase::Unloaded
            && (self.is_permanent.load(Acquire) || loader::module_at(self.sqlite.id()).is_some_and(is_same))
    }
}
