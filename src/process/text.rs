//! The report as text: what a person needs, and that first. JSON has every figure.

use super::report::{self, ExitReport};
use crate::account::owners::{statements, table};
use crate::alloc::control::{self, BackendKind};
use crate::alloc::wipe;
use crate::api::{self, Cause, Owner, Stats};
use crate::backends::fault;
use crate::os::process;
use crate::os::stderr::Stderr;
use crate::sqlite::instance::Instance;
use crate::sqlite::inventory::{self, Diagnosis};
use crate::sqlite::printable::Printable;
use crate::util::human::{Count, Counted, Size, Utc};
use core::fmt::{self, Display, Write};

const OWNERS_LISTED: usize = 16;
/// An owner that has ended is listed only if it was refused memory, or once held this much.
const NOTABLE_PEAK: u64 = 1 << 20;

pub fn write(out: &mut Stderr, &ExitReport { ref stats, why_inactive, main, .. }: &ExitReport) -> fmt::Result {
    if let Some(reason) = why_inactive {
        write!(out, "sqalloc: inactive: {reason}")?;
    } else {
        let (name, version) = main.map_or(("no SQLite", &b""[..]), |instance| ("SQLite ", &instance.version));
        write!(out, "sqalloc: active ({name}{}", Printable(version))?;
        if control::kind() != BackendKind::Heap {
            write!(out, ", backend {}", control::kind().name())?;
        }
        write!(out, "{})", unusual_accounting(main))?;
    }
    end_first_line(out)?;
    inventory::each(|copy| _ = write_copy(out, &copy));
    if why_inactive.is_some() {
        return Ok(());
    }
    writeln!(out, "  peak         {}", Size(stats.peak))?;
    write_limits(out, stats)?;
    write_refusals(out, stats)?;
    write_verdict(out, stats, main.and_then(report::page_cache) == Some("sqalloc"))?;
    write!(out, "  at exit      {} in use", Size(stats.in_use))?;
    if let Some(open) = stats.open_connections().filter(|&open| open > 0) {
        write!(out, " with {}", Counted(open, "open connection"))?;
    }
    writeln!(out, ", and {} held from the system", Size(stats.held))?;
    if wipe::is_on() {
        writeln!(out, "  freed memory is wiped")?;
    }
    if fault::is_armed() || stats.fault_requests > 0 {
        writeln!(out, "  {}", faults(stats))?;
    }
    write_owners(out, stats)?;
    statements::heaviest().try_for_each(|each| {
        writeln!(out, "  {} × {}, {}", Count(each.copies), Printable(each.sql()), Size(each.bytes))
    })
}

pub fn write_for_parent(out: &mut Stderr) -> fmt::Result {
    out.write_str("sqalloc: this process only started others, and each that used SQLite has a report of its own")?;
    end_first_line(out)
}

fn end_first_line(out: &mut Stderr) -> fmt::Result {
    writeln!(out, " [{}, pid {}]", Printable(process::program()), process::id())
}

fn write_copy(out: &mut Stderr, &Diagnosis { module, instance, obstacle, .. }: &Diagnosis<'_>) -> fmt::Result {
    out.write_str("  SQLite ")?;
    if let Some(instance) = instance {
        write!(out, "{} ", Printable(&instance.version))?;
    }
    write!(out, "in {}: ", Printable::of_module(module))?;
    if let Some(why) = obstacle {
        return writeln!(out, "not served: {why}");
    }
    out.write_str("served")?;
    if let Some(cache) = instance.and_then(report::page_cache).filter(|&cache| cache != "sqalloc") {
        write!(out, ", page cache {cache}")?;
    }
    writeln!(out, "{}", unusual_accounting(instance))
}

fn write_limits(out: &mut Stderr, stats: &Stats) -> fmt::Result {
    // A hard limit is the soft one too.
    let soft_limit = if stats.soft_limit == stats.hard_limit { 0 } else { stats.soft_limit };
    let limits = [
        ("cache size", stats.cache_size),
        ("soft limit", soft_limit),
        ("hard limit", stats.hard_limit),
        ("connection limit", stats.connection_limit),
    ];
    let mut comma = "";
    out.write_str("  limits       ")?;
    for (name, bytes) in limits.into_iter().filter(|&(_, bytes)| bytes > 0) {
        write!(out, "{}{name} {}", core::mem::replace(&mut comma, ", "), Size(bytes))?;
    }
    out.write_str(if comma.is_empty() { "none\n" } else { "\n" })
}

