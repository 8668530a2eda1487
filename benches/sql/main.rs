//! SQL under each allocator. `cargo bench --bench sql -- [SECTION]... [--rounds=N] [--only=TEXT] [--publish]`
//!
//! It writes its tables and chart under `target/kit`; `--publish` also puts the summaries into `docs`.

mod arguments;
mod chart;
mod costs;
mod one_pass;
mod pool;
mod sections;
mod speed;
mod sweep;
mod table;
mod verdict;

use arguments::Arguments;
use kit::workload::{self, Contender};
use sections::{Section, Setup};
use std::fs;
use std::time::Instant;

type Measure = fn(&Setup) -> Section;

/// Each has a name, and a number of rounds that `--rounds` replaces.
const SECTIONS: [(&str, Measure, usize); 13] = [
    ("pool", pool::pool, 5),
    ("one-pass", one_pass::one_pass, 9),
    ("limits", pool::limits, 5),
    ("sql", speed::sql, 7),
    ("pages", speed::pages, 7),
    ("misses", sections::misses, 1),
    ("against-stock", sweep::against_stock, 15),
    ("idle", sections::idle, 1),
    ("costs", costs::costs, 11),
    ("leak", costs::leak, 5),
    ("fence", sections::fence, 7),
    ("fixed", sections::fixed, 1),
    ("preload", sections::preload, 7),
];

fn main() {
    let arguments = Arguments::read("section", &SECTIONS.map(|(name, ..)| name));
    let only = arguments::option("--only=");
    if only.is_some() && table::is_published() {
        arguments::refuse("--only measures a part of the sweep, and --publish needs all of it");
    }
    let smoke = workload::is_smoke_test();
    let needs_peers = arguments.wants("sql") || arguments.wants("pages");
    let peers = if smoke || !needs_peers { Vec::new() } else { Contender::peers() };
    let stock = vec![Contender::Stock, Contender::Memsys5(1 << 30), Contender::NoStatistics];
    let contenders = [stock, peers, vec![Contender::Sqalloc]].concat();

    let (results, docs) = (kit::out_dir().join("results"), kit::root().join("docs"));
    for (name, measure, usual_rounds) in SECTIONS.into_iter().filter(|(name, ..)| arguments.wants(name)) {
        let start = Instant::now();
        let rounds = arguments.rounds(usual_rounds);
        let section =
            measure(&Setup { contenders: &contenders, rounds, scale: workload::scale(), only: only.as_deref() });
        table::put(name, &section.summary, &section.details);
        if let Some(svg) = &section.chart {
            fs::write(results.join("chart.svg"), svg).expect("the folder is writable");
            if table::is_published() {
                fs::write(docs.join("chart.svg"), svg).expect("the folder is writable");
            }
        }
        eprintln!("{name} took {:.0} s", start.elapsed().as_secs_f64());
    }
    println!("Written to {}", results.display());
}
