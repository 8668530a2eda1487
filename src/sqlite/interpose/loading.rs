//! Detects each module as it is loaded, and attaches to those that hold a SQLite.
//!
//! With glibc, a module's `_init` calls `__gmon_start__` if anything defines it: after relocation, before
//! the module's constructors, and with the loader's lock held. musl makes no such call, and a program
//! built with `-pg` has a definition of its own. There we catch up at the first call that reaches our symbols,
//! or at [a `dlsym` in its handle](super::unannounced).

use super::binding::{self, Imports, Scope};
use super::hidden::HiddenSymbols;
use super::{INTERPOSER, others, restart, wrappers};
use crate::os::loader::{self, Module};
use crate::os::lock;
use crate::settings::{self, Accounting, PageCache};
use crate::sqlite::coverage::{self, Coverage};
use crate::sqlite::instance::{Attachment, Instance};
use crate::sqlite::phase::Phase;
use crate::sqlite::symbols::{self, Sqlite};
use crate::sqlite::{attach, inventory, lifecycle, limits, registry};
use core::ffi::CStr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// 0 as long as no SQLite has come by.
pub fn bindings() -> u32 {
    INTERPOSER.bindings.load(Acquire)
}

/// Serves a SQLite that is hidden in the module. If one there can't be served, notes that no limit reaches it. Unless
/// the module or the program `is_starting`, another thread may have looked into it already.
pub(super) fn inspect(module: Module, is_starting: bool) {
    let is_suspect =
        if symbols::is_in(module) { symbols::lacks_limits(module) } else { inventory::may_hide_sqlite(module) };
    // Only past this point is libc sure to be ready.
    if !is_suspect || symbols::is_own(module) {
        return;
    }
    // It has chosen a route of its own.
    if module.imports(b"sqalloc_install").next().is_some() || binding::serves_itself(module) {
        return;
    }
    if !is_starting && coverage::is_noted(module.path()) {
        return;
    }
    let symbols = if symbols::is_beside_us() { None } else { hidden_symbols(module) };
    let instance = symbols.and_then(|symbols| {
        registry::exclusively(|| {
            registry::in_module(module)
                .filter(|_| !is_starting)
                .or_else(|| register_hidden(module, &symbols).inspect(|instance| attach::automatically(instance)))
        })
    });
    match instance {
        Some(instance) => {
            if !is_starting {
                // We could not detect it if it were loaded again.
                pin(module);
            }
            cap_if_too_late(instance);
        }
        None if coverage::is_watched() => note_unserved(module),
        None => {}
    }
}

fn hidden_symbols(module: Module) -> Option<HiddenSymbols> {
    inventory::note_searched(module);
    if settings::get().searches { HiddenSymbols::of(module) } else { None }
}

/// Nothing of the module was registered since it was loaded.
fn register_hidden(module: Module, symbols: &HiddenSymbols) -> Option<&'static Instance> {
    let instance = registry::exclusively(|| {
        let sqlite = symbols.sqlite(module)?;
        forget_the_unloaded(|instance| module.range().contains(&instance.sqlite.id()));
        registry::register(sqlite)
    })?;
    instance.is_permanent.store(module.index == 0, Release);
    Some(instance)
}

/// `is_replaced` picks a copy whose module was loaded again in the same place.
fn forget_the_unloaded(is_replaced: impl Fn(&Instance) -> bool) {
    for instance in registry::all() {
        if instance.phase() != Phase::Unloaded && (is_replaced(instance) || !instance.is_loaded()) {
            lifecycle::forget(instance);
        }
    }
}

fn note_unserved(module: Module) {
    if let Some(why) = inventory::obstacle_in(module) {
        coverage::note(module.path(), Coverage::None, why);
    }
}

/// From its `_init`.
pub fn module_starts(module: Module) {
    if symbols::is_in(module) || others::shares_our_names(module) {
        // A module that has both us and a SQLite chose that one to be served.
        if !symbols::is_beside_us() {
            sqlite_starts(module);
        }
    } else if bindings() > 0
        && binding::has_imports(module)
        && let Some(scope) = Scope::now()
    {
        // SAFETY: a module is relocated before its `_init` runs.
        registry::exclusively(|| unsafe { scope.bind(module, Imports::All) });
    }
    inspect(module, true);
}

