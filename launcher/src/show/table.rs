//! The table for people: a row for each process, those that are running first.

use super::read::Process;
use crate::output::printable;
use std::array;

/// The program comes last, where a name of any width leaves the other columns in line.
const HEADINGS: [&str; 10] = ["PID", "STATE", "IN USE", "PEAK", "PAGES", "HELD", "SOFT", "HARD", "REFUSED", "PROGRAM"];

type Row = [String; HEADINGS.len()];

pub fn render(processes: &[Process]) -> String {
    let mut sorted: Vec<&Process> = processes.iter().collect();
    sorted.sort_by_key(|process| (!process.is_running, process.pid));
    let rows: Vec<Row> = [HEADINGS.map(String::from)].into_iter().chain(sorted.into_iter().map(row)).collect();
    let widths: [usize; HEADINGS.len()] =
        array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let line = |[cells @ .., program]: &Row| {
        let padded: String = cells.iter().zip(widths).map(|(cell, width)| format!("{cell:>width$}  ")).collect();
        format!("{padded}{program}\n")
    };
    rows.iter().map(line).collect()
}

fn row(process: &Process) -> Row {
    let bytes = |name: &str| size(process.figure(name));
    let limit = |name: &str| if process.figure(name) == 0 { "-".into() } else { bytes(name) };
    [
        process.pid.to_string(),
        if process.is_running { "running" } else { "ended" }.into(),
        bytes("in_use"),
        bytes("peak"),
        bytes("page_bytes"),
        bytes("held"),
        limit("soft_limit"),
        limit("hard_limit"),
        process.figure("refusals").to_string(),
        printable(&process.program),
    ]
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
