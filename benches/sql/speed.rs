//! Speed under each allocator.

use crate::chart::{self, Panel};
use crate::sections::{Section, Setup, measure};
use crate::table::{self, Row, row};
use kit::Sqlite;
use kit::workload::{Contender, Job, Measured, PAGE_BOUND, WORKLOADS, median};

const THREADS: [(usize, &str); 2] = [(1, "1 thread"), (2, "2 threads")];

fn cells(values: &[f64], decimals: usize) -> Vec<String> {
    values.iter().map(|value| format!("{value:.decimals$}")).collect()
}

/// Some workloads on one build, with one number of threads.
struct Series {
    label: String,
    workloads: &'static [&'static str],
    /// By workload, and then by contender.
    measured: Vec<Vec<Measured>>,
}

impl Series {
    fn measure(
        setup: &Setup,
        (sqlite, build): (Sqlite, &str),
        (threads, count): (usize, &str),
        workloads: &'static [&'static str],
    ) -> Self {
        let run = |&workload| measure(Job { sqlite, ..setup.job(workload, threads) }, &setup.contenders, setup.rounds);
        Self { label: format!("{build}, {count}"), workloads, measured: workloads.iter().map(run).collect() }
    }

    /// The geometric mean, over the workloads, of one contender's time over another's.
    fn ratio(&self, slower: usize, faster: usize, time: impl Fn(&Measured) -> f64) -> f64 {
        let logs = self.measured.iter().map(|each| (time(&each[slower]) / time(&each[faster])).ln());
        (logs.sum::<f64>() / self.measured.len() as f64).exp()
    }

    fn means(&self) -> Vec<f64> {
        (0..self.measured[0].len()).map(|index| self.ratio(0, index, |each| each.seconds)).collect()
    }

    fn table(&self, setup: &Setup) -> String {
        let speed_ups = |each: &[Measured]| each.iter().map(|one| each[0].seconds / one.seconds).collect::<Vec<_>>();
        let rows = self.workloads.iter().zip(&self.measured).map(|(name, each)| row(*name, cells(&speed_ups(each), 2)));
        let mean = row("**geometric mean**", cells(&self.means(), 2).iter().map(|cell| format!("**{cell}**")));
        table::render(&[vec![setup.heading(&format!("speed-up, {}", self.label))], rows.collect(), vec![mean]].concat())
    }

    /// sqalloc against the fastest of the others, with the range of the middle half of the rounds.
    fn lead(&self, setup: &Setup) -> Row {
        let (means, ours) = (self.means(), setup.contenders.len() - 1);
        let best = (0..ours).max_by(|&one, &other| means[one].total_cmp(&means[other])).expect("there are others");
        let mut rounds: Vec<f64> =
            (0..setup.rounds).map(|round| self.ratio(best, ours, |each| each.rounds[round])).collect();
        rounds.sort_by(f64::total_cmp);
        let range = format!("{:.2} to {:.2}", rounds[rounds.len() / 4], rounds[rounds.len() * 3 / 4]);
        row(&self.label, [Contender::name(&setup.contenders[best]).into(), format!("{:.2}", median(rounds)), range])
    }
}

fn tables(setup: &Setup, series: &[Series]) -> Vec<String> {
    let heading = row("sqalloc's lead", ["fastest other", "median round", "middle half of the rounds"]);
    let leads = table::render(&[vec![heading], series.iter().map(|each| each.lead(setup)).collect()].concat());
    [vec![leads], series.iter().map(|each| each.table(setup)).collect()].concat()
}

pub fn sql(setup: &Setup) -> Section {
    let builds = [(Sqlite::FastNoLookaside, "no lookaside"), (Sqlite::Fast, "lookaside")];
    let series = builds.map(|build| THREADS.map(|threads| Series::measure(setup, build, threads, &WORKLOADS)));
    let series = series.as_flattened();

    let peaks = |each: &[Measured]| each.iter().map(|one| one.peak).collect::<Vec<_>>();
    let idle: Vec<f64> =
        measure(setup.job("burst", 8), &setup.contenders, setup.rounds.min(3)).iter().map(|each| each.idle).collect();
    let mut memory = vec![setup.heading("resident MiB, no lookaside")];
    memory.extend(
        WORKLOADS
            .iter()
            .zip(&series[0].measured)
            .map(|(name, each)| row(format!("peak, {name}"), cells(&peaks(each), 1))),
    );
    memory.push(row("**idle after burst**", cells(&idle, 1)));

    let speed =
        |each: &Series| Panel { title: format!("SQLite with {}", each.label), values: each.means(), is_speed: true };
    let mut panels: Vec<Panel> = series.iter().map(speed).collect();
    let largest = WORKLOADS.iter().position(|&name| name == "cache").expect("it is a workload");
    panels.insert(
        2,
        Panel {
            title: "Peak memory, large in-memory database".into(),
            values: peaks(&series[0].measured[largest]),
            is_speed: false,
        },
    );
    panels.push(Panel { title: "Memory held when idle after a burst".into(), values: idle, is_speed: false });
    let tables = [tables(setup, series), vec![table::render(&memory)]].concat().join("\n");
    Section { tables, chart: Some(chart::render(&setup.contenders, &panels)) }
}

pub fn pages(setup: &Setup) -> Section {
    let series =
        THREADS.map(|threads| Series::measure(setup, (Sqlite::FastManaged, "MEMORY_MANAGEMENT"), threads, PAGE_BOUND));
    Section { tables: tables(setup, &series).join("\n"), chart: None }
}
