//! The `SQALLOC_` variables, read once. A bad value gets one line on stderr and is ignored, unless
//! `SQALLOC_REQUIRE` is set, which stops the process instead.

mod names;
pub mod parse;
mod perturb;

use crate::account::ledger::Limits;
use crate::account::owners::{refusal, table};
use crate::alloc::control::{self, BackendKind};
use crate::alloc::{pressure, wipe};
use crate::backends::fault::{self, Plan};
use crate::backends::fixed;
use crate::heap;
use crate::os::cell::EnumCell;
use crate::os::{self, environment, loader, process, stderr};
use core::ffi::CStr;
use core::fmt::Arguments;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;
use std::sync::OnceLock;

/// Who keeps SQLite's memory statistics and heap limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accounting {
    /// sqalloc's ledger, which scales with threads. SQLite's own statistics, limit functions and PRAGMAs work.
    Ledger,
    /// SQLite itself, under its global lock, as without sqalloc.
    Sqlite,
}

/// Which page cache SQLite uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum PageCache {
    /// sqalloc's, which takes no lock and gives a closed database's memory back.
    Sqalloc,
    /// SQLite's own, made to obey the limits.
    Sqlite,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ReportFormat {
    Text,
    Json,
}

pub struct Settings {
    pub report: Option<ReportFormat>,
    pub accounting: Option<Accounting>,
    /// The operator's limits, which a program may lower but not raise.
    pub caps: Limits,
    /// Whether the operator asked for fault injection, and so wants to know how it went.
    pub injects_faults: bool,
    /// The process that the launcher started.
    pub launched: Option<u32>,
    /// Whether modules' private symbol tables are searched for SQLite.
    pub searches: bool,
    pub has_stats_file: bool,
    /// Whether owners are to be tracked, if the operator has said.
    tracks_owners: Option<bool>,
    /// The program may change it later.
    page_cache: EnumCell<Option<PageCache>>,
}

/// SQLite needs more than this to open a database and read from it.
const TOO_SMALL: u64 = 16 << 10;
/// A cache size below this, with no unit, was most likely taken from a PRAGMA.
const LIKE_A_PRAGMA: u64 = 1 << 20;

impl Settings {
    /// Whether more than a mere report depends on knowing the connections.
    pub fn names_connections(&self) -> bool {
        table::connection_limit() > 0 || refusal::includes_sql() || self.has_stats_file
    }

    /// Whether the variables ask for owners to be tracked, once a SQLite starts.
    pub fn wants_owners(&self) -> bool {
        let is_shown = self.report.is_some() || self.has_stats_file;
        table::connection_limit() > 0 || refusal::includes_sql() || self.tracks_owners.unwrap_or(is_shown)
    }
}

struct State {
    settings: OnceLock<Settings>,
    /// `SQALLOC_REQUIRE`. It is apart from the other settings, since it is needed while they are read.
    is_required: AtomicBool,
    is_exiting: AtomicBool,
}

static STATE: State =
    State { settings: OnceLock::new(), is_required: AtomicBool::new(false), is_exiting: AtomicBool::new(false) };

/// Every program writes this as it starts. It is zero until then, so apart from [`STATE`] it costs no page of `.data`.
static NONE_IS_SET: AtomicBool = AtomicBool::new(false);

/// Looks at the environment, once, before the program can change it. Returns false if it sets nothing.
#[inline(always)]
pub fn scan_environment() -> bool {
    let any = environment::has_prefix(names::PREFIX.as_bytes()) || perturb::may_be_set();
    NONE_IS_SET.store(!any, Relaxed);
    any
}

#[inline(always)]
pub fn is_any_set() -> bool {
    !NONE_IS_SET.load(Relaxed)
}

/// The first call also passes the backend, faults and limits on to the allocator.
#[inline(never)]
pub fn get() -> &'static Settings {
    STATE.settings.get_or_init(load)
}

/// The page cache that the operator or the program asked for.
pub fn page_cache() -> Option<PageCache> {
    get().page_cache.get()
}

