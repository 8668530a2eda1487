//! The report that `SQALLOC_STATS` asks for.

use crate::allocator::LEDGER;
use crate::allocator::control;
use crate::api::{self, Stats};
use crate::backends::fault;
use crate::backends::heap::{self, Cache, Class};
use crate::config::settings::Report;
use crate::config::slot;
use crate::host::serving::{self, Mode};
use crate::host::{attach, copies, discovery, linked};
use crate::os::stderr::{self, Stderr};
use core::ffi::CStr;
use core::fmt::{self, Display, Write};

/// The text report lists only the classes that held the most.
const CLASSES_LISTED: usize = 12;

pub fn print(format: Report) {
    let stats = api::stats();
    // Cached blocks would count as in use.
    LEDGER.recall(Cache::flush);
    let write = if format == Report::Json { write_json } else { write_text };
    let _ = write(&mut Stderr::new(), why_inactive(), &stats);
}

pub fn print_faults() {
    // A shell or `make` that merely passes the variable on has nothing to say.
    if control::has_served() {
        stderr::say(format_args!("{}", Faults(&api::stats())));
    }
}

/// `None` if we served SQLite's allocations.
fn why_inactive() -> Option<&'static str> {
    Some(match serving::host() {
        Some(_) if serving::has_started() => return None,
        None if attach::came_late() => "SQLite was initialized before sqalloc could attach",
        _ if control::has_served() => return None,
        Some(host) if serving::current_methods(host).is_some() => "SQLite is loaded but was never initialized",
        Some(_) => "the program installed its own allocator",
        None if slot::custom().is_some() => "the program installed its own allocator",
        None if copies::all().any(|sqlite| sqlite.host.is_none()) => "this SQLite is older than 3.31",
        None if discovery::loaded()[0].is_some() => {
            "SQLite is loaded, but no call to it came through sqalloc; call sqalloc_install"
        }
        None if linked::address().is_some() => "SQLite is linked statically; call sqalloc_install",
        None => "no shared SQLite was loaded; one that is linked statically needs sqalloc_install",
    })
}

/// Who keeps the statistics, and why.
fn accounting() -> (&'static str, &'static str) {
    match serving::mode() {
        Mode::Unused | Mode::Ledger => ("ledger", ""),
        Mode::Off => ("off", ": the program turned MEMSTATUS off"),
        Mode::Asked => ("sqlite", ""),
        Mode::Wrapped => ("sqlite", ": the program wraps the allocator"),
        Mode::NoMutexes => ("sqlite", ": it runs without mutexes"),
        Mode::SmallMalloc => ("sqlite", ": SMALL_MALLOC is on"),
        Mode::Bypassed => ("sqlite", ": no module links to it"),
    }
}

fn sqlite_version() -> Option<&'static str> {
    // SAFETY: SQLite returns a constant string, and stays loaded.
    serving::host().and_then(|host| unsafe { CStr::from_ptr((host.libversion)()) }.to_str().ok())
}

/// A class's size, its blocks in use, and the most that were in use or cached.
fn used_classes() -> impl Iterator<Item = (u64, u64, u64)> {
    let rows = Class::all().map(|class| (class.size(), heap::blocks_out(class)));
    rows.filter(|&(_, (_, peak))| peak > 0).map(|(size, (now, peak))| (size as u64, now as u64, peak as u64))
}

fn write_text(out: &mut Stderr, why_inactive: Option<&str>, stats: &Stats) -> fmt::Result {
    if let Some(reason) = why_inactive {
        return writeln!(out, "sqalloc: inactive: {reason}");
    }
    let (name, version) = sqlite_version().map_or(("no SQLite", ""), |version| ("SQLite ", version));
    let (counter, why) = accounting();
    writeln!(out, "sqalloc: active ({name}{version}, backend {}, accounting {counter}{why})", control::kind().name())?;
    writeln!(out, "  in use       {} in {} blocks", Size(stats.in_use), stats.blocks)?;
    writeln!(out, "  peak         {}", Size(stats.peak))?;
    writeln!(out, "  held from OS {}", Size(stats.held))?;
    for (label, limit) in [("soft", stats.soft_limit), ("hard", stats.hard_limit)] {
        if limit > 0 {
            writeln!(out, "  {label} limit   {}", Size(limit))?;
        }
    }
    writeln!(out, "  refusals     {:>6}", stats.refusals)?;
    if fault::is_armed() || stats.fault_requests > 0 {
        writeln!(out, "  {}", Faults(stats))?;
    }
    write_classes(out)
}

fn write_classes(out: &mut Stderr) -> fmt::Result {
    let weight = |&(size, _, peak): &(u64, u64, u64)| (size * peak, size);
    let total = used_classes().count();
    if total > 0 {
        writeln!(out, "  size class  blocks in use  peak blocks  peak bytes")?;
    }
    let heavier = |row: &(u64, u64, u64)| used_classes().filter(|other| weight(other) > weight(row)).count();
    for (size, now, peak) in used_classes().filter(|row| heavier(row) < CLASSES_LISTED) {
        writeln!(out, "  {size:>10}  {now:>13}  {peak:>11}  {}", Size(size * peak))?;
    }
    if total > CLASSES_LISTED {
        writeln!(out, "  and {} lighter classes; SQALLOC_STATS=json lists all", total - CLASSES_LISTED)?;
    }
    Ok(())
}

fn write_json(out: &mut Stderr, why_inactive: Option<&str>, stats: &Stats) -> fmt::Result {
    write!(out, "{{\"active\":{}", why_inactive.is_none())?;
    let (backend, counter) = (Some(control::kind().name()), why_inactive.is_none().then(|| accounting().0));
    // None of these texts has a character that JSON escapes.
    let texts = [("reason", why_inactive), ("sqlite", sqlite_version()), ("backend", backend), ("accounting", counter)];
    for (key, text) in texts {
        match text {
            Some(text) => write!(out, ",\"{key}\":\"{text}\"")?,
            None => write!(out, ",\"{key}\":null")?,
        }
    }
    let numbers = [
        ("in_use", stats.in_use),
        ("peak", stats.peak),
        ("blocks", stats.blocks),
        ("held", stats.held),
        ("refusals", stats.refusals),
        ("largest_request", stats.largest_request),
        ("soft_limit", stats.soft_limit),
        ("hard_limit", stats.hard_limit),
        ("fault_requests", stats.fault_requests),
        ("faults_fired", stats.faults_fired),
    ];
    numbers.iter().try_for_each(|(key, number)| write!(out, ",\"{key}\":{number}"))?;
    out.write_str(",\"classes\":[")?;
    for (index, (size, now, peak)) in used_classes().enumerate() {
        let comma = if index > 0 { "," } else { "" };
        write!(out, "{comma}{{\"size\":{size},\"blocks\":{now},\"peak_blocks\":{peak}}}")?;
    }
    out.write_str("]}\n")
}

/// Ten characters wide.
struct Size(u64);

impl Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(4);
        let tenths = (u128::from(self.0) * 10 + (1 << (10 * power)) / 2) >> (10 * power);
        match ["B", "KiB", "MiB", "GiB", "TiB"][power as usize] {
            "B" => write!(out, "{:>6} B  ", self.0),
            unit => write!(out, "{:>4}.{} {unit}", tenths / 10, tenths % 10),
        }
    }
}

struct Faults<'a>(&'a Stats);

impl Display for Faults<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.faults_fired {
            0 => write!(out, "fault did not fire in {} requests", self.0.fault_requests),
            fired => write!(out, "fault fired on {fired} of {} requests", self.0.fault_requests),
        }
    }
}
