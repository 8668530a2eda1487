//! The list of SQLites that some limit does not reach. The warnings, `SQALLOC_REQUIRE` and the stats file all go by it.

use super::instance::ModulePath;
use super::limits;
use super::printable::Printable;
use crate::account::ledger::Limits;
use crate::account::owners::table;
use crate::alloc::hooks::{self, Event};
use crate::alloc::pressure;
use crate::os::lock::{ForkLock, Lock};
use crate::settings;

/// Later ones are only counted.
const MOST: usize = 32;
/// In the order of a [`LimitSet`]'s bits.
const VARIABLES: [&str; 4] = ["HARD_LIMIT", "SOFT_LIMIT", "CONNECTION_LIMIT", "CACHE_SIZE"];

/// A bit for each of the hard limit, the soft limit, the connection limit and the cache size.
pub type LimitSet = u8;

/// Which limits reach a SQLite, from the most to the fewest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Coverage {
    Full,
    /// It is served, but does not have our page cache.
    NoCacheSize,
    /// It enforces the variables' hard and soft limits itself.
    CapsOnly,
    None,
}

pub struct Uncovered {
    pub module: ModulePath,
    /// Any advice follows a semicolon.
    why: &'static str,
    coverage: Coverage,
    is_announced: bool,
}

struct UncoveredList {
    entries: [Option<Uncovered>; MOST],
    unlisted: usize,
}

static LIST: Lock<UncoveredList> = Lock::new(UncoveredList { entries: [const { None }; _], unlisted: 0 });

pub fn fork_lock() -> &'static dyn ForkLock {
    &LIST
}

/// A soft limit that only follows the hard one does not count.
fn bits(Limits { soft, hard }: Limits) -> LimitSet {
    u8::from(hard > 0) | u8::from(soft > 0 && soft != hard) << 1
}

impl Coverage {
    /// The limits that are set, and that it leaves out.
    fn missed(self) -> LimitSet {
        let caps = bits(settings::get().caps);
        let cache_size = u8::from(pressure::cache_size() > 0) << 3;
        let those_that_need_us = bits(limits::asked()) | u8::from(table::connection_limit() > 0) << 2 | cache_size;
        match self {
            Self::Full => 0,
            Self::NoCacheSize => cache_size,
            Self::CapsOnly => those_that_need_us,
            Self::None => those_that_need_us | caps,
        }
    }
}

impl Uncovered {
    pub fn limits(&self) -> LimitSet {
        self.coverage.missed()
    }

    pub fn reason(&self) -> &'static str {
        self.why.split(';').next().unwrap_or(self.why)
    }

    /// With no limit set, one that is not served is still worth knowing of: the figures leave it out.
    fn is_shown(&self) -> bool {
        self.limits() != 0 || self.coverage > Coverage::NoCacheSize && !has_limits()
    }
}

/// Whether anything bounds SQLite's memory from outside it.
pub fn has_limits() -> bool {
    Coverage::None.missed() != 0
}

/// Whether anyone would be warned of a SQLite that is not served, before the process exits.
pub fn is_watched() -> bool {
    has_limits() || settings::get().has_stats_file
}

/// Notes the coverage of a module's SQLite from now on, and warns if it misses a limit. No lock below the registry's is
/// held.
pub fn note(module: &[u8], coverage: Coverage, why: &'static str) {
    let (module, mut list) = (ModulePath::from_end(module), LIST.lock());
    let place = list.entries.iter_mut().find(|place| place.as_ref().is_none_or(|known| known.module[..] == *module));
    match place {
        Some(Some(known)) if known.coverage == coverage => return,
        Some(Some(known)) => (known.coverage, known.why) = (coverage, why),
        _ if coverage == Coverage::Full => return,
        Some(vacant) => *vacant = Some(Uncovered { module, why, coverage, is_announced: false }),
        None => list.unlisted += usize::from(coverage.missed() != 0),
    }
    drop(list);
    announce();
}

pub fn is_noted(module: &[u8]) -> bool {
    let module = ModulePath::from_end(module);
    LIST.lock()
        .entries
        .iter()
        .flatten()
        .any(|known| known.module[..] == *module && known.coverage > Coverage::NoCacheSize)
}

/// Gives each module its one warning, once a limit that does not reach it is set.
pub fn announce() {
    if each(|_| ()) > 0 {
        // First, since the warning may end the process.
        hooks::notify(Event::Uncovered);
    }
    let next = || {
        let mut list = LIST.lock();
        let entry = list.entries.iter_mut().flatten().find(|entry| !entry.is_announced && entry.limits() != 0)?;
        entry.is_announced = true;
        Some((entry.module, entry.coverage, entry.limits(), entry.why))
    };
    while let Some((module, coverage, limits, why)) = next() {
        let (module, variable) = (Printable::of_module(&module), VARIABLES[limits.trailing_zeros() as usize]);
        if coverage == Coverage::NoCacheSize {
            settings::warn(format_args!("the cache size has no effect on the SQLite in {module}: {why}"));
        } else {
            settings::warn(format_args!("SQALLOC_{variable} does not reach the SQLite in {module}: {why}"));
        }
    }
}

/// Shows `visit` those that are listed, and returns how many there are in all.
pub fn each(mut visit: impl FnMut(&Uncovered)) -> usize {
    // Reading the settings takes other locks.
    settings::get();
    let list = LIST.lock();
    list.entries.iter().flatten().filter(|entry| entry.is_shown()).inspect(|entry| visit(entry)).count() + list.unlisted
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_soft_limit_counts_only_if_it_differs() {
        for (soft, hard, expected) in [(0, 0, 0b00), (9, 9, 0b01), (9, 0, 0b10), (5, 9, 0b11)] {
            assert_eq!(bits(Limits { soft, hard }), expected);
        }
    }
}