pub fn set_page_cache(cache: PageCache) {
    get().page_cache.set(Some(cache));
}

/// From now on a stop changes only the status, so what the program has printed is not lost.
pub fn note_exit() {
    STATE.is_exiting.store(true, Relaxed);
}

/// Prints one line, and ends the process if the operator asked for that.
pub fn warn(message: Arguments<'_>) {
    /// As the command's own failures.
    const STATUS: i32 = 125;
    if STATE.is_required.load(Relaxed) {
        stderr::print_line(format_args!("stopping for SQALLOC_REQUIRE: {message}"));
        if STATE.is_exiting.load(Relaxed) {
            process::flush_streams();
        }
        process::exit_at_once(STATUS);
    }
    stderr::print_line(message);
}

/// The same for a variable that is otherwise ignored.
pub fn reject(variable_and_why: Arguments<'_>) {
    warn(format_args!("{}{variable_and_why}", if STATE.is_required.load(Relaxed) { "" } else { "ignoring " }));
}

fn read<T>(name: &CStr, takes: &str, parse: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
    if !is_any_set() {
        return None;
    }
    environment::with_variable(name, |text| {
        let value = parse(text);
        if value.is_none() && !text.trim_ascii().is_empty() {
            let (name, shown) = (name.to_bytes().escape_ascii(), text[..text.len().min(64)].escape_ascii());
            reject(format_args!("{name}=\"{shown}\": it takes {takes}"));
        }
        value
    })?
}

fn read_switch(name: &CStr) -> Option<bool> {
    read(name, "0 or 1", parse::switch)
}

fn size(text: &[u8]) -> Option<u64> {
    parse::size(text, os::allowed_memory)
}

/// 0 if it is not set. One that is far too small holds all the same, but was most likely meant in another unit.
fn read_limit(name: &CStr) -> u64 {
    let bytes = read(name, parse::SIZE_FORMS, size).unwrap_or(0);
    if (1..TOO_SMALL).contains(&bytes) {
        warn(format_args!(
            "{} was read as {bytes} bytes, which is less than a database needs to open; for megabytes, add M",
            name.to_bytes().escape_ascii()
        ));
    }
    bytes
}

/// `PRAGMA cache_size` counts pages or KiB. A small size is valid, so even `SQALLOC_REQUIRE` lets it pass.
fn read_cache_size() -> u64 {
    const NAME: &CStr = c"SQALLOC_CACHE_SIZE";
    let bytes = read_limit(NAME);
    if (TOO_SMALL..LIKE_A_PRAGMA).contains(&bytes) && environment::with_variable(NAME, parse::count).flatten().is_some()
    {
        stderr::print_line(format_args!(
            "SQALLOC_CACHE_SIZE was read as {bytes} bytes, not as pages or KiB as in PRAGMA cache_size; \
             add a unit, as in 64M"
        ));
    }
    bytes
}

fn warn_of_unknown_variables() {
    use names::{NAMES, PREFIX};
    environment::for_each_name(PREFIX.as_bytes(), |name| {
        if !NAMES.iter().any(|known| known.as_bytes() == name) {
            let start = &name[..name.len().min(64)];
            let (shown, nearest) = (start.escape_ascii(), names::nearest(start));
            reject(format_args!("{PREFIX}{shown}: there is no such variable; the nearest is {PREFIX}{nearest}"));
        }
    });
}

