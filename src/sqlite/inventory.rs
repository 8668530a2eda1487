//! Every SQLite in the process, served or not, and what its user can do about that.

use super::coverage::{self, Coverage};
use super::instance::{Attachment, Counting, Instance};
use super::marks::NOT_INSTALLED;
use super::own_allocator::OWN_ALLOCATOR;
use super::{marks, registry, symbols};
use crate::alloc::{LEDGER, control};
use crate::os::loader::{self, Module};
use crate::os::sync::AtomicU64;
use crate::settings;
use core::ffi::CStr;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

pub struct Diagnosis<'a> {
    /// Empty for the program itself.
    pub module: &'a [u8],
    pub instance: Option<&'a Instance>,
    /// Why it has not allocated from us, and what to do about that.
    pub obstacle: Option<&'static str>,
    /// Whether it may allocate with no regard to the operator's limits.
    pub is_unlimited: bool,
    /// Whether it may have been used at all.
    pub may_have_run: bool,
}

/// Each with a name among its programs' exports.
const RUNTIMES: [(&str, &CStr); 2] = [("Go", c"_cgo_topofstack"), ("Bun", c"BUN_1.2")];
const NEEDS_INSTALL: &str = "SQLite is linked statically; call sqalloc_install";
pub const TOO_LATE: &str =
    "SQLite was initialized before sqalloc could attach; run the program under the sqalloc command, or install earlier";

/// A reason, with advice for a reader who may not be able to rebuild the program.
macro_rules! with_advice {
    ($reason:literal, $if_you_build_it:literal) => {
        concat!($reason, "; limit the whole process instead, as with a cgroup, or if you build it, ", $if_you_build_it)
    };
}

struct Inventory {
    /// A bit for the path of each module in which we looked for a hidden SQLite. Paths that share one only confuse a
    /// message.
    searched: AtomicU64,
    has_audited: AtomicBool,
}

static INVENTORY: Inventory = Inventory { searched: AtomicU64::new(0), has_audited: AtomicBool::new(false) };

fn bit_of(module: Module) -> u64 {
    1 << (module.path().iter().fold(0_u64, |sum, &byte| sum.wrapping_mul(131).wrapping_add(byte.into())) % 61)
}

pub fn note_searched(module: Module) {
    INVENTORY.searched.fetch_or(bit_of(module), Relaxed);
}

/// Why a module that is not in the registry holds a SQLite that we do not serve, if it holds one.
pub fn obstacle_in(module: Module) -> Option<&'static str> {
    if symbols::is_own(module) && symbols::is_beside_us() {
        Some(NEEDS_INSTALL)
    } else if !symbols::is_in(module) {
        if hides_sqlite(module) && !has_another_sqalloc(module) { Some(why_hidden(module)) } else { None }
    } else if symbols::lacks_limits(module) {
        Some(with_advice!("this SQLite is older than 3.31, or hides its functions for limits", "use a newer one"))
    } else if registry::all().count() == registry::MAX_COPIES {
        Some(with_advice!("there are over 16 copies of SQLite", "load fewer"))
    } else {
        Some(NOT_INSTALLED)
    }
}

