//! Which SQLite the install and limit calls act on.

use crate::account::ledger::{Domain, Limit, Limits};
use crate::alloc::pressure;
use crate::settings::{self, Accounting};
use crate::sqlite::instance::{Phase, Served, Standing};
use crate::sqlite::symbols::Sqlite;
use crate::sqlite::{attach, coverage, limits, registry, survey};
use crate::standalone::alone;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Relaxed, Release};

/// `None` if there is no SQLite, and false if it is too late.
pub fn install(accounting: Accounting) -> Option<bool> {
    // In the C libraries our own symbols have the names of a shared SQLite's functions.
    #[cfg(feature = "interpose")]
    if !crate::sqlite::symbols::is_beside_us() {
        return crate::sqlite::interpose::loading::install(accounting);
    }
    let served = registry::register(Sqlite::linked().or_else(Sqlite::first_loaded)?)?;
    served.is_permanent.store(true, Release);
    Some(attach::install(served, accounting))
}

/// The same for the SQLite in the module at `address`.
///
/// # Safety
/// If it `may_restart`, no other thread can come to that SQLite through the one module that uses it.
#[cfg_attr(not(feature = "interpose"), allow(unused_variables))]
pub unsafe fn install_in(address: usize, may_restart: bool) -> Option<bool> {
    #[cfg(feature = "interpose")]
    if let Some(module) = crate::os::loader::module_at(address) {
        // SAFETY: the caller's promise.
        return unsafe { crate::sqlite::interpose::loading::install_in(module, may_restart) };
    }
    None
}

/// For when a limit may have been set, or an install call made: names each SQLite that escapes.
pub fn check_coverage() {
    static HAS_LOOKED: AtomicBool = AtomicBool::new(false);
    if coverage::is_watched() && !HAS_LOOKED.swap(true, Relaxed) {
        #[cfg(feature = "interpose")]
        crate::sqlite::interpose::unheard::listen();
        survey::audit(false);
    }
    coverage::announce();
}

/// Sets a limit in each SQLite that allocates from us, now or later, and returns the prior one of the first.
/// With none, it is the allocator's too.
pub fn heap_limit(which: Limit, limit: i64) -> i64 {
    let prior = set_everywhere(which, limit);
    if limit >= 0 {
        check_coverage();
    }
    prior
}

fn set_everywhere(which: Limit, limit: i64) -> i64 {
    let attached = || {
        registry::all().filter(|served| {
            served.standing.get() != Standing::Shadowed
                && served.standing.get() != Standing::NotInstalled
                && served.is_loaded()
        })
    };
    let is_running = |served: &&Served| served.phase.get() == Phase::Running;
    let is_ours = |served: &&Served| served.standing.get() != Standing::TooLate;
    let sole = attached().find(is_ours).filter(|_| attached().filter(is_ours).count() == 1);
    // As SQLite's function, it initializes the one copy. Of several, the program may yet configure any.
    let Some(first) = attached().find(is_running).or(sole) else {
        let (prior, asked) = limits::ask_of_later_copies(which, limit);
        if attached().any(|served| is_ours(&served)) {
            pressure::set_limits(Domain::STANDALONE, asked);
            return prior.capped(settings::get().caps).get(which);
        }
        let prior = alone::heap_limit(which, limit);
        let read = |which: Limit| alone::heap_limit(which, -1).max(0);
        pressure::set_limits(Domain::STANDALONE, Limits { soft: read(Limit::Soft), hard: read(Limit::Hard) });
        return prior;
    };
    for other in attached().filter(is_running).filter(|other| other.index != first.index) {
        limits::set(other, which, limit);
    }
    let prior = limits::set(first, which, limit);
    limits::ask_of_later_copies(which, limit);
    prior
}
