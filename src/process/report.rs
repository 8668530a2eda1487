//! What the report that `SQALLOC_STATS` asks for says. [`text`](super::text) and [`json`](super::json) write it.

use crate::alloc::{LEDGER, control};
use crate::api::{self, Stats};
use crate::heap::{self, Class, ThreadCache};
use crate::sqlite::instance::{Counting, Instance};
use crate::sqlite::page_cache::CacheKind;
use crate::sqlite::{inventory, registry};
use crate::standalone;
use core::cmp::Reverse;

pub struct ExitReport {
    pub stats: Stats,
    /// `None` if we served allocations.
    pub why_inactive: Option<&'static str>,
    /// The copy that the first line is about: the one that used the most.
    pub main: Option<&'static Instance>,
    /// Whether any SQLite may have been used.
    may_have_run: bool,
}

impl ExitReport {
    pub fn gather() -> Self {
        let stats = api::stats();
        // Cached blocks would count as in use.
        LEDGER.recall(ThreadCache::flush);
        let (mut may_have_run, mut obstacle) = (false, None);
        inventory::each(|copy| {
            may_have_run |= copy.may_have_run;
            obstacle = obstacle.or(copy.obstacle);
        });
        let started = || registry::all().filter(|instance| instance.counting.get() != Counting::Undecided);
        let peak = |instance: &Instance| LEDGER.figures(Some(instance.domain)).peak_bytes;
        let main = started().max_by_key(|instance| (peak(instance), Reverse(instance.domain.index())));
        let why_inactive = match obstacle {
            _ if main.is_some_and(|main| main.counting.get() != Counting::Wrapped) || control::has_had_requests() => {
                None
            }
            None if standalone::is_in_use() && !standalone::is_direct() => {
                Some("the program installed its own allocator")
            }
            None => Some("no shared SQLite was loaded, and no other was found"),
            obstacle => obstacle,
        };
        Self { stats, why_inactive, main: main.or_else(|| registry::all().next()), may_have_run }
    }

    /// Whether the process had no use for a SQLite, or for us.
    pub fn is_empty(&self) -> bool {
        !self.may_have_run && self.why_inactive.is_some() && !standalone::is_in_use()
    }
}

/// Who keeps a copy's statistics, and why.
pub fn accounting(instance: Option<&Instance>) -> (&'static str, &'static str) {
    match instance.map_or(Counting::Undecided, |instance| instance.counting.get()) {
        Counting::Undecided | Counting::Ledger => ("ledger", ""),
        Counting::Off => ("off", ": the program turned MEMSTATUS off"),
        Counting::Asked => ("sqlite", ""),
        Counting::Wrapped => ("sqlite", ": the program wraps the allocator"),
        Counting::NoMutexes => ("sqlite", ": it runs without mutexes"),
        Counting::SmallMalloc => ("sqlite", ": SMALL_MALLOC is on"),
        Counting::NoStatusTable => ("sqlite", ": its counters could not be found"),
    }
}

/// Whose page cache a copy has, if it has started.
pub fn page_cache(instance: &Instance) -> Option<&'static str> {
    (instance.counting.get() != Counting::Undecided).then(|| match instance.cache_kind.get() {
        CacheKind::Sqalloc => "sqalloc",
        CacheKind::Sqlite => "sqlite",
        CacheKind::Program => "program",
    })
}

/// A class's size, its blocks in use, and the most that were in use or cached.
pub fn used_classes() -> impl Iterator<Item = (u64, u64, u64)> {
    let rows = Class::all().map(|class| (class.size(), heap::blocks_out(class)));
    rows.filter(|&(_, (_, peak))| peak > 0).map(|(size, (now, peak))| (size as u64, now as u64, peak as u64))
}
