//! The snapshot of the allocator's figures, for Rust and for C.

use crate::account::ledger::{Domain, Limits, Mark, WINDOW};
use crate::account::owners::census::SQALLOC_UNKNOWN;
use crate::account::owners::{sums, table};
use crate::alloc::hooks::{self, Event};
use crate::alloc::{LEDGER, control, pressure};
use crate::backends::fault;
use crate::pcache::counters;
use crate::settings;
use crate::sqlite::{page_cache, registry};

/// The allocator's figures at one moment. New fields are only ever added at the end.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Usable bytes in live blocks.
    pub in_use: u64,
    /// The most that `in_use` has been since the peak was last reset.
    pub peak: u64,
    /// Live blocks.
    pub blocks: u64,
    /// Bytes held from the OS, in use or not.
    pub held: u64,
    /// Requests that failed: at the hard limit, for lack of memory, or by injection.
    pub refusals: u64,
    /// The largest size asked for.
    pub largest_request: u64,
    /// The soft limit in force on our heap; 0 for none.
    pub soft_limit: u64,
    /// The hard limit in force on our heap; 0 for none.
    pub hard_limit: u64,
    /// Requests counted since faults were last armed.
    pub fault_requests: u64,
    /// How many of those were made to fail.
    pub faults_fired: u64,
    /// The part of `in_use` that is pages in sqalloc's page cache.
    pub page_bytes: u64,
    /// Open caches of that kind: one for each database and each temporary table.
    pub page_caches: u64,
    /// Idle pages that were taken from a cache: for another cache, to keep a limit, or on request.
    pub pages_taken: u64,
    /// The size that all file and temporary caches share; 0 for none, or if sqalloc's cache is not in use.
    pub cache_size: u64,
    /// Pages of files and temporary tables that sqalloc's cache had when SQLite asked.
    pub page_hits: u64,
    /// Those that it did not have.
    pub page_misses: u64,
    /// The misses of pages that it had dropped for lack of room. More memory would save these.
    pub page_rereads: u64,
    /// The limit of each connection; 0 for none.
    pub connection_limit: u64,
    /// Connections that are open, or kept alive by statements that are not finalized. Those with no mutex are seen only
    /// while owners are tracked. It is `SQALLOC_UNKNOWN` if some are known to be missing.
    pub(crate) open_connections: i64,
}

impl Stats {
    /// Connections that are open, or kept alive by statements that are not finalized. Those with no mutex, as
    /// rusqlite's, are seen only while owners are tracked. It is `None` if some are known to be missing.
    pub fn open_connections(&self) -> Option<u64> {
        self.open_connections.try_into().ok()
    }

    /// Each field that is always known, with its name.
    pub(crate) fn fields(&self) -> [(&'static str, u64); 18] {
        macro_rules! named {
            ($($field:ident),+) => { [$((stringify!($field), self.$field)),+] };
        }
        named!(
            in_use,
            peak,
            blocks,
            held,
            refusals,
            largest_request,
            soft_limit,
            hard_limit,
            fault_requests,
            faults_fired,
            page_bytes,
            page_caches,
            pages_taken,
            cache_size,
            page_hits,
            page_misses,
            page_rereads,
            connection_limit
        )
    }
}

/// Those of the copy of SQLite that uses the most, or the tightest if several use about as much.
fn limits() -> Limits {
    let running = || registry::running().map(|instance| instance.domain);
    let weight = |domain: Domain| LEDGER.estimate_of(domain).max(0) / WINDOW;
    let Some(most) = running().map(weight).max() else { return pressure::limits(Domain::STANDALONE) };
    let heaviest = running().filter(|&domain| weight(domain) >= most).map(pressure::limits);
    heaviest.fold(settings::get().caps, Limits::capped)
}

/// Reads the allocator's figures. They are exact while no other thread is inside an allocation.
pub fn stats() -> Stats {
    settings::get();
    let (figures, limits) = (LEDGER.figures(None), limits());
    let (page_bytes, page_caches) = counters::totals();
    let lookups = counters::lookups();
    Stats {
        in_use: figures.bytes as u64,
        peak: figures.peak_bytes as u64,
        blocks: figures.blocks as u64,
        held: control::backend().held() as u64,
        refusals: figures.refusals as u64,
        largest_request: figures.largest_request as u64,
        soft_limit: limits.soft as u64,
        hard_limit: limits.hard as u64,
        fault_requests: fault::requests(),
        faults_fired: fault::fired(),
        // Another thread may be between the two counts.
        page_bytes: page_bytes.min(figures.bytes as u64),
        page_caches,
        pages_taken: counters::pages_taken(),
        cache_size: if page_cache::is_ruled_out() { 0 } else { pressure::cache_size() as u64 },
        page_hits: lookups.hits,
        page_misses: lookups.misses,
        page_rereads: lookups.rereads,
        connection_limit: table::connection_limit() as u64,
        open_connections: sums::open_connections().map_or(SQALLOC_UNKNOWN, |count| count as i64),
    }
}

/// Lowers [`Stats::peak`] to the current use, and returns what it was.
pub fn reset_peak() -> u64 {
    let peak = LEDGER.reset(None, Mark::Bytes).peak_bytes;
    hooks::notify(Event::Adjusted);
    peak as u64
}
