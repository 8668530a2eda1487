//! SQL under each allocator. `cargo bench --bench sql -- [SECTION]... [--rounds=N] [--only=TEXT] [--publish]`
//!
//! It writes its tables and chart under `target/kit`; `--publish` also puts the summaries into `docs`.

mod chart;
mod costs;
mod one_pass;
mod pool;
mod sections;
mod speed;
mod sweep;
mod table;
mod verdict;

use kit::workload::{self, Contender};
use sections::{Section, Setup};
use std::time::Instant;
use std::{env, fs, process};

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

fn refuse(message: &str) -> ! {
    eprintln!("{message}");
    process::exit(2);
}

fn main() {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let wanted: Vec<&String> = arguments.iter().filter(|argument| !argument.starts_with('-')).collect();
    if let Some(unknown) = wanted.iter().find(|&&name| !SECTIONS.iter().any(|(known, ..)| name == known)) {
        refuse(&format!("no section {unknown:?}; there are {:?}", SECTIONS.map(|(name, ..)| name)));
    }
    let option = |name: &str| arguments.iter().find_map(|argument| argument.strip_prefix(name));
    let rounds = option("--rounds=").map(|text| match text.parse::<usize>() {
        Ok(rounds @ 1..) => rounds,
        _ => refuse(&format!("--rounds takes a whole number from 1, not {text:?}")),
    });
    let only = option("--only=");
    if only.is_some() && table::is_published() {
        refuse("--only measures a part of the sweep, and --publish needs all of it");
    }
    let smoke = workload::is_smoke_test();
    let needs_peers = wanted.is_empty() || wanted.iter().any(|&name| name == "sql" || name == "pages");
    let peers = if smoke || !needs_peers { Vec::new() } else { Contender::peers() };
    let stock = vec![Contender::Stock, Contender::Memsys5(1 << 30), Contender::NoStatistics];
    let contenders = [stock, peers, vec![Contender::Sqalloc]].concat();

    let (results, docs) = (kit::out_dir().join("results"), kit::root().join("docs"));
    for (name, measure, usual_rounds) in SECTIONS {
        if !wanted.is_empty() && !wanted.iter().any(|&wanted| wanted == name) {
            continue;
        }
        let start = Instant::now();
        let rounds = rounds.unwrap_or(if smoke { 1 } else { usual_rounds });
        let section = measure(&Setup { contenders: &contenders, rounds, scale: workload::scale(), only });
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
