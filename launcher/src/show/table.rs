//! The table for people: a row for each process, those that are running first, and under it its owners.

use super::process::{Owner, Process, Refusal, Uncovered};
use crate::output::printable;
use crate::record::OWNERS;
use std::mem;

/// The name comes last, where one of any width leaves the other columns in line. A column that is blank in every
/// row is left out.
const HEADINGS: [&str; 13] = [
    "PID", "STATE", "IN USE", "PEAK", "PAGES", "HELD", "CACHE", "HITS", "REREAD", "SOFT", "HARD", "REFUSED", "PROGRAM",
];

enum Line {
    Cells(Box<[String; HEADINGS.len()]>),
    Note(String),
}

/// Leaves out the lightest owners, as far as that helps to keep within `height` lines.
pub fn render(processes: &[Process], height: usize) -> String {
    let mut sorted: Vec<&Process> = processes.iter().collect();
    sorted.sort_by_key(|process| (!process.is_running, process.pid));
    let mut most_owners = OWNERS;
    loop {
        let lines: Vec<Line> = sorted.iter().flat_map(|process| lines_of(process, most_owners)).collect();
        if lines.len() < height || most_owners == 0 {
            return aligned(lines);
        }
        most_owners -= 1;
    }
}

fn aligned(lines: Vec<Line>) -> String {
    let mut widths = [0; HEADINGS.len()];
    for line in &lines {
        let Line::Cells(cells) = line else { continue };
        for (column, cell) in cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            widths[column] = widths[column].max(cell.len()).max(HEADINGS[column].len());
        }
    }
    if lines.is_empty() {
        widths = HEADINGS.map(str::len);
    }
    let mut text = String::new();
    for line in [Line::Cells(HEADINGS.map(String::from).into())].into_iter().chain(lines) {
        match line {
            Line::Cells(cells) => {
                let [figures @ .., name] = *cells;
                for (cell, width) in figures.iter().zip(widths).filter(|&(_, width)| width > 0) {
                    text += &format!("{cell:>width$}  ");
                }
                text += &name;
            }
            Line::Note(note) => text += &format!("{:indent$}{note}", "", indent = widths[0] + 2),
        }
        text.push('\n');
    }
    text
}

fn lines_of(process: &Process, most_owners: usize) -> Vec<Line> {
    let mut lines = vec![process_row(process)];
    lines.extend(process.uncovered.iter().map(uncovered_note));
    let unlisted = process.uncovered_copies.unwrap_or(0).saturating_sub(process.uncovered.len() as u64);
    lines.extend((unlisted > 0).then(|| Line::Note(format!("NOT COVERED: {unlisted} more"))));
    let matters = |owner: &&Owner| owner.figures.get("in_use") > 0 || owner.figures.get("refusals") > 0;
    lines.extend(process.owners.iter().flatten().filter(matters).take(most_owners).map(owner_row));
    lines.extend(process.last_refusal.as_ref().map(refusal_note));
    lines
}

fn process_row(process: &Process) -> Line {
    let figure = |name: &str| process.figures.get(name);
    let lookups = figure("page_hits").saturating_add(figure("page_misses"));
    let share = |name: &str| match lookups {
        0 => String::new(),
        _ => format!("{:.1}%", 100.0 * figure(name) as f64 / lookups as f64),
    };
    let cells = [
        process.pid.to_string(),
        if process.is_running { "running" } else { "ended" }.into(),
        size(figure("in_use")),
        size(figure("peak")),
        size(figure("page_bytes")),
        size(figure("held")),
        if figure("cache_size") == 0 { String::new() } else { size(figure("cache_size")) },
        share("page_hits"),
        share("page_rereads"),
        limit(figure("soft_limit")),
        limit(figure("hard_limit")),
        figure("refusals").to_string(),
        printable(&process.program),
    ];
    Line::Cells(cells.into())
}

fn owner_row(owner: &Owner) -> Line {
    let figure = |name: &str| owner.figures.get(name);
    let cell = |heading: &str| match heading {
        "STATE" => printable(&owner.kind),
        "IN USE" => size(figure("in_use")),
        "PEAK" => size(figure("peak")),
        "PAGES" => size(figure("page_bytes")),
        "HARD" => limit(figure("limit")),
        "REFUSED" => figure("refusals").to_string(),
        "PROGRAM" if !owner.is_open() => format!("  {} (closed)", printable(&owner.name)),
        "PROGRAM" => format!("  {}", printable(&owner.name)),
        _ => String::new(),
    };
    Line::Cells(HEADINGS.map(cell).into())
}

fn uncovered_note(uncovered: &Uncovered) -> Line {
    let [module, reason] = [&uncovered.module, &uncovered.reason].map(|text| printable(text));
    let verdict = match uncovered.limits.join(", ").replace('_', " ") {
        none if none.is_empty() => "NOT SERVED".into(),
        limits => format!("NOT COVERED by the {limits}"),
    };
    Line::Note(format!("{verdict}: the SQLite in {module}: {reason}"))
}

fn refusal_note(refusal: &Refusal) -> Line {
    let (when, request) = (utc(refusal.unix_millis / 1000), size(refusal.request));
    let [name, sql] = [&refusal.owner_name, &refusal.sql].map(|text| printable(text));
    let cause = match refusal.cause.as_str() {
        "hard_limit" => format!("at the hard limit of {}", size(refusal.limit)),
        "owners_limit" => format!("at its limit of {}", size(refusal.limit)),
        "system" => "as the system had no memory".into(),
        other => printable(other),
    };
    let mut note = format!("last refusal: {when}, {request} for {name}, {cause}");
    if !sql.is_empty() {
        note += &format!(": {sql}");
    }
    Line::Note(note)
}

fn utc(unix_seconds: u64) -> String {
    // SAFETY: all zeros is a valid `tm`.
    let mut parts: libc::tm = unsafe { mem::zeroed() };
    // SAFETY: the time is readable, and `parts` is writable.
    unsafe { libc::gmtime_r(&(unix_seconds as _), &mut parts) };
    let libc::tm { tm_year, tm_mon, tm_mday, tm_hour, tm_min, tm_sec, .. } = parts;
    format!("{}-{:02}-{tm_mday:02} {tm_hour:02}:{tm_min:02}:{tm_sec:02} UTC", 1900 + tm_year, 1 + tm_mon)
}

fn limit(bytes: u64) -> String {
    if bytes == 0 { "-".into() } else { size(bytes) }
}

/// In the units that the options take.
fn size(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10).min(4) {
        0 => bytes.to_string(),
        power => {
            format!("{:.1}{}", bytes as f64 / (1_u64 << (10 * power)) as f64, ["K", "M", "G", "T"][power as usize - 1])
        }
    }
}
