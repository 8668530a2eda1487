//! Which SQLite the `sqalloc_` functions and a preloaded library act on.

use super::alone::Alone;
use super::attach::{self, Refusal};
use super::library::{Library, Limit};
use super::serving::{self, Mode};
use super::{discovery, limits, linked};
use crate::allocator::pressure;
use crate::config::settings::Accounting;
use crate::ledger::Limits;
use crate::os::loader;

/// Attaches to a SQLite that was loaded along with us. It cannot wait for a first call, because a
/// library that binds its own symbols initializes itself without one.
#[inline(always)]
pub fn attach_at_load() {
    #[inline(never)]
    fn attach(address: usize) {
        linked::is_behind_us().then(|| discovery::at(address)).flatten().inspect(|sqlite| sqlite.consider());
    }
    if let Some(address) = linked::address() {
        attach(address);
    }
}

/// Installs us in the program's SQLite: the one linked with it or, failing that, any that it has loaded.
pub fn install(accounting: Accounting) -> Result<(), Refusal> {
    let is_beside_us = |address: usize| loader::own_module().is_some_and(|own| own.range.contains(&address));
    let shared = match linked::address() {
        Some(address) if is_beside_us(address) => None,
        Some(address) => discovery::at(address),
        None => discovery::any(),
    };
    let (host, mutex) =
        shared.map_or_else(|| (linked::host(), linked::main_mutex()), |sqlite| (sqlite.host, sqlite.main_mutex));
    let host = host.ok_or(Refusal::NoSqlite)?;
    let install = || attach::install(&host, if accounting == Accounting::Ledger { Mode::Ledger } else { Mode::Asked });
    mutex.inspect(|&mutex| attach::prepare(mutex)).map_or_else(install, |mutex| mutex.around(install))
}

/// As SQLite's limit functions, but the limit holds even where the program turned MEMSTATUS off.
pub fn heap_limit(which: Limit, limit: i64) -> i64 {
    let Some(host) = serving::host() else {
        let prior = Alone.heap_limit(which, limit);
        let read = |which: Limit| Alone.heap_limit(which, -1).max(0);
        pressure::set_limits(Limits { soft: read(Limit::Soft), hard: read(Limit::Hard) });
        return prior;
    };
    // SAFETY: they take no pointer.
    let prior = unsafe {
        match which {
            Limit::Soft => (host.soft_heap_limit64)(limit),
            Limit::Hard => (host.hard_heap_limit64)(limit),
        }
    };
    if limit >= 0 {
        limits::impose_caps(host);
        limits::read(host).filter(|_| serving::mode() == Mode::Off).inspect(|&limits| pressure::set_limits(limits));
    }
    prior
}
