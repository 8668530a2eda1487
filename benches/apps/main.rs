//! Applications that other people wrote, on stock SQLite, on mimalloc and on sqalloc.
//! `cargo bench --bench apps -- [APPLICATION]... [--rounds=N] [--publish]`

#[path = "../sql/arguments.rs"]
mod arguments;
mod catalog;
mod http;
mod install;
mod process;
mod round;
#[path = "../sql/table.rs"]
mod table;

use arguments::Arguments;
use catalog::APPLICATIONS;
use kit::Scratch;
use kit::workload::{self, median, middle_half};
use round::{Contender, Sample};
use std::time::Duration;
use table::row;

/// Those of the README's first command.
const OPTIONS: [&str; 5] = ["--cache-size", "128M", "--hard-limit", "512M", "--stats"];

fn contenders() -> [Contender; 5] {
    let contender = |name, wrapper: &[&str], library| Contender {
        name,
        wrapper: wrapper.iter().map(|&word| word.into()).collect(),
        library,
    };
    [
        contender("stock", &[], None),
        contender("stock again", &[], None),
        contender("mimalloc", &["LD_PRELOAD=libmimalloc.so.2"], Some("libmimalloc")),
        contender("sqalloc", &[kit::launcher()], Some("libsqalloc")),
        contender("sqalloc, with the options", &[&[kit::launcher()], &OPTIONS[..]].concat(), Some("libsqalloc")),
    ]
}

/// One figure of the contender at `index`, in each round.
fn each(rounds: &[Vec<Sample>], index: usize, figure: fn(&Sample) -> f64) -> impl Iterator<Item = f64> {
    rounds.iter().map(move |samples| figure(&samples[index]))
}

/// Stock's figure over the contender's, in each round.
fn speed_ups(rounds: &[Vec<Sample>], index: usize, figure: fn(&Sample) -> f64) -> impl Iterator<Item = f64> {
    each(rounds, 0, figure).zip(each(rounds, index, figure)).map(|(stock, own)| stock / own)
}

fn main() {
    let arguments = Arguments::read("application", &APPLICATIONS.map(|(name, ..)| name));
    if !arguments.wants_all() && table::is_published() {
        arguments::refuse("--publish needs all the applications");
    }
    if !install::has_debian_packages() {
        return;
    }
    let contenders = contenders();
    let idle = Duration::from_secs(if workload::is_smoke_test() { 0 } else { 10 });
    let names = contenders.each_ref().map(|contender| contender.name);
    let mut time = vec![row("CPU seconds (speed-up)", names)];
    let mut memory = vec![row("peak MiB (idle MiB)", names)];
    let mut spread = vec![row("speed-up in CPU time, middle half of the rounds", names)];
    let mut wall = vec![row("speed-up in elapsed time", names)];

    for (name, label, prepare) in APPLICATIONS.into_iter().filter(|(name, ..)| arguments.wants(name)) {
        eprintln!("{name}");
        let folder = Scratch::default();
        let application = prepare(&folder.0, workload::scale());
        let rounds: Vec<_> =
            (0..arguments.rounds(5)).map(|_| round::run(&application, &folder.0, &contenders, idle)).collect();

        let cells = |cell: &dyn Fn(usize) -> String| row(label, (0..names.len()).map(cell));
        time.push(cells(&|index| {
            let [stock, own] = [0, index].map(|index| median(each(&rounds, index, |sample| sample.cpu_seconds)));
            format!("{own:.2} ({:.2})", stock / own)
        }));
        memory.push(cells(&|index| {
            let peak = median(each(&rounds, index, |sample| sample.peak_mib));
            let idle: Option<Vec<f64>> = rounds.iter().map(|samples| samples[index].idle_mib).collect();
            idle.map_or(format!("{peak:.0}"), |idle| format!("{peak:.0} ({:.0})", median(idle)))
        }));
        spread.push(cells(&|index| middle_half(speed_ups(&rounds, index, |sample| sample.cpu_seconds))));
        wall.push(cells(&|index| format!("{:.2}", median(speed_ups(&rounds, index, |sample| sample.wall_seconds)))));
    }
    let render = |tables: [Vec<table::Row>; 2]| tables.map(|rows| table::render(&rows)).join("\n");
    table::put("apps", &render([time, memory]), &render([spread, wall]));
}