#[inline(never)]
fn sqlite_starts(module: Module) {
    if let Some(earlier) = registry::exported_by(module).filter(|known| known.route.was_announced.load(Relaxed)) {
        registry::exclusively(|| lifecycle::forget(earlier));
    }
    pin_unannounced(usize::MAX);
    adopt_all(usize::MAX, None);
    INTERPOSER.caught_up_with.store(loader::generation(), Release);
    let Some(instance) = registry::exported_by(module) else { return };
    instance.route.was_announced.store(true, Relaxed);
    // Other threads then take idle pages by calling into it, so it has to stay.
    if settings::page_cache() == Some(PageCache::Sqlite) {
        pin(module);
        instance.is_permanent.store(true, Release);
    }
}

fn pin(module: Module) {
    if !is_linked(module) {
        loader::pin(module);
    }
}

/// The loader keeps a library that we are bound to.
fn is_linked(module: Module) -> bool {
    symbols::linked_address().is_some_and(|address| module.range().contains(&address))
}

/// If so, we came with the program, and all modules see our symbols.
pub(super) fn is_before_libc() -> bool {
    let libc = loader::find(|module| module.symbol(c"__libc_start_main").is_some());
    libc.zip(loader::own_module()).is_some_and(|(libc, own)| own.index < libc.index)
}

/// Deals with the modules that were loaded unannounced.
#[inline(never)]
pub fn catch_up() {
    // With a lock held, this is a call of SQLite's from inside one of ours.
    if INTERPOSER.caught_up_with.load(Acquire) == loader::generation()
        || lock::any_is_held()
        || loader::find(|module| symbols::is_in(module) || others::shares_our_names(module)).is_none()
    {
        return;
    }
    let (finished, generation) = loader::finished_modules();
    if !symbols::is_beside_us()
        && (symbols::linked_address().is_some() || is_before_libc() || Scope::now().is_some_and(Scope::is_interposing))
    {
        pin_unannounced(finished);
        adopt_all(finished, None);
    }
    INTERPOSER.caught_up_with.store(generation, Release);
}

/// Pins the new copies that were loaded unannounced. We could not detect it if one of them were
/// unloaded and loaded again.
fn pin_unannounced(finished: usize) {
    let Some(own) = loader::own_module() else { return };
    for module in sqlites(finished) {
        if registry::exported_by(module).is_none() && !module.announces_itself_to(own) {
            pin(module);
        }
    }
}

/// The modules with a SQLite among the first `count`. Each is passed on outside the loader's walk.
fn sqlites(count: usize) -> impl Iterator<Item = Module> {
    let from =
        move |first: usize| loader::find(|module| (first..count).contains(&module.index) && symbols::is_in(module));
    core::iter::successors(from(0), move |module| from(module.index + 1))
}

/// Installs in the SQLite that we are linked to or, failing that, the last one loaded; and binds its
/// callers to its wrappers. `None` if there is none, and false if it is too late.
pub fn install(accounting: Accounting) -> Option<bool> {
    loader::find(symbols::is_in)?;
    let (finished, _) = loader::finished_modules();
    let module = binding::linked_sqlite().or_else(|| sqlites(finished).last())?;
    Some(attach::install(adopt_for_good(module)?, accounting))
}

/// Installs in the SQLite in one module, exported or hidden, unless that has our allocator already. `None` if there
/// is none that we can reach, and false if it is too late.
///
/// # Safety
/// If it `may_restart`, no other thread can come to that SQLite through the one module that uses it.
pub unsafe fn install_in(module: Module, may_restart: bool) -> Option<bool> {
    let (instance, symbols) = match registry::in_module(module) {
        Some(known) if known.attachment.get() == Attachment::Attached => return Some(true),
        _ if symbols::is_in(module) => (adopt_for_good(module)?, None),
        Some(known) => (known, HiddenSymbols::of(module)),
        None => hidden_symbols(module).and_then(|symbols| Some((register_hidden(module, &symbols)?, Some(symbols))))?,
    };
    pin(module);
    instance.is_permanent.store(true, Release);
    let install = || attach::install(instance, Accounting::Ledger);
    // One that has never counted a block is not initialized, or can't be proved idle.
    if !(may_restart && instance.sqlite.has_counted() && restart::is_beyond_other_threads(&instance.sqlite, module)) {
        return Some(install());
    }
    let lookup = |name: &CStr| symbols.as_ref().map_or(module.symbol(name), |symbols| symbols.address(name));
    // SAFETY: the caller's promise.
    Some(unsafe { restart::while_shut_down(&instance.sqlite, &lookup, install) }.unwrap_or_else(install))
}

