//! The `SQALLOC_` variables, read once. A bad value gets one line on stderr and is ignored.

use super::parse;
use crate::allocator::control::{self, Kind};
use crate::allocator::pressure;
use crate::backends::fault::{self, Plan};
use crate::backends::{fixed, heap};
use crate::ledger::Limits;
use crate::os::{environment, stderr};
use core::ffi::CStr;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::OnceLock;

/// Who keeps SQLite's memory statistics and heap limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accounting {
    /// sqalloc's ledger, which scales with threads. SQLite's own counters are turned off, so its
    /// `sqlite3_memory_used` reads 0: ask [`stats`](crate::stats). Its limit functions and PRAGMAs work.
    Ledger,
    /// SQLite itself, under its global lock, as without sqalloc.
    Sqlite,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Report {
    Text,
    Json,
}

pub struct Settings {
    pub report: Option<Report>,
    pub accounting: Option<Accounting>,
    /// The operator's limits, which a program may lower but not raise.
    pub caps: Limits,
    /// Whether the operator asked for fault injection, and so wants to hear how it went.
    pub injects_faults: bool,
}

static NONE_IS_SET: AtomicBool = AtomicBool::new(false);

/// Looks at the environment, once, before the program can change it. Returns false if it sets nothing.
#[inline(always)]
pub fn look() -> bool {
    let any = environment::has_prefix(b"SQALLOC_");
    NONE_IS_SET.store(!any, Relaxed);
    any
}

/// Whether the operator asked to hear something at exit.
#[inline(always)]
pub fn wants_report() -> bool {
    !NONE_IS_SET.load(Relaxed) && (get().report.is_some() || get().injects_faults)
}

/// The first call also passes the backend, faults and limits on to the allocator.
#[inline(never)]
pub fn get() -> &'static Settings {
    static DEFAULTS: Settings = Settings { report: None, accounting: None, caps: Limits::NONE, injects_faults: false };
    static SETTINGS: OnceLock<Settings> = OnceLock::new();
    if NONE_IS_SET.load(Relaxed) { &DEFAULTS } else { SETTINGS.get_or_init(load) }
}

fn read<T>(name: &CStr, takes: &str, parse: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
    environment::with_variable(name, |text| {
        let value = parse(text);
        if value.is_none() && !text.trim_ascii().is_empty() {
            let (name, shown) = (name.to_bytes().escape_ascii(), text[..text.len().min(64)].escape_ascii());
            stderr::say(format_args!("ignoring {name}=\"{shown}\": it takes {takes}"));
        }
        value
    })?
}

fn load() -> Settings {
    let report = read(c"SQALLOC_STATS", "0, 1 or json", |text| {
        let format = parse::choice(text, &[("json", Some(Report::Json)), ("text", Some(Report::Text))]);
        format.or_else(|| Some(parse::switch(text)?.then_some(Report::Text)))
    });
    let accounting = read(c"SQALLOC_ACCOUNTING", "ledger or sqlite", |text| {
        parse::choice(text, &[("ledger", Accounting::Ledger), ("sqlite", Accounting::Sqlite)])
    });
    if let Some(allowed) = read(c"SQALLOC_HUGE_PAGES", "0 or 1", parse::switch) {
        heap::HUGE_PAGES.store(allowed, Relaxed);
    }
    let limit = |name: &CStr| read(name, parse::SIZE_FORMS, parse::size).unwrap_or(0) as i64;
    let caps = Limits::NONE.with_hard(limit(c"SQALLOC_HARD_LIMIT")).with_soft(limit(c"SQALLOC_SOFT_LIMIT"));
    pressure::set_limits(caps);
    let counts_requests = load_backend();
    let plan = load_fault_plan().or(counts_requests.then_some(fault::COUNT_ONLY));
    plan.inspect(|&plan| control::arm_faults(plan));
    Settings { report: report.flatten(), accounting, caps, injects_faults: plan.is_some() }
}

/// Returns whether the backend named is `fault`: the heap, with its requests counted.
fn load_backend() -> bool {
    let named = read(c"SQALLOC_BACKEND", "heap, system, debug, fixed or fault", |text| {
        let kind = parse::choice(text, &Kind::ALL.map(|kind| (kind.name(), Some(kind))));
        kind.or_else(|| parse::choice(text, &[("fault", None)]))
    });
    let size = read(c"SQALLOC_FIXED_SIZE", "a size of at least 4k, such as 64M", |text| {
        parse::size(text).map(|size| size as usize).filter(|&size| size >= fixed::MIN_SIZE)
    });
    if let Some(kind) = named.map_or(size.map(|_| Kind::Fixed), |kind| kind) {
        // SAFETY: no buffer is given.
        unsafe { control::choose(kind, None, size.unwrap_or(0)) };
    }
    named == Some(None)
}

fn load_fault_plan() -> Option<Plan> {
    let number = |name: &CStr| read(name, "a request's number, from 1", parse::count).filter(|&number| number > 0);
    let (at, from) = (number(c"SQALLOC_FAIL_AT"), number(c"SQALLOC_FAIL_FROM"));
    if at.is_some() && from.is_some() {
        stderr::say(format_args!("ignoring SQALLOC_FAIL_AT: SQALLOC_FAIL_FROM is set too, and only one is taken"));
    }
    from.map(Plan::From).or(at.map(Plan::At))
}
