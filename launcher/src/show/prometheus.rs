//! Prometheus's text exposition format.

use super::process::{Process, Statement};
use crate::record::FIGURES;
use std::collections::{BTreeMap, BTreeSet};

/// A figure, its metric's name, and the metric's help. By convention a counter's name ends in `_total`.
const METRICS: [(&str, &str, &str); FIGURES.len() + 1] = [
    ("in_use", "in_use_bytes", "Memory that SQLite is using."),
    ("peak", "peak_bytes", "The most memory that SQLite has used."),
    ("blocks", "blocks", "Allocations that are not yet freed."),
    ("held", "held_bytes", "Memory held from the operating system, in use or not."),
    ("refusals", "refusals_total", "Allocations that failed."),
    ("largest_request", "largest_request_bytes", "The largest allocation asked for."),
    ("soft_limit", "soft_limit_bytes", "The soft limit, or 0 for none."),
    ("hard_limit", "hard_limit_bytes", "The hard limit, or 0 for none."),
    ("fault_requests", "fault_requests_total", "Allocations counted since out-of-memory was last simulated."),
    ("faults_fired", "faults_fired_total", "Allocations made to fail since out-of-memory was last simulated."),
    ("page_bytes", "page_bytes", "Memory in cached database pages."),
    ("page_caches", "page_caches", "Page caches that are open."),
    ("pages_taken", "pages_taken_total", "Idle pages taken from their caches to keep within a limit."),
    ("cache_size", "cache_size_bytes", "The size that all page caches share, or 0 for none."),
    ("page_hits", "page_hits_total", "Pages that the cache had when SQLite asked."),
    ("page_misses", "page_misses_total", "Pages that the cache did not have."),
    ("page_rereads", "page_rereads_total", "Misses of pages that were dropped for lack of room."),
    ("connection_limit", "connection_limit_bytes", "The limit on each connection, or 0 for none."),
    ("open_connections", "open_connections", "Connections that are open."),
];

/// The same for owners. All are gauges, since an owner may leave the list at any time.
const OWNER_METRICS: [(&str, &str, &str); 8] = [
    ("in_use", "connection_in_use_bytes", "Memory that the heaviest connections are using, by database."),
    ("page_bytes", "connection_page_bytes", "Their memory in cached pages."),
    ("peak", "connection_peak_bytes", "The most memory that any one of them has used."),
    ("refusals", "connection_refusals", "Their allocations that failed."),
    ("pinned_bytes", "connection_pinned_bytes", "Their memory in pages that can't be dropped."),
    ("statements", "connection_statements", "Their prepared statements that are not finalized."),
    ("statement_bytes", "connection_statement_bytes", "Their memory in those statements."),
    ("schema_bytes", "connection_schema_bytes", "Their memory in schemas."),
];

/// Only these and the counters are given for a process that has ended, so that a sum of the rest is what is in use.
const HIGH_MARKS: [&str; 2] = ["peak", "largest_request"];

pub fn render(processes: &[Process]) -> String {
    let mut text = heading("running", "1 while the process runs, and 0 once it has ended.");
    for process in processes {
        text += &sample("running", process, "", process.is_running.into());
    }
    for (figure, name, help) in METRICS {
        text += &heading(name, help);
        let outlasts = name.ends_with("_total") || HIGH_MARKS.contains(&figure);
        for process in processes.iter().filter(|process| outlasts || process.is_running) {
            if let Some(value) = process.figures.find(figure) {
                text += &sample(name, process, "", value);
            }
        }
    }
    for (figure, name, help) in OWNER_METRICS {
        text += &heading(name, help);
        for process in processes.iter().filter(|process| process.is_running) {
            for (labels, value) in by_database(process, figure) {
                text += &sample(name, process, &labels, value);
            }
        }
    }
    text += &heading("owners", "Connections and other owners of memory, of which only the heaviest have metrics.");
    for process in processes.iter().filter(|process| process.is_running) {
        text.extend(process.owner_count.map(|count| sample("owners", process, "", count)));
    }
    text += &statements(processes, "statement_copies", "Copies of the heaviest statements.", |each| each.copies);
    text += &statements(processes, "statement_bytes", "Memory in those copies.", |each| each.bytes);
    text += &uncovered(processes);
    let name = "last_refusal_timestamp_seconds";
    text += &heading(name, "When an allocation last failed.");
    for process in processes {
        if let Some(refusal) = &process.last_refusal {
            text += &sample(name, process, "", refusal.unix_millis / 1000);
        }
    }
    text
}

fn statements(processes: &[Process], name: &str, help: &str, figure: fn(&Statement) -> u64) -> String {
    let mut text = heading(name, help);
    for process in processes.iter().filter(|process| process.is_running) {
        // Two statements may differ only in what was cut off.
        let mut totals = BTreeMap::<String, u64>::new();
        for each in &process.statements {
            let total = totals.entry(format!(",sql=\"{}\"", label(&each.sql))).or_default();
            *total = total.saturating_add(figure(each));
        }
        text.extend(totals.iter().map(|(labels, &total)| sample(name, process, labels, total)));
    }
    text
}

fn uncovered(processes: &[Process]) -> String {
    let running = || processes.iter().filter(|process| process.is_running);
    let mut text = heading("uncovered_copies", "Copies of SQLite that a limit does not reach, or that are not served.");
    for process in running() {
        text.extend(process.uncovered_copies.map(|count| sample("uncovered_copies", process, "", count)));
    }
    text += &heading("uncovered", "1 for each of them and each limit that is set and does not reach it.");
    for process in running() {
        // Two names may differ only in what a label can't hold.
        let mut series = BTreeSet::new();
        for each in &process.uncovered {
            let limits = if each.limits.is_empty() { &["none"] } else { &each.limits[..] };
            series.extend(limits.iter().map(|limit| format!(",module=\"{}\",limit=\"{limit}\"", label(&each.module))));
        }
        text.extend(series.iter().map(|labels| sample("uncovered", process, labels, 1)));
    }
    text
}

/// A label for each connection would make new series without end, so those to one database share theirs.
fn by_database(process: &Process, figure: &str) -> BTreeMap<String, u64> {
    let mut totals = BTreeMap::<String, u64>::new();
    for owner in process.owners.iter().flatten().filter(|owner| owner.is_open() || owner.figures.get("in_use") > 0) {
        let Some(value) = owner.figures.find(figure) else { continue };
        let labels = format!(",kind=\"{}\",database=\"{}\"", label(&owner.kind), label(&owner.name));
        let total = totals.entry(labels).or_default();
        *total = if HIGH_MARKS.contains(&figure) { value.max(*total) } else { value.saturating_add(*total) };
    }
    totals
}

fn heading(name: &str, help: &str) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    format!("# HELP sqalloc_{name} {help}\n# TYPE sqalloc_{name} {kind}\n")
}

fn sample(name: &str, process: &Process, more_labels: &str, value: u64) -> String {
    // Processes in different containers can have the same name and pid, but not the same file.
    let (program, pid, file) = (label(&process.program), process.pid, label(&process.file()));
    format!("sqalloc_{name}{{program=\"{program}\",pid=\"{pid}\",file=\"{file}\"{more_labels}}} {value}\n")
}

/// The format has these three escapes and no others, so other control characters are replaced.
fn label(text: &str) -> String {
    let escaped = text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    escaped.replace(char::is_control, "\u{fffd}")
}
