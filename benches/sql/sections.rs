//! What is measured. Each section is one part of docs/performance.md.

use crate::chart::{self, Panel};
use crate::table::{self, Row, row};
use kit::workload::{Contender, Job, Measured, WORKLOADS, median};
use kit::{Run, Sqlite};
use std::process::{Command, Stdio};
use std::time::Instant;

pub struct Setup {
    /// Stock is first.
    pub contenders: Vec<Contender>,
    pub rounds: usize,
    pub scale: f64,
}

pub struct Section {
    pub tables: String,
    pub chart: Option<String>,
}

type Measure = fn(&Setup) -> Section;

pub const SECTIONS: [(&str, Measure); 5] =
    [("sql", sql), ("idle", idle), ("scale", scale), ("fixed", fixed), ("preload", preload)];

const PAIR: [Contender; 2] = [Contender::Stock, Contender::Sqalloc];

impl Setup {
    fn job(&self, workload: &'static str, threads: usize) -> Job {
        Job { scale: self.scale, ..Job::new(Sqlite::FastNoLookaside, workload, threads) }
    }

    fn heading(&self, label: &str) -> Row {
        row(label, self.contenders.iter().map(Contender::name))
    }
}

fn measure(job: Job, contenders: &[Contender], rounds: usize) -> Vec<Measured> {
    eprintln!(
        "{:?} {}, {} thread(s), scale {}, pages of {}",
        job.sqlite, job.workload, job.threads, job.scale, job.page_size
    );
    job.measure(contenders, rounds)
}

fn cells(values: &[f64], decimals: usize) -> Vec<String> {
    values.iter().map(|value| format!("{value:.decimals$}")).collect()
}

fn plain(rows: &[Row]) -> Section {
    Section { tables: table::render(rows), chart: None }
}

fn sql(setup: &Setup) -> Section {
    let (mut tables, mut panels) = (Vec::new(), Vec::new());
    let mut memory = vec![setup.heading("resident MiB, no lookaside")];
    let mut largest_peak = Vec::new();
    for (sqlite, build) in [(Sqlite::FastNoLookaside, "no lookaside"), (Sqlite::Fast, "lookaside")] {
        for (threads, count) in [(1, "1 thread"), (2, "2 threads")] {
            let mut rows = vec![setup.heading(&format!("speed-up, {build}, {count}"))];
            let mut means = vec![1.0; setup.contenders.len()];
            for workload in WORKLOADS {
                let measured = measure(Job { sqlite, ..setup.job(workload, threads) }, &setup.contenders, setup.rounds);
                let speed_ups: Vec<f64> = measured.iter().map(|each| measured[0].seconds / each.seconds).collect();
                means
                    .iter_mut()
                    .zip(&speed_ups)
                    .for_each(|(mean, each)| *mean *= each.powf(1.0 / WORKLOADS.len() as f64));
                rows.push(row(workload, cells(&speed_ups, 2)));
                if (sqlite, threads) == (Sqlite::FastNoLookaside, 1) {
                    let peaks: Vec<f64> = measured.iter().map(|each| each.peak).collect();
                    memory.push(row(format!("peak, {workload}"), cells(&peaks, 1)));
                    largest_peak = if workload == "cache" { peaks } else { largest_peak };
                }
            }
            rows.push(row("**geometric mean**", cells(&means, 2).iter().map(|cell| format!("**{cell}**"))));
            tables.push(table::render(&rows));
            panels.push(Panel { title: format!("SQLite with {build}, {count}"), values: means, is_speed: true });
        }
    }
    let burst = measure(setup.job("burst", 8), &setup.contenders, setup.rounds.min(3));
    let idle: Vec<f64> = burst.iter().map(|each| each.idle).collect();
    memory.push(row("**idle after burst**", cells(&idle, 1)));
    tables.push(table::render(&memory));
    panels.insert(
        2,
        Panel { title: "Peak memory, large in-memory database".into(), values: largest_peak, is_speed: false },
    );
    panels.push(Panel { title: "Memory held when idle after a burst".into(), values: idle, is_speed: false });
    Section { tables: tables.join("\n"), chart: Some(chart::render(&setup.contenders, &panels)) }
}

