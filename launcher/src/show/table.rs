//! The table for people: a row for each process, those that are running first, and under it its owners.

use super::process::{Owner, Process, Refusal, Statement, Uncovered};
use crate::human::{Count, Counted, Size, Utc};
use crate::output::printable;
use crate::record::OWNERS;

/// The name comes last, where one of any width leaves the other columns in line. A column that is blank in every
/// row is left out.
const HEADINGS: [&str; 17] = [
    "PID",
    "STATE",
    "CONNS",
    "IN USE",
    "PEAK",
    "PAGES",
    "PINNED",
    "SCHEMA",
    "STATEMENTS",
    "HELD",
    "CACHE",
    "HITS",
    "REREAD",
    "SOFT",
    "HARD",
    "REFUSED",
    "PROGRAM",
];
/// In a narrow terminal these give way, in this order, until the names have that much room.
const DISPENSABLE: [&str; 9] = ["HITS", "SOFT", "SCHEMA", "REREAD", "CACHE", "HELD", "PINNED", "HARD", "PEAK"];
const NAME_WIDTH: usize = 20;

enum Line {
    Cells(Box<[String; HEADINGS.len()]>),
    Note(String),
}

/// Leaves out the lightest owners, as far as that helps to keep within `height` lines.
pub fn render(processes: &[Process], height: usize, width: usize) -> String {
    let mut sorted: Vec<&Process> = processes.iter().collect();
    sorted.sort_by_key(|process| (!process.is_running, process.pid));
    let mut most_owners = OWNERS;
    loop {
        let lines: Vec<Line> = sorted.iter().flat_map(|process| lines_of(process, most_owners)).collect();
        if lines.len() < height || most_owners == 0 {
            return aligned(lines, width);
        }
        most_owners -= 1;
    }
}

fn aligned(lines: Vec<Line>, width: usize) -> String {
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
    for column in DISPENSABLE.iter().filter_map(|dispensable| HEADINGS.iter().position(|each| each == dispensable)) {
        let [figures @ .., _] = widths;
        if figures.iter().filter(|&&width| width > 0).map(|width| width + 2).sum::<usize>() + NAME_WIDTH > width {
            widths[column] = 0;
        }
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
    let owners = process.owners.as_deref().unwrap_or_default();
    let mut shown: Vec<&Owner> = owners.iter().filter(matters).collect();
    let cut = shown.drain(most_owners.min(shown.len())..).count() as u64;
    lines.extend(shown.iter().copied().map(owner_row));
    let left_out = process.owner_count.unwrap_or(0).saturating_sub(owners.len() as u64).saturating_add(cut);
    lines.extend((left_out > 0).then(|| left_out_note(process, &shown, left_out)));
    lines.extend(process.statements.iter().take(most_owners.max(1)).map(statement_note));
    lines.extend(process.last_refusal.as_ref().map(refusal_note));
    lines
}

fn process_row(process: &Process) -> Line {
    let figure = |name: &str| process.figures.get(name);
    let lookups = figure("page_hits").saturating_add(figure("page_misses"));
    let share = |name: &str| format!("{:.1}%", 100.0 * figure(name) as f64 / lookups as f64);
    let cell = |heading: &str| match heading {
        "PID" => process.pid.to_string(),
        "STATE" => if process.is_running { "running" } else { "ended" }.into(),
        "CONNS" if let Some(open) = process.figures.find("open_connections") => Count(open).to_string(),
        "IN USE" => size(figure("in_use")),
        "PEAK" => size(figure("peak")),
        "PAGES" => size(figure("page_bytes")),
        "HELD" => size(figure("held")),
        "CACHE" if figure("cache_size") > 0 => size(figure("cache_size")),
        "HITS" if lookups > 0 => share("page_hits"),
        "REREAD" if lookups > 0 => share("page_rereads"),
        "SOFT" => limit(figure("soft_limit")),
        "HARD" => limit(figure("hard_limit")),
        "REFUSED" => figure("refusals").to_string(),
        "PROGRAM" => printable(&process.program),
        _ => String::new(),
    };
    Line::Cells(HEADINGS.map(cell).into())
}

fn owner_row(owner: &Owner) -> Line {
    let figure = |name: &str| owner.figures.get(name);
    let cell = |heading: &str| match heading {
        "STATE" => printable(&owner.kind),
        "IN USE" => size(figure("in_use")),
        "PEAK" => size(figure("peak")),
        "PAGES" => size(figure("page_bytes")),
        "PINNED" if figure("pinned_bytes") > 0 => size(figure("pinned_bytes")),
        "SCHEMA" if let Some(bytes) = owner.figures.find("schema_bytes") => size(bytes),
        "STATEMENTS" if let Some(count) = owner.figures.find("statements") => match count {
            0 => "0".into(),
            _ => format!("{} ({})", Count(count), size(figure("statement_bytes"))),
        },
        "HARD" => limit(figure("limit")),
        "REFUSED" => figure("refusals").to_string(),
        "PROGRAM" if !owner.is_open() => format!("  {} (closed)", printable(&owner.name)),
        "PROGRAM" => format!("  {}", printable(&owner.name)),
        _ => String::new(),
    };
    Line::Cells(HEADINGS.map(cell).into())
}

/// They hold what the rows that are shown leave of the process's memory.
fn left_out_note(process: &Process, shown: &[&Owner], count: u64) -> Line {
    let rest = |name: &str| {
        shown.iter().fold(process.figures.get(name), |rest, owner| rest.saturating_sub(owner.figures.get(name)))
    };
    let (in_use, pages) = (Size(rest("in_use")), Size(rest("page_bytes").min(rest("in_use"))));
    Line::Note(format!("and {} with {in_use}, {pages} of it in pages", Counted(count, "more row")))
}

fn statement_note(statement: &Statement) -> Line {
    Line::Note(format!("{} × {}, {}", Count(statement.copies), printable(&statement.sql), Size(statement.bytes)))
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
    let (when, request) = (Utc(refusal.unix_millis / 1000), Size(refusal.request));
    let [name, sql] = [&refusal.owner_name, &refusal.sql].map(|text| printable(text));
    let cause = match refusal.cause.as_str() {
        "hard_limit" => format!("at the hard limit of {}", Size(refusal.limit)),
        "owners_limit" => format!("at its limit of {}", Size(refusal.limit)),
        "system" => "as the system had no memory".into(),
        other => printable(other),
    };
    let mut note = format!("last refusal: {when}, {request} for {name}, {cause}");
    if !sql.is_empty() {
        note += &format!(": {sql}");
    }
    Line::Note(note)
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
