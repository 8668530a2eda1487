//! Every SQLite in the process, served or not, and what its user can do about that.

use super::coverage::{self, Escapes};
use super::instance::{Mode, Served, Standing};
use super::marks::NOT_INSTALLED;
use super::own_allocator::OWN_ALLOCATOR;
use super::{marks, registry, symbols};
use crate::alloc::control;
use crate::os::loader::{self, Module};
use crate::os::sync::AtomicU64;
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
    /// Whether it may have been used at all.
    pub may_have_run: bool,
}

/// Each with a name among its programs' exports.
const RUNTIMES: [(&str, &CStr); 2] = [("Go", c"_cgo_topofstack"), ("Bun", c"BUN_1.2")];
const NEEDS_INSTALL: &str = "SQLite is linked statically; call sqalloc_install";
pub const TOO_LATE: &str =
    "SQLite was initialized before sqalloc could attach; run the program under the sqalloc command, or install earlier";

/// A reason, with advice for a reader who may not be able to rebuild the program.
macro_rules! out_of_reach {
    ($reason:literal, $if_you_build_it:literal) => {
        concat!($reason, "; limit the whole process instead, as with a cgroup, or if you build it, ", $if_you_build_it)
    };
}

/// A bit for the path of each module in which we looked for a hidden SQLite. Paths that share one only confuse a message.
static SEARCHED: AtomicU64 = AtomicU64::new(0);

fn bit_of(module: Module) -> u64 {
    1 << (module.path().iter().fold(0_u64, |sum, &byte| sum.wrapping_mul(131).wrapping_add(byte.into())) % 61)
}

#[cfg(feature = "interpose")]
pub fn note_searched(module: Module) {
    SEARCHED.fetch_or(bit_of(module), Relaxed);
}

/// Why a module that is not in the registry holds a SQLite that we do not serve, if it holds one.
pub fn obstacle_in(module: Module) -> Option<&'static str> {
    let is_own = loader::own_module().is_some_and(|own| own.index == module.index);
    if is_own && symbols::is_beside_us() {
        Some(NEEDS_INSTALL)
    } else if !symbols::is_in(module) {
        if hides_sqlite(module) && !has_another_sqalloc(module) { Some(why_hidden(module)) } else { None }
    } else if module.symbol(c"sqlite3_hard_heap_limit64").is_none() {
        Some(out_of_reach!("this SQLite is older than 3.31, or hides its functions for limits", "use a newer one"))
    } else if registry::all().count() == registry::MAX_COPIES {
        Some(out_of_reach!("there are over 16 copies of SQLite", "load fewer"))
    } else {
        Some(NOT_INSTALLED)
    }
}

fn why_hidden(module: Module) -> &'static str {
    match module.is_stripped() {
        Some(true) => out_of_reach!(
            "SQLite is linked statically and the file is stripped",
            "keep its symbols or link a shared SQLite"
        ),
        _ if !settings::get().searches => {
            "SQLite is linked statically, and SQALLOC_SEARCH=0 keeps sqalloc from looking for its functions"
        }
        _ if SEARCHED.load(Relaxed) & bit_of(module) == 0 => {
            "SQLite is linked statically, and sqalloc did not hear of its loading; run the program under the sqalloc \
             command, with this file in LD_PRELOAD if that is not enough"
        }
        None => {
            "SQLite is linked statically, and its file can't be read or has changed; start the program again, by its \
             full path"
        }
        Some(false) => out_of_reach!(
            "SQLite is linked statically, and its functions were not found or not proved safe to call",
            "use sqalloc_sqlite3.c or no link-time optimization"
        ),
    }
}

/// Why the program itself has a SQLite that no setting would let us serve, if it has one.
pub fn program_obstacle() -> Option<&'static str> {
    let program = loader::find(|_| true).filter(|&program| !symbols::is_in(program) && hides_sqlite(program))?;
    (program.is_stripped() == Some(true)).then(|| why_hidden(program))
}

/// The runtime of a program that ends without running exit handlers, and so without our report.
pub fn abrupt_runtime() -> Option<&'static str> {
    let program = loader::find(|_| true)?;
    RUNTIMES.into_iter().find(|(_, export)| symbols::mentions(program, export)).map(|(name, _)| name)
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

pub fn hides_sqlite(module: Module) -> bool {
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
        _ if served.mode.get() == Mode::Wrapped && !served.has_allocated() => (OWN_ALLOCATOR, true),
        _ if served.mode.get() != Mode::Unused => {
            return Finding {
                module: &served.module,
                served: Some(served),
                obstacle: None,
                escapes: false,
                may_have_run: true,
            };
        }
        Standing::NotInstalled if served.setup.replacement.get().is_some() => {
            ("SQLite is loaded but was never initialized", false)
        }
        Standing::NotInstalled => (NOT_INSTALLED, true),
        Standing::TooLate => (TOO_LATE, true),
        Standing::Shadowed => ("its calls go to another copy of SQLite, which was loaded first", false),
        Standing::Attached if !has_run_without_us() => ("SQLite is loaded but was never initialized", false),
        Standing::Attached | Standing::OwnAllocator => (OWN_ALLOCATOR, has_run_without_us()),
    };
    let is_capped =
        served.is_capped.load(Relaxed) || served.mode.get() == Mode::Wrapped && served.setup.choices.get().memstatus;
    let (escapes, may_have_run) = (may_run && !is_capped, may_run || served.standing.get() == Standing::OwnAllocator);
    Finding { module: &served.module, served: Some(served), obstacle: Some(obstacle), escapes, may_have_run }
}

/// Shows `visit` those that we know, unloaded ones too, and then the rest.
pub fn each(mut visit: impl FnMut(Finding<'_>)) {
    registry::exclusively(|| {
        for served in registry::all() {
            visit(finding_for(served));
        }
        loader::for_each(|module| {
            if registry::in_module(module).is_none()
                && let Some(why) = obstacle_in(module)
            {
                visit(Finding {
                    module: module.path(),
                    served: None,
                    obstacle: Some(why),
                    escapes: true,
                    may_have_run: true,
                });
            }
        });
    });
}

/// Adds to the [`coverage`] list what was not noticed as it happened. Until the process `is_ending`, an install call may
/// yet come.
pub fn audit(is_ending: bool) {
    each(|finding| {
        if let Some(why) = finding.obstacle
            && finding.escapes
            && (is_ending || ![NOT_INSTALLED, NEEDS_INSTALL].contains(&why))
            && !coverage::is_noted(finding.module)
        {
            coverage::note(finding.module, Escapes::All, why);
        }
    });
}