fn load() -> Settings {
    STATE.is_required.store(read_switch(c"SQALLOC_REQUIRE") == Some(true), Relaxed);
    if is_any_set() {
        warn_of_unknown_variables();
    }
    let report = read(c"SQALLOC_STATS", "0, 1 or json", |text| {
        let format = parse::choice(text, &[("json", Some(ReportFormat::Json)), ("text", Some(ReportFormat::Text))]);
        format.or_else(|| Some(parse::switch(text)?.then_some(ReportFormat::Text)))
    });
    let accounting = read(c"SQALLOC_ACCOUNTING", "ledger or sqlite", |text| {
        parse::choice(text, &[("ledger", Accounting::Ledger), ("sqlite", Accounting::Sqlite)])
    });
    if let Some(allowed) = read_switch(c"SQALLOC_HUGE_PAGES") {
        heap::HUGE_PAGES.store(allowed, Relaxed);
    }
    let (hard, soft) = (read_limit(c"SQALLOC_HARD_LIMIT"), read_limit(c"SQALLOC_SOFT_LIMIT"));
    let caps = Limits::NONE.with_hard(hard as i64).with_soft(soft as i64);
    pressure::set_caps(caps);
    pressure::set_cache_size(read_cache_size());
    load_owners_and_wiping();
    let page_cache = read(c"SQALLOC_PAGE_CACHE", "sqalloc or sqlite", |text| {
        parse::choice(text, &[("sqalloc", PageCache::Sqalloc), ("sqlite", PageCache::Sqlite)])
    });
    let launched = read(c"SQALLOC_LAUNCHED", "a process id", |text| parse::count(text)?.try_into().ok());
    let counts_requests = load_backend();
    let plan = load_fault_plan().or(counts_requests.then_some(fault::COUNT_ONLY));
    if let Some(plan) = plan {
        control::arm_faults(plan);
    }
    Settings {
        report: report.flatten(),
        accounting,
        caps,
        injects_faults: plan.is_some(),
        launched,
        page_cache: EnumCell::new(page_cache),
        tracks_owners: read_switch(c"SQALLOC_OWNERS"),
        searches: read_switch(c"SQALLOC_SEARCH").unwrap_or(true),
        has_stats_file: read(c"SQALLOC_STATS_FILE", "a path", |path| Some(!path.is_empty())).unwrap_or(false),
    }
}

fn load_owners_and_wiping() {
    let limit = read_limit(c"SQALLOC_CONNECTION_LIMIT");
    if limit > 0 {
        table::set_connection_limit(table::as_limit(Some(limit)));
    }
    refusal::set_includes_sql(read_switch(c"SQALLOC_TRACE_SQL") == Some(true));
    wipe::set(read_switch(c"SQALLOC_WIPE") == Some(true));
    if is_any_set()
        && let Some(byte) = perturb::byte()
    {
        wipe::perturb_with(byte);
    }
}

/// Returns whether the backend named is `fault`: the heap, with its requests counted.
fn load_backend() -> bool {
    let named = read(c"SQALLOC_BACKEND", "heap, system, debug, fixed or fault", |text| {
        let kind = parse::choice(text, &BackendKind::ALL.map(|kind| (kind.name(), Some(kind))));
        kind.or_else(|| parse::choice(text, &[("fault", None)]))
    });
    let size = read(c"SQALLOC_FIXED_SIZE", "a size of at least 4k, such as 64M", |text| {
        usize::try_from(size(text)?).ok().filter(|&size| size >= fixed::MIN_SIZE)
    });
    // A sanitizer would miss SQLite's blocks in our heap, and take what only they point to for leaks.
    let default = size.map(|_| BackendKind::Fixed).or(loader::has_sanitizer().then_some(BackendKind::System));
    if let Some(kind) = named.unwrap_or(default) {
        // SAFETY: no buffer is given.
        unsafe { control::choose(kind, None, size.unwrap_or(0)) };
    }
    named == Some(None)
}

fn load_fault_plan() -> Option<Plan> {
    let number = |name: &CStr| read(name, "a request's number, from 1", parse::count).filter(|&number| number > 0);
    let (at, from) = (number(c"SQALLOC_FAIL_AT"), number(c"SQALLOC_FAIL_FROM"));
    if at.is_some() && from.is_some() {
        reject(format_args!("SQALLOC_FAIL_AT: SQALLOC_FAIL_FROM is set too, and only one is taken"));
    }
    from.map(Plan::From).or(at.map(Plan::At))
}