fn idle(setup: &Setup) -> Section {
    let sizes = (9..=16).map(|shift| 1_usize << shift);
    let measured: Vec<_> =
        sizes.clone().map(|page_size| measure(Job { page_size, ..setup.job("burst", 8) }, &PAIR, 1)).collect();
    let mut rows = vec![row("page size", sizes.map(|size| size.to_string()))];
    for (index, contender) in PAIR.iter().enumerate() {
        rows.push(row(
            format!("{}, peak", contender.name()),
            measured.iter().map(|pair| format!("{:.0}", pair[index].peak)),
        ));
        rows.push(row(
            format!("{}, idle", contender.name()),
            measured.iter().map(|pair| format!("{:.0}", pair[index].idle)),
        ));
    }
    plain(&rows)
}

fn scale(setup: &Setup) -> Section {
    let mut rows = vec![row("stock → sqalloc", ["10× work: seconds", "peak MiB", "64 threads: seconds", "peak MiB"])];
    for workload in WORKLOADS {
        let jobs = [
            Job { scale: 10.0 * setup.scale, ..setup.job(workload, 1) },
            Job { scale: setup.scale / 4.0, ..setup.job(workload, 64) },
        ];
        let cells = jobs.map(|job| measure(job, &PAIR, setup.rounds.min(3))).map(|pair| {
            [
                format!("{:.2} → {:.2}", pair[0].seconds, pair[1].seconds),
                format!("{:.1} → {:.1}", pair[0].peak, pair[1].peak),
            ]
        });
        rows.push(row(workload, cells.concat()));
    }
    plain(&rows)
}

fn fixed(setup: &Setup) -> Section {
    let smallest = |workload: &'static str, contender: fn(usize) -> Contender| {
        eprintln!("smallest buffer for {workload} under {}", contender(0).name());
        let (mut fails, mut works) = (f64::from(1 << 14), f64::from(1 << 29));
        while works > fails * 1.01 {
            let middle = (fails * works).sqrt();
            let outcome = setup.job(workload, 1).command(&contender(middle as usize)).finish();
            assert!(outcome.status.code().is_some(), "{outcome:#?}");
            *(if outcome.status.success() { &mut works } else { &mut fails }) = middle;
        }
        format!("{:.0}", works / 1024.0)
    };
    let measured =
        |contender: fn(usize) -> Contender| row(contender(0).name(), WORKLOADS.map(|name| smallest(name, contender)));
    plain(&[row("smallest buffer, KiB", WORKLOADS), measured(Contender::Memsys5), measured(Contender::Fixed)])
}

fn preload(setup: &Setup) -> Section {
    eprintln!("preloading into a program without SQLite");
    let libraries = ["".into(), kit::shared_library()];
    let mut samples = [[Vec::new(), Vec::new()], [Vec::new(), Vec::new()]];
    for _ in 0..setup.rounds * 50 {
        for (index, library) in libraries.iter().enumerate() {
            let start = Instant::now();
            let status = Command::new("true").env_clear().env("LD_PRELOAD", library).stdin(Stdio::null()).status();
            samples[index][0].push(start.elapsed().as_secs_f64() * 1000.0);
            assert!(status.is_ok_and(|status| status.success()));
            let line = Run::new(&["grep", "VmRSS", "/proc/self/status"]).env("LD_PRELOAD", library).ok().stdout;
            samples[index][1].extend(line.split_whitespace().find_map(|word| word.parse::<f64>().ok()));
        }
    }
    let [without, with] = samples.map(|both| both.map(median));
    let added = [format!("{:.2}", with[0] - without[0]), format!("{:.0}", with[1] - without[1])];
    plain(&[row("a program without SQLite", ["ms", "resident KiB"]), row("added by preloading", added)])
}
