//! Finds the modules that do not tell us of their loading, such as those with no `_init`.
//!
//! Those that came with the program are looked into as we start. For the rest, each module's `dlsym` leads here first,
//! provided that anything is set at all. Their constructors have run by then, but the program has had no other way in.

use super::{binding, loading};
use crate::os::loader::{self, Module};
use crate::os::lock;
use crate::serve::coverage::{self, Escapes};
use crate::serve::{registry, sqlite, survey};
use crate::settings;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};

const NOT_PRELOADED: &str = "sqalloc was installed in another SQLite; run the program under the sqalloc command";
const COUNT_BITS: u32 = 16;

static IS_LISTENING: AtomicBool = AtomicBool::new(false);
/// The loader's generation at the last look, above the count of modules then.
static LOOKED: AtomicU64 = AtomicU64::new(0);

/// From our constructor.
#[inline(always)]
pub fn at_start() {
    if sqlite::linked_address().is_some() {
        loading::catch_up();
    }
    look_at_start();
}

#[inline(never)]
fn look_at_start() {
    let Some(own) = loader::own_module().filter(|_| loading::is_before_libc()) else { return };
    let mut next = 0;
    while let Some(module) = loader::find(|module| module.index >= next && !module.announces_itself_to(own)) {
        next = module.index + 1;
        loading::look_into(module, true);
    }
    if settings::look() {
        IS_LISTENING.store(true, Relaxed);
        let (count, generation) = loader::finished_modules();
        hear_lookups_in(0..count);
        note_look(count, generation);
    }
}

/// From the `_init` of the module at `caller`.
pub fn module_starts(caller: usize) {
    loader::note_load();
    if let Some(module) = loader::module_at(caller) {
        loading::module_starts(module);
        hear_lookups_of(module);
    }
}

/// For when a limit is first set by a call, or we were loaded by one.
pub fn listen() {
    if !IS_LISTENING.swap(true, Relaxed) {
        look_at_new_modules();
    }
}

#[inline]
fn hear_lookups_of(module: Module) {
    if IS_LISTENING.load(Relaxed) {
        // SAFETY: each caller's module is relocated, and is kept loaded by the loader's lock or our walk.
        registry::exclusively(|| unsafe { loader::hear_lookups(module, look_at_new_modules) });
    }
}

/// Each thread that comes here does all of the work, so that none goes on to use a module that another is attaching to.
fn look_at_new_modules() {
    let looked = LOOKED.load(Acquire);
    let changes_by = |generation: u64| (generation << COUNT_BITS).wrapping_sub(looked >> COUNT_BITS << COUNT_BITS);
    if lock::any_is_held() || changes_by(loader::generation()) == 0 {
        return;
    }
    let (count, generation) = loader::finished_modules();
    // New modules come last, but each that has gone has moved the others up.
    let first = (looked % (1 << COUNT_BITS)).saturating_sub(changes_by(generation) >> COUNT_BITS);
    let (mut places, Some(own)) = (first as usize..count, loader::own_module()) else { return };
    hear_lookups_in(places.clone());
    let may_have_sqlite = |module: Module| {
        module.index != own.index
            && (sqlite::is_in(module) || survey::may_hide_sqlite(module))
            && !module.announces_itself_to(own)
    };
    while let Some(index) = loader::with_held(|each| places.contains(&each.index) && may_have_sqlite(each), look_into) {
        places.start = index + 1;
    }
    note_look(count, generation);
}

fn note_look(count: usize, generation: u64) {
    LOOKED.store(generation << COUNT_BITS | count.min(u16::MAX.into()) as u64, Release);
}

/// The modules at these places are relocated.
#[inline(never)]
fn hear_lookups_in(places: Range<usize>) {
    let own = loader::own_module().map(|own| own.index).filter(|&index| index > 0);
    let is_due = |module: Module| places.contains(&module.index) && Some(module.index) != own;
    registry::exclusively(|| {
        loader::for_each(|module| {
            if is_due(module) {
                hear_lookups_of(module)
            }
        })
    });
}

fn look_into(module: Module) {
    loading::look_into(module, false);
    if !sqlite::is_in(module) {
        return;
    }
    if loading::is_before_libc() {
        loading::catch_up();
    } else if registry::all().next().is_some()
        && loading::registered_in(module).is_none()
        && !binding::serves_itself(module)
        && !coverage::is_noted(module.path())
    {
        coverage::note(module.path(), Escapes::All, NOT_PRELOADED);
    }
}
