//! One copy of SQLite that we know of, with all its state.

use super::callbacks::{self, Callbacks};
use super::mutexes::Mutexes;
use super::page_cache::{CacheHooks, CacheKind, CacheObstacle};
use super::probe::{Options, Probed};
use super::status::Mirror;
use super::symbols::{MARKER, Sqlite};
use crate::account::ledger::Domain;
use crate::os::cell::EnumCell;
use crate::os::loader::{self, Module};
use crate::settings::Accounting;
use crate::text::Text;
use core::cell::Cell;
use core::ffi::{c_int, c_void};
use core::ops::Range;
use core::sync::atomic::Ordering::Acquire;
use core::sync::atomic::{AtomicBool, AtomicUsize};

/// Where it is in its [life cycle](super::lifecycle).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// It is shut down, or runs on an allocator that did not call our `xInit`.
    Idle,
    /// We are calling its `sqlite3_config`, which may come back to us.
    Configuring,
    /// Our `xInit` has run.
    Starting,
    /// We have decided who counts, and wrapped its mutexes.
    Decided,
    /// Its page cache did not start, and is no longer hooked. The program may give it another, and try again.
    CacheFailed,
    /// It `is_direct` while nothing counts or wraps between its functions and our allocator.
    Running {
        is_direct: bool,
    },
    Unloaded,
}

impl Phase {
    /// Whether it is in the middle of `sqlite3_initialize`, or has failed there.
    pub fn is_initializing(self) -> bool {
        matches!(self, Self::Starting | Self::Decided | Self::CacheFailed)
    }

    fn may_lead_to(self, next: Self) -> bool {
        match next {
            Self::Idle => self == Self::Configuring,
            Self::Configuring => self != Self::Unloaded,
            Self::Starting => self == Self::Idle,
            Self::Decided => matches!(self, Self::Starting | Self::CacheFailed),
            Self::CacheFailed | Self::Running { is_direct: true } => self == Self::Decided,
            Self::Running { is_direct: false } => matches!(self, Self::Decided | Self::Running { .. }),
            Self::Unloaded => true,
        }
    }
}

/// Whether it allocates from us, or will when it starts; and if not, why.
#[derive(Clone, Copy, PartialEq)]
pub enum Attachment {
    NotInstalled,
    Attached,
    TooLate,
    OwnAllocator,
    /// The loader bound its own calls to another copy.
    #[cfg_attr(not(feature = "interpose"), allow(dead_code))]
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

/// Which `sqalloc_sqlite3.c` it was compiled from.
#[derive(Clone, Copy, PartialEq)]
pub enum Embedding {
    /// It does not notify us of `sqlite3_release_memory`, or of a `sqlite3_config` call that is about to be made.
    FirstRelease,
    Current,
}

/// How we came to it. More than one way may apply.
#[derive(Default)]
pub struct Route {
    pub embedding: Cell<Option<Embedding>>,
    /// What an install call asked for.
    pub installed_as: Cell<Option<Accounting>>,
    /// Its default `xMalloc`, where we take the default's place.
    pub default_malloc: Cell<Option<unsafe extern "C" fn(c_int) -> *mut c_void>>,
    /// Whether other modules' calls to it were bound to our wrappers.
    pub has_wrappers: Cell<bool>,
    /// Whether its module's `_init` has called us. A second call is a new load.
    #[cfg(feature = "interpose")]
    pub was_announced: AtomicBool,
    #[cfg(feature = "interpose")]
    pub originals: Cell<Option<super::interpose::shortcuts::Originals>>,
}

/// What one run leaves for the next.
#[derive(Default)]
pub struct History {
    /// Whether it has ever finished starting.
    pub has_run: Cell<bool>,
    pub may_have_old_blocks: Cell<bool>,
    /// How many limits the program had asked of sqalloc when it was last shut down.
    pub asks_at_shutdown: Cell<u32>,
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
    pub probed: Probed,
    pub history: History,

    // What our callbacks work with. Each start renews these, but no shutdown drops them: `xMutexEnd` comes after it, a
    // connection may outlive it, and a program's wrapper may keep our functions.
    pub mutexes: Mutexes,
    pub cache: CacheHooks,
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
            probed: Probed::default(),
            history: History::default(),
            mutexes: Mutexes::new(),
            cache: CacheHooks::new(domain),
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
    pub fn is_uncounted(&self) -> bool {
        matches!(self.counting.get(), Counting::Ledger | Counting::Off)
    }

    pub fn has_mutexes(&self) -> bool {
        !self.mutexes.handles.memory.get().is_null()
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

#[cfg(test)]
mod tests {
    use super::Phase::{self, *};
    use crate::os::cell::EnumCell;

    const DIRECT: Phase = Running { is_direct: true };
    const INDIRECT: Phase = Running { is_direct: false };

    #[test]
    fn a_life_with_a_failed_start_and_a_late_wrapper_is_legal() {
        let life =
            [Configuring, Idle, Starting, Decided, CacheFailed, Decided, DIRECT, INDIRECT, Configuring, Unloaded];
        let phase = EnumCell::new(Idle);
        for next in life {
            assert!(phase.get().may_lead_to(next), "{next:?}");
            phase.set(next);
            assert_eq!(phase.get(), next);
        }
    }

    #[test]
    fn no_step_may_be_skipped_or_taken_back() {
        let steps = [(Idle, Decided), (Starting, DIRECT), (CacheFailed, INDIRECT), (INDIRECT, DIRECT), (DIRECT, Idle)];
        for (from, to) in steps.into_iter().chain([(DIRECT, Starting), (Unloaded, Configuring)]) {
            assert!(!from.may_lead_to(to), "{from:?} to {to:?}");
        }
    }
}
