//! The copies of SQLite that we know of. Reading the list takes no lock.

use super::instance::{self, Instance};
use super::mutexes;
use super::phase::Phase;
use super::symbols::Sqlite;
use crate::account::ledger::{DOMAINS, Domain};
use crate::account::owners::table;
use crate::os::cell::ConfigCell;
use crate::os::loader::{self, Module};
use crate::os::lock::{ForkLock, ReentrantLock};
use crate::settings;
use core::mem::MaybeUninit;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

pub const MAX_COPIES: usize = DOMAINS - 1;

struct Instances {
    changing: ReentrantLock,
    /// The domains from 1 to this have an instance. The standalone one never does.
    count: AtomicUsize,
    instances: [ConfigCell<MaybeUninit<Instance>>; DOMAINS],
}

static REGISTRY: Instances = Instances {
    changing: ReentrantLock::new(),
    count: AtomicUsize::new(0),
    instances: [const { ConfigCell::new(MaybeUninit::uninit()) }; _],
};

pub fn fork_lock() -> &'static dyn ForkLock {
    REGISTRY.changing.fork_lock()
}

/// Runs `work` while no other thread adds or attaches a copy. SQLite may call back into us from inside.
pub fn exclusively<T>(work: impl FnMut() -> T) -> T {
    REGISTRY.changing.with(work)
}

/// # Safety
/// A copy has been registered in that domain.
#[inline(always)]
pub unsafe fn at(domain: Domain) -> &'static Instance {
    debug_assert!((1..=REGISTRY.count.load(Acquire)).contains(&domain.index()));
    // SAFETY: the caller's promise.
    unsafe { REGISTRY.instances[domain.index()].get().assume_init_ref() }
}

/// Those that were unloaded too, which only a caller inside [`exclusively`] may look into.
pub fn all() -> impl Iterator<Item = &'static Instance> {
    // SAFETY: `add` raises the count after it has written the value.
    (0..REGISTRY.count.load(Acquire)).map(|index| unsafe { at(Domain::new(index + 1)) })
}

pub fn running() -> impl Iterator<Item = &'static Instance> {
    all().filter(|instance| instance.is_running())
}

pub fn find(id: usize) -> Option<&'static Instance> {
    all().find(|instance| instance.phase() != Phase::Unloaded && instance.sqlite.id() == id)
}

pub fn exported_by(module: Module) -> Option<&'static Instance> {
    find(module.symbol(super::symbols::MARKER)?)
}

/// The copy that is loaded in that module, exported or not.
pub fn in_module(module: Module) -> Option<&'static Instance> {
    all().find(|instance| module.range().contains(&instance.sqlite.id()) && instance.is_loaded())
}

/// Adds a copy, unless it is known. `None` if there is no room.
pub fn register(sqlite: Sqlite) -> Option<&'static Instance> {
    settings::get();
    exclusively(|| find(sqlite.id()).or_else(|| add(sqlite)))
}

fn add(sqlite: Sqlite) -> Option<&'static Instance> {
    let module = loader::module_at(sqlite.id());
    let count = REGISTRY.count.load(Acquire);
    let unloaded = || all().filter(|instance| instance.phase() == Phase::Unloaded);
    // A module that is loaded again and again keeps one domain, and one line of the report.
    let domain = match unloaded().find(|earlier| *earlier.path == *instance::path_of(module)) {
        Some(earlier) => earlier.domain,
        None if count < MAX_COPIES => Domain::new(count + 1),
        None => unloaded().next()?.domain,
    };
    // SAFETY: the place is new, or its SQLite is gone and no other thread is inside `exclusively`. Its phase is
    // not `Running` before, during or after the write, so `running` never yields it. A lookup from outside is not
    // excluded when a place is reused, and may then compare fields of both copies.
    unsafe { REGISTRY.instances[domain.index()].set(MaybeUninit::new(Instance::new(domain, sqlite, module))) };
    REGISTRY.count.store(count.max(domain.index()), Release);
    // SAFETY: just registered.
    Some(unsafe { at(domain) })
}

/// Has owners tracked from now on, in the connections that are open too.
pub fn start_tracking() {
    if !table::is_tracking() {
        table::start_tracking();
        exclusively(|| running().for_each(mutexes::track_connections));
    }
}

/// In a forked child.
pub fn forget_other_threads() {
    all().for_each(|instance| instance.malloc_mutex.forget_other_threads());
}
