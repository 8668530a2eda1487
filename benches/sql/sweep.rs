//! sqalloc against stock, over what users vary. The worst case comes first.

use crate::sections::{Section, Setup};
use crate::table::{self, row};
use kit::workload::{self, Contender};
use kit::{Cc, Run, Sqlite};

/// The promise: at most this much of stock's time, and of its peak plus 2 MiB.
const TIME: f64 = 1.05;
const PEAK: f64 = 1.10;
const SPARE_MIB: f64 = 2.0;

/// A label, the arguments of `benches/c/sweep.c`, and variables for both sides.
struct Case(String, (&'static str, usize, usize), &'static [(&'static str, &'static str)]);

fn size(kib: usize) -> String {
    if kib < 1024 { format!("{kib} KiB") } else { format!("{} MiB", kib / 1024) }
}

fn cases(is_smoke_test: bool) -> Vec<Case> {
    const SQLITES_CACHE: &[(&str, &str)] = &[("SQALLOC_PAGE_CACHE", "sqlite")];
    let mut all = Vec::new();
    let mut add = |label: String, arguments, variables| all.push(Case(label, arguments, variables));
    for kib in
        [1, 100, 1 << 10, 10 << 10, 24 << 10, 256 << 10].into_iter().take(if is_smoke_test { 2 } else { usize::MAX })
    {
        for (what, case) in [
            ("serialize", "serialize"),
            ("update a blob of", "blobs"),
            ("group_concat", "concatenate"),
            ("sort", "sort"),
        ] {
            add(format!("{what} {}, in a loop", size(kib)), (case, kib, 0), &[]);
        }
    }
    for page_size in [512, 4096, 16384, 65536] {
        add(format!("48 MiB in memory, pages of {page_size}"), ("in_memory", page_size, 48 << 10), &[]);
        add(format!("24 MiB on file, pages of {page_size}"), ("on_file", page_size, 24 << 10), &[]);
    }
    let huge_pages: [(&str, &[(&str, &str)]); 3] = [
        ("huge pages off", &[("NO_HUGE_PAGES", "1")]),
        ("huge pages for glibc too", &[("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")]),
        ("SQLite's page cache", SQLITES_CACHE),
    ];
    for (how, variables) in huge_pages {
        add(format!("48 MiB in memory, {how}"), ("in_memory", 4096, 48 << 10), variables);
        add(format!("serialize 10 MiB, {how}"), ("serialize", 10 << 10, 0), variables);
        add(format!("700 connections, pages of 16384, {how}"), ("connections", 700, 16384), variables);
    }
    for (count, page_size) in [(1, 4096), (100, 4096), (700, 16384), (10_000, 4096)] {
        add(format!("{count} connections, pages of {page_size}"), ("connections", count, page_size), &[]);
    }
    for count in [12, 200, 3000] {
        add(format!("{count} databases, of which a tenth stay"), ("survivors", count, 80 << 10), &[]);
    }
    for count in [1, 16, 200, 2000] {
        add(format!("{count} threads, a connection each"), ("threads", count, 0), &[]);
        add(format!("{count} threads, one connection in turns"), ("threads", count, 1), &[]);
    }
    for (largest, batches) in [(200, 10_000), (8000, 3000)] {
        add(format!("blocks up to {largest} bytes, freed on another thread"), ("hand_over", largest, batches), &[]);
    }
    for one_in in [20, 200, 2000] {
        add(format!("1 in {one_in} small blocks stays, then larger blocks"), ("outlive", one_in, 1000), &[]);
        add(format!("1 in {one_in} small blocks stays, then pages"), ("outlive", one_in, 0), &[]);
    }
    for statements in [1000, 8000] {
        add(format!("a long mixed run with {statements} statements"), ("drift", 200_000 / statements, statements), &[]);
    }
    for kib in [1 << 10, 40 << 10] {
        add(format!("8 workers forked from {}", size(kib)), ("prefork", 8, kib), &[]);
    }
    add("after the program freed 100 MiB to malloc".into(), ("after_the_program", 100 << 10, 0), &[]);
    add(
        "the same, on the `system` backend".into(),
        ("after_the_program", 100 << 10, 0),
        &[("SQALLOC_BACKEND", "system")],
    );
    all
}

pub fn against_stock(setup: &Setup) -> Section {
    let library = Sqlite::Fast.shared("libsqlite3.so.0", false);
    let program = Cc::source("benches/c/sweep.c").args(["-O2", "-Wno-unused-function"]).link(library).build("sweep");
    let measure = |Case(label, (name, a, b), variables): Case| {
        eprintln!("{label}");
        let run = || {
            let run = Run::new(&[program.to_str().expect("a UTF-8 path"), name, &a.to_string(), &b.to_string()]);
            variables
                .iter()
                .fold(run, |run, (name, value)| run.env(name, value))
                .env("SHRINK", (1.0 / setup.scale).round().to_string())
        };
        let [stock, ours] = &workload::measure(run, &[Contender::Stock, Contender::Sqalloc], setup.rounds)[..] else {
            unreachable!()
        };
        let (time, peak) = (ours.seconds / stock.seconds, ours.peak / (PEAK * stock.peak + SPARE_MIB));
        let marked = |cell: String, is_over: bool| if is_over { format!("**{cell}**") } else { cell };
        let cells = [
            marked(format!("{time:.2}"), time > TIME),
            format!("{:.1}", stock.peak),
            marked(format!("{:.1}", ours.peak), peak > 1.0),
        ];
        ((time / TIME).max(peak), row(label, cells))
    };
    let wanted = |case: &Case| setup.only.as_ref().is_none_or(|text| case.0.contains(text));
    let mut rows: Vec<_> = cases(workload::is_smoke_test()).into_iter().filter(wanted).map(measure).collect();
    rows.sort_by(|one, other| other.0.total_cmp(&one.0));
    let heading = row("case", ["time, of stock's", "stock's peak MiB", "sqalloc's"]);
    Section {
        tables: table::render(&[vec![heading], rows.into_iter().map(|(_, row)| row).collect()].concat()),
        chart: None,
    }
}
