//! What the settings that do more work cost.

use crate::sections::{Section, Setup};
use crate::table::row;
use kit::workload::{self, Contender, Job, middle_half};
use kit::{Run, Sqlite};

const WORKLOADS: [&str; 5] = ["prepare", "json", "wal", "cache", "scans"];

const SETTINGS: [Contender; 3] = [
    Contender::Sqalloc,
    Contender::SqallocWith("with a limit for each connection", "SQALLOC_CONNECTION_LIMIT", "1G"),
    Contender::SqallocWith("with wiping", "SQALLOC_WIPE", "1"),
];

/// How many connections the workload `crowd` opens, at full scale and at the least.
const CROWD: f64 = 10_000.0;
const SMALLEST_CROWD: f64 = 1000.0;

pub fn costs(setup: &Setup) -> Section {
    let measure = |job: Job, contenders: &[Contender]| {
        eprintln!("costs, {}", job.workload);
        // A connection is tracked by its mutex.
        workload::measure(|| job.plain_command().env("SERIALIZED", "1"), contenders, setup.rounds)
    };
    let measured = WORKLOADS.map(|name| measure(setup.job(name, 1), &SETTINGS));
    let mut times = vec![row("time, of sqalloc's default", WORKLOADS)];
    let mut spreads = vec![row("middle half of the rounds", WORKLOADS)];
    for (index, setting) in SETTINGS.iter().enumerate().skip(1) {
        times.push(row(setting.name(), measured.iter().map(|each| format!("{:.2}", each[index].time_over(&each[0])))));
        spreads.push(row(setting.name(), measured.iter().map(|each| middle_half(each[index].ratios(&each[0])))));
    }

    let contenders = [&[Contender::Stock][..], &SETTINGS].concat();
    let crowds = measure(setup.job("crowd", 1), &contenders);
    let connections = (CROWD * setup.scale).max(SMALLEST_CROWD);
    let opening = vec![
        row("opening and closing", contenders.iter().map(Contender::name)),
        row("µs a connection", crowds.iter().map(|one| format!("{:.1}", one.seconds() * 1e6 / connections))),
        row("peak MiB, 1,000 open", crowds.iter().map(|one| format!("{:.1}", one.peak()))),
    ];
    Section::new(&[times, opening], &[spreads])
}

const COUNTERS: [Contender; 3] = [
    Contender::Sqalloc,
    Contender::SqallocWith("with owners tracked", "SQALLOC_OWNERS", "1"),
    Contender::SqallocWith("with SQL traced", "SQALLOC_TRACE_SQL", "1"),
];
const LEAKS: [(&str, &str); 3] = [("10000", "10,000"), ("100000", "100,000"), ("1000000", "1,000,000")];

/// Counting statements costs the most in a loop that does nothing but leak them.
pub fn leak(setup: &Setup) -> Section {
    let measured = LEAKS.map(|(count, _)| {
        eprintln!("leak, {count}");
        let words = [workload::program("leak", Sqlite::FastNoLookaside), count.into(), setup.scale.to_string().into()];
        workload::measure(|| Run::new(&words), &COUNTERS, setup.rounds)
    });
    let table = |label: &str, key: &str, unit: f64| {
        let rows = COUNTERS.iter().enumerate().map(|(index, setting)| {
            row(setting.name(), measured.iter().map(|each| format!("{:.1}", each[index].median(key) * unit)))
        });
        [row(label, LEAKS.map(|(_, count)| count))].into_iter().chain(rows).collect()
    };
    Section::new(
        &[table("µs a statement, in a leak of", "mean", 1e6), table("ms for the worst call", "worst", 1e3)],
        &[],
    )
}
