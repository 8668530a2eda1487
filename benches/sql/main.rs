//! SQL under each allocator. `cargo bench --bench sql -- [SECTION]... [--rounds=N] [--publish]`
//!
//! It writes its tables and chart under `target/kit`; `--publish` also puts them into `docs`.

mod chart;
mod sections;
mod table;

use kit::workload::{self, Contender};
use sections::{SECTIONS, Setup};
use std::{env, fs, process};

fn main() {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let wanted: Vec<&String> = arguments.iter().filter(|argument| !argument.starts_with('-')).collect();
    if let Some(unknown) = wanted.iter().find(|&&name| !SECTIONS.iter().any(|(known, _)| name == known)) {
        eprintln!("no section {unknown:?}; there are {:?}", SECTIONS.map(|(name, _)| name));
        process::exit(2);
    }
    let smoke = workload::is_smoke_test();
    let rounds = arguments.iter().find_map(|argument| argument.strip_prefix("--rounds=")).unwrap_or("11");
    let Ok(rounds @ 1..) = rounds.parse::<usize>() else {
        eprintln!("--rounds takes a whole number from 1, not {rounds:?}");
        process::exit(2);
    };
    let publish = !smoke && arguments.iter().any(|argument| argument == "--publish");
    let peers = if smoke { Vec::new() } else { Contender::peers() };
    let contenders =
        [vec![Contender::Stock, Contender::Memsys5(1 << 30), Contender::Glibc], peers, vec![Contender::Sqalloc]];
    let setup = Setup {
        contenders: contenders.concat(),
        rounds: if smoke { 1 } else { rounds },
        scale: if smoke { 0.02 } else { 1.0 },
    };

    let (results, docs) = (kit::out_dir().join("results"), kit::root().join("docs"));
    fs::create_dir_all(&results).expect("the target directory is writable");
    for (name, measure) in SECTIONS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|w| w == name)) {
        let section = measure(&setup);
        println!("\n{}", section.tables);
        fs::write(results.join(format!("{name}.md")), &section.tables).expect("the target directory is writable");
        if publish {
            table::replace_section(&docs.join("performance.md"), name, &section.tables);
        }
        for folder in [Some(&results), publish.then_some(&docs)].into_iter().flatten() {
            section
                .chart
                .iter()
                .for_each(|svg| fs::write(folder.join("chart.svg"), svg).expect("the folder is writable"));
        }
    }
    println!("Written to {}", results.display());
}
