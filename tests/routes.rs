//! Each way into a program, and the odd processes that preloading meets.

use kit::{Cc, Program, Route, Run, Sqlite, has_tool, shared_library, static_library, succeed};
use std::path::{Path, PathBuf};
use std::process::Command;

fn bytes_in_use(stdout: &str) -> u64 {
    stdout.lines().last().and_then(|line| line.split(' ').next()?.parse().ok()).unwrap()
}

#[test]
fn the_examples_run_on_our_heap() {
    for route in Route::ALONE {
        let outcome = Program::build("examples/alone.c", route).run(&[]).ok();
        assert_eq!((outcome.stdout.trim(), &outcome.report["peak"]), ("hello: 8 bytes usable, 8 in use", &8.into()));
    }
    let queries = [vec![Route::Replaced], Route::preloaded()].concat().into_iter().map(|r| ("examples/query.c", r));
    for (example, route) in
        queries.chain([Route::InstalledShared, Route::InstalledStatic].map(|r| ("examples/install.c", r)))
    {
        let outcome = Program::build(example, route).run(&[]).ok();
        assert!(
            (1..=outcome.report["peak"].as_u64().unwrap()).contains(&bytes_in_use(&outcome.stdout)),
            "{outcome:#?}"
        );
    }
    let outcome = Program::build("examples/fault_loop.c", Route::InstalledStatic).run(&[]).ok();
    assert!(outcome.stdout.starts_with("survived") && outcome.report["refusals"].as_u64() > Some(20));
}

#[test]
fn mem1_is_not_in_the_binary() {
    let has_mem1 = |route| {
        succeed(Command::new("nm").arg(Program::build("examples/query.c", route).path)).contains("sqlite3MemMalloc")
    };
    assert!(has_mem1(Route::Stock) && !has_mem1(Route::Replaced));
}

#[test]
fn the_replacement_links_in_every_arrangement() {
    let object = Sqlite::Plain.object_without_mem1();
    let library = Cc::default().arg("-shared").input(&object).input(static_library()).arg("-lm").build("libboth.so");
    let program = || Cc::source("tests/c/sql.c");
    let programs = [program().input(&object).link(shared_library()), program().link(library)];
    for path in programs.map(|cc| cc.arg("-lm").build("sql")) {
        for case in ["threaded", "hard_limit_by_pragma", "wrapped_after_shutdown"] {
            Run::new(&[path.to_str().unwrap(), case]).with_report().ok();
            let preloaded = Run::new(&[path.to_str().unwrap(), case]).env("LD_PRELOAD", shared_library());
            preloaded.ok();
        }
    }
}

#[test]
fn the_install_call_works_in_every_arrangement() {
    let (shared, object) = (Sqlite::Plain.shared("libsqlite3.so.0", true), Sqlite::Plain.object());
    let program = || Cc::source("tests/c/install.c");
    let programs = [
        program().input(&object).input(static_library()),
        program().input(&object).link(shared_library()),
        program().link(&shared).link(shared_library()),
        program().link(shared_library()).link(&shared),
        program().input(static_library()).link(&shared),
    ];
    for (index, path) in programs.map(|cc| cc.arg("-lm").build("install")).iter().enumerate() {
        let run = |case| Run::new(&[path.to_str().unwrap(), case]).with_report();
        assert_eq!(run("ledger").ok().report["accounting"], "ledger");
        assert_eq!(run("sqlite_counts").ok().report["accounting"], "sqlite");
        run("after_shutdown").ok();
        // In the last two our symbols come first, which is preloading in all but name.
        if index < 3 {
            run("too_late").ok_but_inactive("before sqalloc")
        } else {
            run("too_late").ok()
        };
    }
}

fn plugin(sqlite: &Path, options: &[&str]) -> String {
    let cc = Cc::source("tests/c/plugin.c").args(["-O2", "-shared", "-fPIC"]).args(options);
    cc.link(sqlite).build("plugin.so").to_str().unwrap().into()
}

fn loader(options: &[&str]) -> PathBuf {
    Cc::source("tests/c/loader.c").args(["-O1", "-ldl"]).args(options).build("loader")
}

#[test]
fn a_sqlite_loaded_late_is_served() {
    let libraries = [false, true].map(|symbolic| Sqlite::Plain.shared("libsqlite3.so.0", symbolic));
    for sqlite in libraries.into_iter().chain(Sqlite::system()) {
        let outcome = Run::new(&[loader(&[]).to_str().unwrap(), "together", &plugin(&sqlite, &[])]).preloaded().ok();
        assert!(outcome.report["accounting"] == "ledger" && outcome.report["peak"].as_u64() > Some(200_000));
    }
}

#[test]
fn two_copies_keep_their_own_blocks() {
    let copy = |name, symbolic| plugin(&Sqlite::Plain.shared(name, symbolic), &[]);
    let copies = [copy("liba.so", false), copy("libb.so", false), copy("libc3.so", true), copy("libd.so", true)];
    let loader = loader(&[]);
    for order in [&[0, 1][..], &[0, 2], &[2, 0], &[2, 3]] {
        for case in ["together", "in_turn"] {
            let words = [loader.to_str().unwrap(), case, &copies[order[0]], &copies[order[1]]];
            Run::new(&words).ok();
            for accounting in ["ledger", "sqlite"] {
                Run::new(&words).preloaded().env("SQALLOC_ACCOUNTING", accounting).ok();
            }
        }
    }
}