fn write_refusals(out: &mut Stderr, stats: &Stats) -> fmt::Result {
    let Some(last) = api::last_refusal() else { return writeln!(out, "  refusals     none") };
    writeln!(out, "  refusals     {}, the last at {}", Count(stats.refusals), Utc(last.unix_millis / 1000))?;
    write!(out, "               {} for {}, ", Size(last.request), Printable(last.owner()))?;
    match last.cause {
        Cause::HardLimit => writeln!(out, "at the hard limit of {}", Size(last.limit)),
        Cause::OwnersLimit => writeln!(out, "at the {}'s limit of {}", last.owner_kind.name(), Size(last.limit)),
        Cause::System => writeln!(out, "as the system had no memory"),
        Cause::Simulated => writeln!(out, "by simulation"),
    }?;
    if last.sql().is_empty() { Ok(()) } else { writeln!(out, "               in: {}", Printable(last.sql())) }
}

/// Whether more memory would help.
fn write_verdict(out: &mut Stderr, stats: &Stats, counts_pages: bool) -> fmt::Result {
    let was_refused = api::last_refusal().is_some_and(|last| last.cause != Cause::Simulated);
    let (saved, reads) = (Count(stats.page_rereads), Counted(stats.page_misses, "page read"));
    out.write_str("  more memory  ")?;
    match (was_refused, stats.page_rereads) {
        (true, 0) => writeln!(out, "would avoid refusals"),
        (true, _) => writeln!(out, "would avoid refusals, and save {saved} of {reads}"),
        (false, 0) if counts_pages => writeln!(out, "would not help"),
        (false, 0) => writeln!(out, "may save page reads, which only sqalloc's page cache counts"),
        (false, _) if stats.cache_size > 0 => writeln!(out, "would save {saved} of {reads}"),
        (false, _) => writeln!(out, "would save {saved} of {reads}; set a cache size to give it"),
    }
}

fn write_owners(out: &mut Stderr, stats: &Stats) -> fmt::Result {
    let (heaviest, count) = api::owning::listed(OWNERS_LISTED);
    let matters = |owner: &Owner| owner.in_use > 0 || owner.refusals > 0 || owner.peak >= NOTABLE_PEAK;
    let rows = || heaviest.iter().copied().chain(table::ended()).filter(matters).take(OWNERS_LISTED);
    if rows().all(|owner| owner.kind == api::OwnerKind::Nobody) {
        return Ok(());
    }
    writeln!(out, "      in use       pages      pinned      schema          statements        peak  refusals  owner")?;
    for owner in rows() {
        let [in_use, pages, pinned, peak] = [owner.in_use, owner.page_bytes, owner.pinned_bytes, owner.peak].map(Size);
        let [schema, bytes] = [owner.schema_bytes(), owner.statement_bytes()].map(|bytes| or_dash(bytes.map(Size)));
        let (statements, refusals) = (or_dash(owner.statements().map(Count)), Count(owner.refusals));
        write!(out, "  {in_use:>10}  {pages:>10}  {pinned:>10}  {schema:>10}  {statements:>7} {bytes:>10}  ")?;
        let state = if owner.is_open == 0 { " (closed)" } else { "" };
        writeln!(out, "{peak:>10}  {refusals:>8}  {}{state}", Printable(owner.name()))?;
    }
    if count > heaviest.len() {
        let held = Size(stats.in_use.saturating_sub(heaviest.iter().map(|owner| owner.in_use).sum()));
        let left_out = Counted((count - heaviest.len()) as u64, "lighter owner");
        writeln!(out, "  and {left_out} with {held}; SQALLOC_STATS=json lists all")?;
    }
    if table::has_overflowed() {
        writeln!(out, "  there were too many owners to tell apart, so the later ones share the row (others)")?;
    }
    Ok(())
}

fn or_dash(figure: Option<impl Display>) -> impl Display {
    fmt::from_fn(move |out| match &figure {
        Some(figure) => figure.fmt(out),
        None => out.pad("-"),
    })
}

/// Who counts and why, unless that is sqalloc.
fn unusual_accounting(instance: Option<&Instance>) -> impl Display {
    fmt::from_fn(move |out| match report::accounting(instance) {
        ("ledger", _) => Ok(()),
        (counter, why) => write!(out, ", accounting {counter}{why}"),
    })
}

pub fn faults(stats: &Stats) -> impl Display {
    fmt::from_fn(|out| match stats.faults_fired {
        0 => write!(out, "fault did not fire in {} requests", stats.fault_requests),
        fired => write!(out, "fault fired on {fired} of {} requests", stats.fault_requests),
    })
}
