//! Jobs that use most pages once, under a cache size that they have no use for.

use crate::sections::{Section, Setup};
use crate::table::row;
use kit::workload::{self, Contender, middle_half};
use kit::{Run, Scratch, Sqlite};

/// Each has a name in `one_pass.c`, and a label.
const WORKLOADS: [(&str, &str); 7] = [
    ("scan", "one scan of 200 MiB"),
    ("three_scans", "three scans"),
    ("requests", "a connection for each request, which reads 10 MiB"),
    ("append", "an append of 200 MiB"),
    ("backup", "a backup"),
    ("vacuum_into", "`VACUUM INTO`"),
    ("newest", "the newest 40 MiB, 40 times"),
];

/// The second stock shows how much of a ratio is noise.
const CONTENDERS: [Contender; 3] = [Contender::Stock, Contender::Stock, Contender::Sqalloc];

pub fn one_pass(setup: &Setup) -> Section {
    let folder = Scratch::default();
    let command = |name: &str| {
        let (program, file) = (workload::program("one_pass", Sqlite::Fast), folder.0.join("log.db"));
        let run = Run::new(&[program, name.into(), file, setup.scale.to_string().into()]);
        // Stock reads neither.
        run.env("SQALLOC_CACHE_SIZE", "128M").env("SQALLOC_HARD_LIMIT", "512M")
    };
    command("create").ok();

    let mut summary = vec![row("job", ["time, of stock's", "stock again", "stock's peak MiB", "sqalloc's peak MiB"])];
    let columns = ["stock's seconds", "sqalloc's seconds", "middle half of the rounds", "the same for stock again"];
    let mut details = vec![row("job", columns)];
    for (name, label) in WORKLOADS {
        eprintln!("one pass, {name}");
        let measured = workload::measure(|| command(name), &CONTENDERS, setup.rounds);
        let (stock, control, ours) = (&measured[0], &measured[1], &measured[2]);
        let times = [ours, control].map(|one| format!("{:.2}", one.time_over(stock)));
        let peaks = [stock, ours].map(|one| format!("{:.0}", one.peak()));
        summary.push(row(label, [times, peaks].concat()));
        let seconds = [stock, ours].map(|one| format!("{:.3}", one.seconds()));
        let spreads = [ours, control].map(|one| middle_half(one.ratios(stock)));
        details.push(row(label, [seconds, spreads].concat()));
    }
    Section::new(&[summary], &[details])
}
