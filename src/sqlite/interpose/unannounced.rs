//! Finds the modules that do not announce their loading, such as those with no `_init`.
//!
//! Those that came with the program are looked into as we start. For the rest, each module's `dlsym` leads here first,
//! provided that anything is set at all. Their constructors have run by then, but a program seldom has another way in.

use super::{binding, loading};
use crate::os::loader::{self, DlsymHook, Module};
use crate::os::lock;
use crate::settings;
use crate::sqlite::coverage::{self, Coverage};
use crate::sqlite::{inventory, registry, symbols};
use core::iter;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

const NOT_PRELOADED: &str = "sqalloc was installed in another SQLite; run the program under the sqalloc command";

static SEEN: SeenModules = SeenModules {
    is_intercepting: AtomicBool::new(false),
    added: AtomicUsize::new(0),
    fingerprints: [const { AtomicU64::new(0) }; _],
};

/// The modules that were last looked at. One that drops out is merely looked at again.
#[repr(C)]
struct SeenModules {
    /// Whether each module that we see has its `dlsym` led here.
    is_intercepting: AtomicBool,
    added: AtomicUsize,
    fingerprints: [AtomicU64; 1024],
}

impl SeenModules {
    fn has(&self, fingerprint: u64) -> bool {
        self.fingerprints.iter().take(self.added.load(Relaxed)).rev().any(|each| each.load(Acquire) == fingerprint)
    }

    fn add(&self, fingerprint: u64) {
        self.fingerprints[self.added.fetch_add(1, Relaxed) % self.fingerprints.len()].store(fingerprint, Release);
    }
}

/// From our constructor.
#[inline(always)]
pub fn at_start() {
    if symbols::linked_address().is_some() {
        loading::catch_up();
    }
    inspect_at_start();
}

#[inline(never)]
fn inspect_at_start() {
    let Some(own) = loader::own_module().filter(|_| loading::is_before_libc()) else { return };
    let mut next = 0;
    while let Some(module) = loader::find(|module| module.index >= next && !module.announces_itself_to(own)) {
        next = module.index + 1;
        loading::inspect(module, true);
    }
    if settings::scan_environment() {
        SEEN.is_intercepting.store(true, Relaxed);
        intercept_lookups_in(0..loader::finished_modules().0);
    }
}

/// This is our `__gmon_start__`, by which the module at `caller` does announce itself.
pub extern "C" fn on_module_init(caller: usize) {
    loader::note_load();
    if let Some(module) = loader::module_at(caller) {
        loading::module_starts(module);
        intercept_lookups_of(module);
    }
}

/// For when a limit is first set by a call, or we were loaded by one.
pub fn start_intercepting() {
    let Some(own) = loader::own_module() else { return };
    if lock::any_is_held() || SEEN.is_intercepting.swap(true, Relaxed) {
        return;
    }
    let mut places = 0..loader::finished_modules().0;
    intercept_lookups_in(places.clone());
    let has_sqlite =
        |module: Module| is_unannounced(module, own) && (symbols::is_in(module) || inventory::hides_sqlite(module));
    while let Some(index) = loader::with_held(|each| places.contains(&each.index) && has_sqlite(each), inspect) {
        places.start = index + 1;
    }
}

fn is_unannounced(module: Module, own: Module) -> bool {
    module.index != own.index && !module.announces_itself_to(own)
}

#[inline]
fn intercept_lookups_of(module: Module) {
    if SEEN.is_intercepting.load(Relaxed) {
        // SAFETY: each caller's module is relocated, and is kept loaded by a handle, the loader's lock or our walk.
        registry::exclusively(|| unsafe { SeenModules::intercept_in(module) });
    }
}

/// The modules at these places are relocated, and the caller looks into them.
#[inline(never)]
fn intercept_lookups_in(places: Range<usize>) {
    let own = loader::own_module().map(|own| own.index).filter(|&index| index > 0);
    registry::exclusively(|| {
        loader::for_each(|module| {
            if !places.contains(&module.index) {
                return;
            }
            if Some(module.index) != own {
                intercept_lookups_of(module);
            }
            SEEN.add(module.fingerprint());
        })
    });
}

impl DlsymHook for SeenModules {
    /// For a module that was seen, this takes no lock, as `dlsym` does not wait for a walk of the modules.
    fn before_lookup(fingerprint: u64) {
        if SEEN.has(fingerprint) || lock::any_is_held() {
            return;
        }
        match loader::find(|module| module.fingerprint() == fingerprint).zip(loader::own_module()) {
            Some((module, own)) => inspect_tree(&Needed { module, by: None }, own),
            // It is in another namespace.
            None => SEEN.add(fingerprint),
        }
    }
}

/// A module, and the way to it from the one that was opened.
struct Needed<'a> {
    module: Module,
    by: Option<&'a Needed<'a>>,
}

/// The program's handle keeps a module and all that it needs loaded, and their constructors have run. Any other may be
/// half loaded. Each thread that comes here does all of the work, so that none goes on to use a module that another is
/// attaching to.
fn inspect_tree(needed: &Needed<'_>, own: Module) {
    let module = needed.module;
    for other in module.needs().filter_map(|name| loader::find(|other| other.answers_to(name))) {
        let fingerprint = other.fingerprint();
        let mut way = iter::successors(Some(needed), |step| step.by);
        if !SEEN.has(fingerprint) && way.all(|step| step.module.fingerprint() != fingerprint) {
            inspect_tree(&Needed { module: other, by: Some(needed) }, own);
        }
    }
    if is_unannounced(module, own) {
        intercept_lookups_of(module);
        inspect(module);
    }
    SEEN.add(module.fingerprint());
}

fn inspect(module: Module) {
    loading::inspect(module, false);
    if !symbols::is_in(module) {
        return;
    }
    if loading::is_before_libc() {
        loading::catch_up();
    } else if registry::all().next().is_some()
        && registry::in_module(module).is_none()
        && !binding::serves_itself(module)
        && !coverage::is_noted(module.path())
    {
        coverage::note(module.path(), Coverage::None, NOT_PRELOADED);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_oldest_module_drops_out() {
        assert!(!SEEN.has(0));
        (1..=1025).for_each(|fingerprint| SEEN.add(fingerprint));
        assert_eq!([1, 2, 1024, 1025, 1026].map(|each| SEEN.has(each)), [false, true, true, true, false]);
    }
}
