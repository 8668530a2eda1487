//! The report as text.

use super::owners;
use super::report::{self, Report, used_classes};
use crate::allocator::{control, wipe};
use crate::api::{self, Owner, Stats};
use crate::backends::fault;
use crate::os::process;
use crate::os::stderr::Stderr;
use crate::owners::{listing, table};
use crate::serve::name::Name;
use crate::serve::survey::{self, Finding};
use core::fmt::{self, Display, Write};

/// The text report lists only the classes that held the most.
const CLASSES_LISTED: usize = 12;
const OWNERS_LISTED: usize = 16;

pub fn write(out: &mut Stderr, &Report { ref stats, why_inactive, main, .. }: &Report) -> fmt::Result {
    if let Some(reason) = why_inactive {
        write!(out, "sqalloc: inactive: {reason}")?;
    } else {
        let (name, version) = main.map_or(("no SQLite", &b""[..]), |served| ("SQLite ", served.version.get()));
        let ((counter, why), backend) = (report::accounting(main), control::kind().name());
        write!(out, "sqalloc: active ({name}{}, backend {backend}, accounting {counter}{why})", Name(version))?;
    }
    end_first_line(out)?;
    survey::each(|finding| _ = write_copy(out, &finding));
    if why_inactive.is_some() {
        return Ok(());
    }
    writeln!(out, "  in use       {} in {} blocks", Size(stats.in_use), stats.blocks)?;
    writeln!(out, "  peak         {}", Size(stats.peak))?;
    writeln!(out, "  held from OS {}", Size(stats.held))?;
    if main.and_then(report::page_cache) == Some("sqalloc") {
        writeln!(out, "  in pages     {} in {} caches", Size(stats.page_bytes), stats.page_caches)?;
        if stats.cache_size > 0 {
            writeln!(out, "  cache size   {}", Size(stats.cache_size))?;
        }
        writeln!(out, "  page hits    {:>6}", stats.page_hits)?;
        writeln!(
            out,
            "  page misses  {:>6}, of which more memory would save {}",
            stats.page_misses, stats.page_rereads
        )?;
    }
    writeln!(out, "  pages taken  {:>6}", stats.pages_taken)?;
    for (label, limit) in [("soft", stats.soft_limit), ("hard", stats.hard_limit)] {
        if limit > 0 {
            writeln!(out, "  {label} limit   {}", Size(limit))?;
        }
    }
    if wipe::is_on() {
        writeln!(out, "  freed memory is wiped")?;
    }
    if stats.connection_limit > 0 {
        writeln!(out, "  conn. limit  {}", Size(stats.connection_limit))?;
    }
    writeln!(out, "  refusals     {:>6}", stats.refusals)?;
    if let Some(refusal) = api::last_refusal() {
        let (seconds, millis) = (refusal.unix_millis / 1000, refusal.unix_millis % 1000);
        writeln!(out, "    the last, at Unix time {seconds}.{millis:03}: {refusal}")?;
        if !refusal.sql().is_empty() {
            writeln!(out, "    in: {}", Name(refusal.sql()))?;
        }
    }
    if fault::is_armed() || stats.fault_requests > 0 {
        writeln!(out, "  {}", Faults(stats))?;
    }
    owners::with_all(|owners| write_owners(out, owners))?;
    write_classes(out)
}

pub fn write_for_wrapper(out: &mut Stderr) -> fmt::Result {
    out.write_str("sqalloc: this process only started others, and each that used SQLite has a report of its own")?;
    end_first_line(out)
}

fn end_first_line(out: &mut Stderr) -> fmt::Result {
    writeln!(out, " [{}, pid {}]", Name(process::name()), process::id())
}

fn write_owners(out: &mut Stderr, owners: &[Owner]) -> fmt::Result {
    if owners.is_empty() {
        return Ok(());
    }
    writeln!(out, "      in use    in pages        peak  refusals  owner")?;
    for owner in owners
        .iter()
        .copied()
        .chain(listing::ended())
        .filter(|owner| owner.peak + owner.refusals > 0)
        .take(OWNERS_LISTED)
    {
        let [in_use, pages, peak] = [owner.in_use, owner.page_bytes, owner.peak].map(Size);
        let state = if owner.is_open == 0 { " (closed)" } else { "" };
        writeln!(out, "  {in_use}  {pages}  {peak}  {:>8}  {}{state}", owner.refusals, Name(owner.name()))?;
    }
    if owners.len() > OWNERS_LISTED {
        writeln!(out, "  and {} lighter owners; SQALLOC_STATS=json lists all", owners.len() - OWNERS_LISTED)?;
    }
    if table::has_overflowed() {
        writeln!(out, "  there were too many owners to tell apart, so the later ones share the row (others)")?;
    }
    Ok(())
}

fn write_copy(out: &mut Stderr, &Finding { module, served, obstacle, .. }: &Finding<'_>) -> fmt::Result {
    out.write_str("  SQLite ")?;
    served.iter().try_for_each(|served| write!(out, "{} ", Name(served.version.get())))?;
    write!(out, "in {}: ", Name::of_module(module))?;
    let ((counter, why), cache) = (report::accounting(served), served.and_then(report::page_cache).unwrap_or(""));
    match obstacle {
        Some(why) => writeln!(out, "not served: {why}"),
        None => writeln!(out, "served, page cache {cache}, accounting {counter}{why}"),
    }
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

pub struct Faults<'a>(pub &'a Stats);

impl Display for Faults<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.faults_fired {
            0 => write!(out, "fault did not fire in {} requests", self.0.fault_requests),
            fired => write!(out, "fault fired on {fired} of {} requests", self.0.fault_requests),
        }
    }
}