fn why_hidden(module: Module) -> &'static str {
    match module.is_stripped() {
        Some(true) => with_advice!(
            "SQLite is linked statically and the file is stripped",
            "keep its symbols or link a shared SQLite"
        ),
        _ if !settings::get().searches => {
            "SQLite is linked statically, and SQALLOC_SEARCH=0 keeps sqalloc from looking for its functions"
        }
        _ if INVENTORY.searched.load(Relaxed) & bit_of(module) == 0 => {
            "SQLite is linked statically, and sqalloc did not detect its loading; run the program under the sqalloc \
             command, with this file in LD_PRELOAD if that is not enough"
        }
        None => {
            "SQLite is linked statically, and its file can't be read or has changed; start the program again, by its \
             full path"
        }
        Some(false) => with_advice!(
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

/// Then that one reports on the module.
fn has_another_sqalloc(module: Module) -> bool {
    loader::own_module().is_some_and(|own| own.index != module.index)
        && marks::has_sqalloc(|visit| module.search_constants(visit))
}

/// Whether we were preloaded, to no effect, into a program that has sqalloc linked in.
pub fn is_redundant() -> bool {
    let Some(program) = loader::find(|_| true).filter(|_| !control::has_had_requests()) else { return false };
    // Every program with sqalloc in it calls this function, and most others do not.
    program.search_imports(b"sched_getaffinity", |_| true)
        && !registry::all().any(|instance| program.range().contains(&instance.sqlite.id()))
        && has_another_sqalloc(program)
}

/// Whether it calls the functions that SQLite does.
pub fn may_hide_sqlite(module: Module) -> bool {
    marks::has_sqlites_imports(|visit| module.search_imports(marks::IMPORTS_START, visit))
}

pub fn hides_sqlite(module: Module) -> bool {
    may_hide_sqlite(module) && marks::has_sqlites_messages(|visit| module.search_constants(visit))
}

fn diagnose(instance: &Instance) -> Diagnosis<'_> {
    const NEVER_INITIALIZED: &str = "SQLite is loaded but was never initialized";
    let has_allocated = || LEDGER.figures(Some(instance.domain)).was_asked;
    let has_run_without_us = || instance.is_loaded() && instance.sqlite.has_counted();
    // A wrapper that does not call our `xInit` shows only in that someone has allocated from us.
    if instance.counting.get() == Counting::Undecided && has_allocated() && !instance.history.get().has_run {
        instance.counting.set(Counting::Wrapped);
    }
    let (attachment, counting) = (instance.attachment.get(), instance.counting.get());
    let (obstacle, may_run) = match attachment {
        // Its table calls our `xInit`, and nothing else of ours.
        _ if counting == Counting::Wrapped && !has_allocated() => (Some(OWN_ALLOCATOR), true),
        _ if counting != Counting::Undecided => (None, true),
        Attachment::NotInstalled if instance.route.embedding.get().is_some() => (Some(NEVER_INITIALIZED), false),
        Attachment::NotInstalled => (Some(NOT_INSTALLED), true),
        Attachment::TooLate => (Some(TOO_LATE), true),
        Attachment::Shadowed => (Some("its calls go to another copy of SQLite, which was loaded first"), false),
        Attachment::Attached if !has_run_without_us() => (Some(NEVER_INITIALIZED), false),
        Attachment::Attached | Attachment::OwnAllocator => (Some(OWN_ALLOCATOR), has_run_without_us()),
    };
    let is_capped =
        instance.is_capped.load(Relaxed) || counting == Counting::Wrapped && instance.options.get().memstatus;
    Diagnosis {
        module: &instance.path,
        instance: Some(instance),
        obstacle,
        is_unlimited: obstacle.is_some() && may_run && !is_capped,
        may_have_run: may_run || attachment == Attachment::OwnAllocator,
    }
}

/// Shows `visit` those that we know, unloaded ones too, and then the rest.
pub fn each(mut visit: impl FnMut(Diagnosis<'_>)) {
    registry::exclusively(|| {
        for instance in registry::all() {
            visit(diagnose(instance));
        }
        loader::for_each(|module| {
            if registry::in_module(module).is_none()
                && let obstacle @ Some(_) = obstacle_in(module)
            {
                let module = module.path();
                visit(Diagnosis { module, instance: None, obstacle, is_unlimited: true, may_have_run: true });
            }
        });
    });
}

/// Adds to the [`coverage`] list what was not noticed as it happened. Until the process `is_ending`, an install call
/// may yet come.
pub fn audit(is_ending: bool) {
    each(|copy| {
        if let Some(why) = copy.obstacle
            && copy.is_unlimited
            && (is_ending || ![NOT_INSTALLED, NEEDS_INSTALL].contains(&why))
            && !coverage::is_noted(copy.module)
        {
            coverage::note(copy.module, Coverage::None, why);
        }
    });
}

/// For when a limit may have been set, or an install call made: warns of each SQLite that a limit does not reach.
pub fn check_coverage() {
    if coverage::is_watched() && !INVENTORY.has_audited.swap(true, Relaxed) {
        #[cfg(feature = "interpose")]
        super::interpose::unannounced::start_intercepting();
        audit(false);
    }
    coverage::announce();
}