#[test]
fn a_second_copy_or_a_wrapper_may_have_blocks_of_any_shape() {
    let [first, second] = ["liba.so", "libb.so"].map(|name| plugin(&Sqlite::Plain.shared(name, false), &[]));
    for [which, change] in [["0", "plugin_wrap"], ["1", "plugin_wrap"], ["1", "plugin_use_memsys5"]] {
        Run::new(&[loader(&[]).to_str().unwrap(), "beside_another_allocator", &first, &second, which, change])
            .preloaded()
            .ok();
    }
}

#[test]
fn an_open_by_tail_call_works_or_is_refused() {
    let [first, second] = ["liba.so", "libb.so"].map(|name| plugin(&Sqlite::Plain.shared(name, false), &[]));
    let loader = loader(&[]).to_str().unwrap().to_owned();
    assert_eq!(Run::new(&[&loader, "tail_call", &first]).preloaded().ok().stdout, "0");
    let ambiguous = Run::new(&[&loader, "tail_call", &first, &second]).preloaded().finish();
    assert!(ambiguous.stdout == "1" && ambiguous.stderr.contains("which copy"), "{ambiguous:#?}");
}

#[test]
fn attaching_may_race_with_initialization() {
    let (loader, plugin) = (loader(&[]), plugin(&Sqlite::Plain.shared("libsqlite3.so.0", true), &[]));
    for head_start in 0..400 {
        let words = [loader.to_str().unwrap(), "race_to_initialize", &plugin, &(head_start * 200).to_string()];
        let outcome = Run::new(&words).preloaded().finish();
        assert!(outcome.status.success() && !outcome.report.is_null(), "{outcome:#?}");
    }
}

#[test]
fn other_libraries_hooks_may_use_sqlite() {
    let sqlite = Sqlite::Plain.shared("libsqlite3.so.0", false);
    let neighbour = Cc::source("tests/c/neighbour.c").args(["-shared", "-fPIC"]).link(&sqlite).build("libneighbour.so");
    let program =
        Cc::source("tests/c/sql.c").args(["-DPRELOADED", "-no-pie", "-Wl,--no-as-needed"]).link(neighbour).link(sqlite);
    Run::new(&[program.build("sql").to_str().unwrap(), "forks_once"]).preloaded().ok();
}

#[test]
fn a_sqlite_initialized_before_us_keeps_its_heap() {
    let early = plugin(&Sqlite::Plain.shared("libsqlite3.so.0", true), &["-DINITIALIZE_EARLY"]);
    for loader in [loader(&[]), loader(&["-Wl,--no-as-needed", &early])] {
        Run::new(&[loader.to_str().unwrap(), "together", &early]).preloaded().ok_but_inactive("before sqalloc");
    }
    let second = plugin(&Sqlite::Plain.shared("libb.so", false), &[]);
    Run::new(&[loader(&[]).to_str().unwrap(), "together", &early, &second]).preloaded().ok();
}

#[test]
fn callers_that_pass_us_by_still_read_true_figures() {
    let run = |symbolic| {
        Run::new(&[loader(&[]), "by_handle".into(), Sqlite::Plain.shared("libsqlite3.so.0", symbolic)]).preloaded()
    };
    assert_eq!(run(false).ok().report["accounting"], "sqlite");
    run(true).ok_but_inactive("no call to it came through sqalloc");
}

#[test]
fn the_library_can_be_opened_and_closed() {
    Run::new(&[loader(&[]), "open_and_close".into(), shared_library()]).with_report().ok();
}

#[test]
fn a_program_without_sqlite_runs_as_before() {
    // `ls` closes stderr before it exits.
    assert_eq!(Run::new(&["ls", "-d", "/"]).preloaded().ok_but_inactive("no shared SQLite").stdout, "/\n");
    let quiet = Run::new(&["sh", "-c", "echo a | tr a b; exit 3"]).env("LD_PRELOAD", shared_library()).finish();
    assert_eq!((quiet.stdout.as_str(), quiet.stderr.as_str(), quiet.status.code()), ("b\n", "", Some(3)));
}

#[test]
fn a_static_sqlite_is_left_alone() {
    Run::new(&[Program::build("examples/query.c", Route::Stock).path]).preloaded().ok_but_inactive("statically");
}

#[test]
fn the_header_compiles_alone_and_on_either_side_of_sqlite3_h() {
    let cpp = has_tool(&["c++", "--version"]).then_some(["-xc++", "-std=c++11"]);
    for language in [["-xc", "-std=c99"]].into_iter().chain(cpp) {
        for order in ["-DNEITHER", "-DSQLITE3_H_FIRST", "-DSQLITE3_H_LAST"] {
            let object =
                Cc::default().args(language).args(["-pedantic", "-c", order]).join(Cc::source("tests/c/header.c"));
            let program = Cc::default().input(object.build("header.o")).link(shared_library()).build("header");
            Run::new(&[program]).with_report().ok();
        }
    }
}

#[test]
fn the_exported_symbols_are_the_listed_ones() {
    let listed = std::fs::read_to_string(kit::root().join("packaging/symbols.txt")).unwrap();
    let defined = |options: &[&str], library| {
        let table = succeed(Command::new("nm").args(options).args(["--defined-only", "-j"]).arg(library));
        table.lines().map(String::from).collect::<std::collections::BTreeSet<_>>()
    };
    assert!(defined(&["-D"], shared_library()).iter().eq(listed.lines()), "libsqalloc.so and symbols.txt differ");
    let archive = defined(&["-g"], static_library());
    assert!(listed.lines().all(|symbol| archive.contains(symbol)), "libsqalloc.a lacks a symbol");
}
