//! Every SQLite in the process, served or not, and what its user can do about that.

use super::marks::NOT_INSTALLED;
use super::served::{Mode, Served, Standing};
use super::{marks, registry, sqlite};
use crate::allocator::control;
use crate::os::loader::{self, Module};
use crate::settings;
use core::ffi::CStr;
use core::sync::atomic::Ordering::Relaxed;

pub struct Finding<'a> {
    /// Empty for the program itself.
    pub module: &'a [u8],
    pub served: Option<&'a Served>,
    /// Why it has not allocated from us, and what to do about that.
    pub obstacle: Option<&'static str>,
    /// Whether it may allocate with no regard to the operator's limits.
    pub escapes: bool,
}

/// Each with a name among its programs' exports.
const RUNTIMES: [(&str, &CStr); 2] = [("Go", c"_cgo_topofstack"), ("Bun", c"BUN_1.2")];
const OWN_ALLOCATOR: &str = "the program installed its own allocator; have it wrap the default instead";

/// Why a module that is not in the registry holds a SQLite that we do not serve, if it holds one.
pub fn obstacle_in(module: Module) -> Option<&'static str> {
    let is_own = loader::own_module().is_some_and(|own| own.index == module.index);
    if is_own && sqlite::is_beside_us() {
        Some("SQLite is linked statically; call sqalloc_install")
    } else if !sqlite::is_in(module) {
        if hides_sqlite(module) && !has_another_sqalloc(module) { Some(why_hidden(module)) } else { None }
    } else if module.symbol(c"sqlite3_hard_heap_limit64").is_none() {
        Some("this SQLite is older than 3.31, or hides its functions for limits; upgrade it")
    } else if registry::all().count() == registry::MAX_COPIES {
        Some("there are over 16 copies of SQLite; load fewer")
    } else {
        Some(NOT_INSTALLED)
    }
}

fn why_hidden(module: Module) -> &'static str {
    if module.is_stripped() {
        "SQLite is linked statically and the file is stripped; use a build that is not, or one with a shared SQLite"
    } else if !settings::get().searches {
        "SQLite is linked statically, and SQALLOC_SEARCH=0 keeps sqalloc from looking for its functions"
    } else {
        "SQLite is linked statically, and its functions were not found or not proved safe to call; \
         build it without link-time optimization, or with sqalloc_sqlite3.c"
    }
}

/// The runtime of a program that ends without running exit handlers, and so without our report.
pub fn abrupt_runtime() -> Option<&'static str> {
    let program = loader::find(|_| true)?;
    RUNTIMES.into_iter().find(|(_, export)| sqlite::mentions(program, export)).map(|(name, _)| name)
}

/// Then that one speaks for the module.
fn has_another_sqalloc(module: Module) -> bool {
    loader::own_module().is_some_and(|own| own.index != module.index)
        && marks::has_sqalloc(|visit| module.search_constants(visit))
}

/// Whether we were preloaded, to no effect, into a program that has sqalloc linked in.
pub fn is_redundant() -> bool {
    let Some(program) = loader::find(|_| true).filter(|_| !control::has_served()) else { return false };
    // Every program with sqalloc in it calls this function, and most others do not.
    program.search_imports(b"sched_getaffinity", |_| true)
        && !registry::all().any(|served| program.range().contains(&served.sqlite.id()))
        && has_another_sqalloc(program)
}

/// Whether it calls the functions that SQLite does.
pub fn may_hide_sqlite(module: Module) -> bool {
    marks::has_sqlites_imports(|visit| module.search_imports(marks::IMPORTS_START, visit))
}

fn hides_sqlite(module: Module) -> bool {
    may_hide_sqlite(module) && marks::has_sqlites_messages(|visit| module.search_constants(visit))
}

fn finding_for(served: &Served) -> Finding<'_> {
    let has_run_without_us = || served.is_loaded() && served.sqlite.blocks().1 > 0;
    // A wrapper that does not call our `xInit` shows only in that someone has allocated from us.
    if served.mode.get() == Mode::Unused && served.has_allocated() && !served.setup.has_run.get() {
        served.mode.set(Mode::Wrapped);
    }
    let (obstacle, may_run) = match served.standing.get() {
        // Its table calls our `xInit`, and nothing else of ours.
        _ if served.mode.get() == Mode::Wrapped && !served.has_allocated() => {
            (OWN_ALLOCATOR, !served.setup.choices.get().memstatus)
        }
        _ if served.mode.get() != Mode::Unused => {
            return Finding { module: served.module.get(), served: Some(served), obstacle: None, escapes: false };
        }
        Standing::NotInstalled if served.setup.replacement.get().is_some() => {
            ("SQLite is loaded but was never initialized", false)
        }
        Standing::NotInstalled => (NOT_INSTALLED, true),
        Standing::TooLate => {
            ("SQLite was initialized before sqalloc could attach; load or install sqalloc earlier", true)
        }
        Standing::Shadowed => ("its calls go to another copy of SQLite, which was loaded first", false),
        Standing::Attached if !has_run_without_us() => ("SQLite is loaded but was never initialized", false),
        Standing::Attached | Standing::OwnAllocator => (OWN_ALLOCATOR, has_run_without_us()),
    };
    let escapes = may_run && !served.is_capped.load(Relaxed);
    Finding { module: served.module.get(), served: Some(served), obstacle: Some(obstacle), escapes }
}

/// Shows `visit` those that we know, unloaded ones too, and then the rest.
pub fn each(mut visit: impl FnMut(Finding<'_>)) {
    registry::exclusively(|| {
        for served in registry::all() {
            visit(finding_for(served));
        }
        loader::for_each(|module| {
            let is_known =
                registry::all().any(|served| module.range().contains(&served.sqlite.id()) && served.is_loaded());
            if !is_known && let Some(why) = obstacle_in(module) {
                visit(Finding { module: module.path(), served: None, obstacle: Some(why), escapes: true });
            }
        });
    });
}
