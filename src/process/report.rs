//! What the report that `SQALLOC_STATS` asks for says. [`text`](super::text) and [`json`](super::json) write it.

use crate::alloc::{LEDGER, control};
use crate::api::{self, Stats};
use crate::heap::{self, Class, ThreadCache};
use crate::sqlite::instance::{Mode, Pages, Served};
use crate::sqlite::{registry, survey};
use crate::standalone;
use core::cmp::Reverse;

pub struct Report {
    pub stats: Stats,
    /// `None` if we served allocations.
    pub why_inactive: Option<&'static str>,
    /// The copy that the first line is about: the one that used the most.
    pub main: Option<&'static Served>,
    /// Whether any SQLite may have been used.
    may_have_run: bool,
}

impl Report {
    pub fn gather() -> Self {
        let stats = api::stats();
        // Cached blocks would count as in use.
        LEDGER.recall(ThreadCache::flush);
        let (mut may_have_run, mut obstacle) = (false, None);
        survey::each(|finding| {
            (may_have_run, obstacle) = (may_have_run || finding.may_have_run, obstacle.or(finding.obstacle))
        });
        let started = || registry::all().filter(|served| served.mode.get() != Mode::Unused);
        let peak = |served: &Served| LEDGER.figures(Some(served.domain())).peak_bytes;
        let main = started().max_by_key(|served| (peak(served), Reverse(served.index)));
        let why_inactive = match obstacle {
            _ if main.is_some_and(|main| main.mode.get() != Mode::Wrapped) || control::has_served() => None,
            None if standalone::is_in_use() && !standalone::is_plain() => {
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
pub fn accounting(served: Option<&Served>) -> (&'static str, &'static str) {
    match served.map_or(Mode::Unused, |served| served.mode.get()) {
        Mode::Unused | Mode::Ledger => ("ledger", ""),
        Mode::Off => ("off", ": the program turned MEMSTATUS off"),
        Mode::Asked => ("sqlite", ""),
        Mode::Wrapped => ("sqlite", ": the program wraps the allocator"),
        Mode::NoMutexes => ("sqlite", ": it runs without mutexes"),
        Mode::SmallMalloc => ("sqlite", ": SMALL_MALLOC is on"),
        Mode::NoCounters => ("sqlite", ": its counters could not be found"),
    }
}

/// Whose page cache a copy has, if it has started.
pub fn page_cache(served: &Served) -> Option<&'static str> {
    (served.mode.get() != Mode::Unused).then(|| match served.pages.get() {
        Pages::Sqalloc => "sqalloc",
        Pages::Sqlite => "sqlite",
        Pages::Program => "program",
    })
}

/// A class's size, its blocks in use, and the most that were in use or cached.
pub fn used_classes() -> impl Iterator<Item = (u64, u64, u64)> {
    let rows = Class::all().map(|class| (class.size(), heap::blocks_out(class)));
    rows.filter(|&(_, (_, peak))| peak > 0).map(|(size, (now, peak))| (size as u64, now as u64, peak as u64))
}
