//! Which SQLite the install and limit calls act on.

use crate::account::ledger::{Domain, Limit, Limits};
use crate::alloc::pressure;
use crate::settings::{self, Accounting};
use crate::sqlite::instance::Attachment;
use crate::sqlite::symbols::Sqlite;
use crate::sqlite::{attach, inventory, limits, registry};
use crate::standalone;
use core::sync::atomic::Ordering::Release;

/// `None` if there is no SQLite, and false if it is too late.
pub fn install(accounting: Accounting) -> Option<bool> {
    // In the C libraries our own symbols have the names of a shared SQLite's functions.
    #[cfg(feature = "interpose")]
    if !crate::sqlite::symbols::is_beside_us() {
        return crate::sqlite::interpose::loading::install(accounting);
    }
    let instance = registry::register(Sqlite::linked().or_else(Sqlite::first_loaded)?)?;
    instance.is_permanent.store(true, Release);
    Some(attach::install(instance, accounting))
}

/// Sets a limit in each SQLite that allocates from us, now or later, and returns the prior one of the first.
/// With none, it is the allocator's too.
pub fn heap_limit(which: Limit, limit: i64) -> i64 {
    let prior = set_everywhere(which, limit);
    if limit >= 0 {
        inventory::check_coverage();
    }
    prior
}

fn set_everywhere(which: Limit, limit: i64) -> i64 {
    let attached = || {
        let is_attached = |attachment| !matches!(attachment, Attachment::Shadowed | Attachment::NotInstalled);
        registry::all().filter(move |instance| is_attached(instance.attachment.get()) && instance.is_loaded())
    };
    let ours = || attached().filter(|instance| instance.attachment.get() != Attachment::TooLate);
    let running = || attached().filter(|instance| instance.is_running());
    let sole = ours().next().filter(|_| ours().count() == 1);
    // As SQLite's function, it initializes the one copy. Of several, the program may yet configure any.
    let Some(first) = running().next().or(sole) else {
        let (prior, asked) = limits::ask_of_later_copies(which, limit);
        if ours().next().is_some() {
            pressure::set_limits(Domain::STANDALONE, asked);
            return prior.capped(settings::get().caps).get(which);
        }
        let prior = standalone::heap_limit(which, limit);
        let read = |which: Limit| standalone::heap_limit(which, -1).max(0);
        pressure::set_limits(Domain::STANDALONE, Limits { soft: read(Limit::Soft), hard: read(Limit::Hard) });
        return prior;
    };
    for other in running().filter(|other| other.domain != first.domain) {
        limits::enforce(other, which, limit);
    }
    let prior = limits::enforce(first, which, limit);
    limits::ask_of_later_copies(which, limit);
    prior
}