/// For a module that exports a SQLite.
fn adopt_for_good(module: Module) -> Option<&'static Instance> {
    pin(module);
    adopt_all(loader::finished_modules().0, Some(module));
    let instance =
        registry::exported_by(module).filter(|instance| instance.attachment.get() != Attachment::Shadowed)?;
    instance.is_permanent.store(true, Release);
    Some(instance)
}

/// Registers the new copies among the first `finished` modules, or just the one to install in; binds all
/// those modules; and attaches.
fn adopt_all(finished: usize, to_install: Option<Module>) {
    let Some(scope) = Scope::now() else { return };
    settings::get();
    // A SQLite that comes before us was linked to be installed in, unless it is in a program that knows nothing of us.
    let is_automatic = |module: Module| {
        let is_unaware = module.index == 0
            && module.imports(b"sqalloc_").next().is_none()
            && module.symbol(c"sqalloc_version").is_none();
        (module.index > scope.own.index || is_unaware) && !binding::serves_itself(module)
    };
    let is_wanted =
        |module: Module| to_install.map_or_else(|| is_automatic(module), |chosen| chosen.index == module.index);
    let mut new = [None; crate::account::ledger::DOMAINS];
    registry::exclusively(|| {
        forget_the_unloaded(|_| false);
        for module in sqlites(finished).filter(|&module| is_wanted(module)) {
            if let Some(instance) = register(scope, module)
                && to_install.is_none()
                && instance.attachment.get() != Attachment::Shadowed
            {
                new[instance.domain.index()] = Some(instance);
            }
        }
        let bind_all = |which: Imports| {
            loader::for_each(|module| {
                if module.index < finished {
                    // SAFETY: these modules are relocated, and the walk keeps them loaded.
                    unsafe { scope.bind(module, which) };
                }
            });
        };
        // Until this one is bound, a thread that would initialize a new copy comes to us, and waits.
        bind_all(Imports::AllButInitialize);
        for instance in new.into_iter().flatten() {
            attach::automatically(instance);
        }
        bind_all(Imports::Initialize);
        INTERPOSER.bindings.fetch_add(1, Release);
    });
    for instance in new.into_iter().flatten() {
        cap_if_too_late(instance);
    }
}

/// A copy that keeps its own allocator can still enforce the operator's limits, if it counts.
fn cap_if_too_late(instance: &Instance) {
    if instance.attachment.get() == Attachment::TooLate && coverage::is_watched() {
        let is_capped = instance.is_capped.load(Relaxed);
        if is_capped && coverage::has_limits() {
            limits::follow(instance);
        }
        coverage::note(
            &instance.path,
            if is_capped { Coverage::CapsOnly } else { Coverage::None },
            inventory::TOO_LATE,
        );
    }
}

/// `None` unless the copy is new, and one that we can serve.
fn register(scope: Scope, module: Module) -> Option<&'static Instance> {
    if registry::exported_by(module).is_some() {
        return None;
    }
    let Some(instance) = registry::register(Sqlite::in_module(module)?) else {
        note_unserved(module);
        return None;
    };
    instance.is_permanent.store(module.index == 0 || is_linked(module), Release);
    if binding::has_imports(module) && scope.provider(module).is_some_and(|provider| provider.index != module.index) {
        instance.attachment.set(Attachment::Shadowed);
    } else if module.index > 0 && !binding::serves_itself(module) {
        // The program's calls to its own SQLite could not be made to use wrappers, and `sqalloc_sqlite3.c` has its own.
        // SAFETY: it is relocated, and our caller is inside `exclusively`.
        unsafe { wrappers::put_in(module, instance) };
    }
    Some(instance)
}
