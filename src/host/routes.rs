//! Which SQLite the `sqalloc_` functions and a preloaded library act on.

use super::alone::Alone;
use super::attach::{self, Refusal};
use super::library::{Library, Limit};
use super::serving::{self, Mode};
use super::{discovery, limits, linked};
use crate::allocator::control;
use crate::config::settings::Accounting;
use crate::ffi::sqalloc_host;
use crate::ledger::Limits;

/// Attaches to a SQLite that was loaded along with us. It cannot wait for a first call, because a
/// library that binds its own symbols initializes itself without one.
pub fn attach_at_load() {
    let sqlite = linked::address().filter(|_| linked::is_behind_us()).and_then(discovery::at);
    sqlite.inspect(|sqlite| sqlite.consider());
}

/// The program's SQLite: the one linked with it or, failing that, any that it has loaded.
pub fn find_host() -> Option<sqalloc_host> {
    let shared = linked::address().map_or_else(discovery::any, discovery::at);
    shared.map_or_else(linked::host, |sqlite| sqlite.host)
}

pub fn install(host: Option<sqalloc_host>, accounting: Accounting) -> Result<(), Refusal> {
    let wanted = if accounting == Accounting::Ledger { Mode::Ledger } else { Mode::Asked };
    attach::install(&host.ok_or(Refusal::NoSqlite)?, wanted)
}

/// As SQLite's limit functions, but the limit holds on our heap whoever does the accounting.
pub fn heap_limit(which: Limit, limit: i64) -> i64 {
    let Some(host) = serving::host() else {
        let prior = Alone.heap_limit(which, limit);
        let read = |which: Limit| Alone.heap_limit(which, -1).max(0);
        control::set_limits(Limits { soft: read(Limit::Soft), hard: read(Limit::Hard) });
        return prior;
    };
    // SAFETY: callable at any time.
    let prior = unsafe {
        match which {
            Limit::Soft => (host.soft_heap_limit64)(limit),
            Limit::Hard => (host.hard_heap_limit64)(limit),
        }
    };
    if limit >= 0 && serving::mode() != Mode::Ledger {
        limits::impose_caps(host);
        control::set_limits(limits::read(host));
    }
    prior
}
