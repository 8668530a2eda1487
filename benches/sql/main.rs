//! SQL under each allocator. `cargo bench --bench sql -- [SECTION]... [--rounds=N] [--only=TEXT] [--publish]`
//!
//! It writes its tables and chart under `target/kit`; `--publish` also puts them into `docs`.

mod chart;
mod sections;
mod speed;
mod sweep;
mod table;

use kit::workload::{self, Contender};
use sections::{Section, Setup};
use std::{env, fs, process};

type Measure = fn(&Setup) -> Section;

const SECTIONS: [(&str, Measure); 8] = [
    ("sql", speed::sql),
    ("pages", speed::pages),
    ("misses", sections::misses),
    ("against-stock", sweep::against_stock),
    ("idle", sections::idle),
    ("fence", sections::fence),
    ("fixed", sections::fixed),
    ("preload", sections::preload),
];

fn main() {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let wanted: Vec<&String> = arguments.iter().filter(|argument| !argument.starts_with('-')).collect();
    if let Some(unknown) = wanted.iter().find(|&&name| !SECTIONS.iter().any(|(known, _)| name == known)) {
        eprintln!("no section {unknown:?}; there are {:?}", SECTIONS.map(|(name, _)| name));
        process::exit(2);
    }
    let smoke = workload::is_smoke_test();
    let option = |name: &str| arguments.iter().find_map(|argument| argument.strip_prefix(name));
    let rounds = option("--rounds=").unwrap_or("11");
    let Ok(rounds @ 1..) = rounds.parse::<usize>() else {
        eprintln!("--rounds takes a whole number from 1, not {rounds:?}");
        process::exit(2);
    };
    let needs_peers = wanted.is_empty() || wanted.iter().any(|&name| name == "sql" || name == "pages");
    let peers = if smoke || !needs_peers { Vec::new() } else { Contender::peers() };
    let contenders =
        [vec![Contender::Stock, Contender::Memsys5(1 << 30), Contender::Glibc], peers, vec![Contender::Sqalloc]];
    let setup = Setup {
        contenders: contenders.concat(),
        rounds: if smoke { 1 } else { rounds },
        scale: if smoke { 0.02 } else { 1.0 },
        only: option("--only=").map(String::from),
    };

    let (results, docs) = (kit::out_dir().join("results"), kit::root().join("docs"));
    for (name, measure) in SECTIONS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|w| w == name)) {
        let section = measure(&setup);
        table::put(name, &section.tables);
        for folder in [Some(&results), table::is_published().then_some(&docs)].into_iter().flatten() {
            section
                .chart
                .iter()
                .for_each(|svg| fs::write(folder.join("chart.svg"), svg).expect("the folder is writable"));
        }
    }
    println!("Written to {}", results.display());
}
