//! Each way into a program, and the odd processes that preloading meets.

use kit::{Cc, Outcome, Program, Route, Run, Sqlite, has_tool, loader, shared_library, static_library, succeed};
use std::path::Path;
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
    let calls_realloc =
        |object| succeed(Command::new("nm").arg("-uj").arg(object)).lines().any(|name| name == "realloc");
    assert!(calls_realloc(Sqlite::Plain.object()) && !calls_realloc(Sqlite::Plain.object_without_mem1()));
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

#[test]
fn a_sqlite_loaded_late_is_served() {
    let libraries = [false, true].map(|symbolic| Sqlite::Plain.shared("libsqlite3.so.0", symbolic));
    for sqlite in libraries.into_iter().chain(Sqlite::system()) {
        let outcome = Run::new(&[loader(&[]).to_str().unwrap(), "together", &plugin(&sqlite, &[])]).preloaded().ok();
        assert!(outcome.report["accounting"] == "ledger" && outcome.report["peak"].as_u64() > Some(200_000));
    }
}

fn served(outcome: &Outcome) -> Vec<bool> {
    outcome.report["copies"].as_array().unwrap().iter().map(|copy| copy["served"] == true).collect()
}

/// Two that call their own functions through imports, and two that bind them directly.
fn copies() -> [String; 4] {
    [("liba.so", false), ("libb.so", false), ("libc3.so", true), ("libd.so", true)]
        .map(|(name, symbolic)| plugin(&Sqlite::Plain.shared(name, symbolic), &[]))
}

/// A program with its own `__gmon_start__` hides each load from us.
const UNANNOUNCED: [&str; 2] = ["-pg", "-rdynamic"];

#[test]
fn two_copies_are_both_served() {
    let copies = copies();
    for order in [[0, 1], [0, 2], [2, 0], [2, 3]] {
        for (case, flags) in [
            ("together", ""),
            ("together", "l"),
            ("together", "lgd"),
            ("in_turn", ""),
            ("apart", "l"),
            ("tail_call", "l"),
        ] {
            let run = || {
                Run::new(&[loader(&[]).to_str().unwrap(), case, &copies[order[0]], &copies[order[1]]])
                    .env("LOAD_FLAGS", flags)
            };
            run().ok();
            for accounting in ["", "sqlite"] {
                let outcome = run().preloaded().env("SQALLOC_ACCOUNTING", accounting).ok();
                assert_eq!(served(&outcome), [case != "tail_call", true], "{outcome:#?}");
            }
        }
    }
}

#[test]
fn every_copy_has_the_ledger_the_page_cache_and_the_one_size() {
    let copies = copies();
    for [first, second] in [[0, 1], [2, 0], [1, 3]] {
        let run = Run::new(&[loader(&[]).to_str().unwrap(), "share_one_size", &copies[first], &copies[second]]);
        let report = run.preloaded().env("SQALLOC_CACHE_SIZE", "8M").ok().report;
        let has_both = |copy: &kit::Json| copy["accounting"] == "ledger" && copy["page_cache"] == "sqalloc";
        assert!(has_both(&report["copies"][0]) && has_both(&report["copies"][1]), "{report}");
    }
}

#[test]
fn a_copy_whose_calls_go_to_another_is_left_alone() {
    let [first, second, ..] = copies();
    for flags in ["g", "lg"] {
        let run = || Run::new(&[loader(&[]).to_str().unwrap(), "together", &first, &second]).env("LOAD_FLAGS", flags);
        run().ok();
        let outcome = run().preloaded().env("SQALLOC_HARD_LIMIT", "64M").ok();
        assert!(outcome.report["copies"][1]["reason"].as_str().unwrap().contains("another copy"), "{outcome:#?}");
    }
}

#[test]
fn each_module_keeps_the_copy_that_the_loader_would_give_it() {
    let [global, local] = ["liba.so", "libb.so"].map(|name| Sqlite::Plain.shared(name, false));
    let newer = Cc::source("tests/c/stand_in.c").input(Sqlite::Plain.object());
    let newer = newer.args(["-shared", "-fPIC", "-lm", "-Wl,-soname,libnewer.so"]).build("libnewer.so");
    let (needs_newer, needs_local) = (plugin(&newer, &["-DNEEDS_NEWER"]), plugin(&local, &[]));
    let [global, local] = [&global, &local].map(|path| path.to_str().unwrap());
    let loads: [&[&str]; 4] = [
        &["g", global, "", &needs_newer],
        &["g", global, "l", &needs_newer],
        &["", local, "g", global, "ld", &needs_local],
        &["", local, "g", global, "l", &needs_local],
    ];
    for loads in loads {
        let run = || Run::new(&[&[loader(&[]).to_str().unwrap(), "each_with_its_flags"], loads].concat());
        run().ok();
        run().preloaded().ok();
    }
}

#[test]
fn a_copy_that_binds_its_own_functions_is_served_beside_a_global_one() {
    let (global, symbolic) = (Sqlite::Plain.shared("liba.so", false), &copies()[2]);
    let words = ["each_with_its_flags", "g", global.to_str().unwrap(), "", symbolic];
    let outcome = Run::new(&[&[loader(&[]).to_str().unwrap()], &words[..]].concat()).preloaded().ok();
    assert!(outcome.report["copies"][1]["reason"].as_str().unwrap().contains("never initialized"), "{outcome:#?}");
}

#[test]
fn another_library_that_stands_in_for_a_function_keeps_its_place() {
    let other = Cc::source("tests/c/stand_in.c").args(["-shared", "-fPIC", "-DCOUNTS_CALLS"]).build("libother.so");
    let program = Program::build("examples/query.c", Route::PreloadedChecked);
    for order in [[shared_library(), other.clone()], [other, shared_library()]] {
        let outcome = program.run(&[]).env("LD_PRELOAD", std::env::join_paths(order).unwrap()).ok();
        assert!(outcome.stdout.contains("stood in") && bytes_in_use(&outcome.stdout) > 0, "{outcome:#?}");
    }
}

#[test]
fn a_running_program_does_not_wait_for_the_loader() {
    let sqlite = Sqlite::Plain.shared("liba.so", false);
    for case in [["starts_where_the_loader_is_locked", &plugin(&sqlite, &[])], ["by_name", sqlite.to_str().unwrap()]] {
        let run = || Run::new(&[loader(&[]).to_str().unwrap(), case[0], case[1]]);
        run().ok();
        run().preloaded().ok();
    }
}

#[test]
fn a_sqlite_that_is_served_draws_no_warning() {
    let source = || Cc::source("tests/c/sql.c");
    let replaced = source().input(Sqlite::Plain.object_without_mem1()).input(static_library()).arg("-lm").build("sql");
    let installed =
        [Route::InstalledShared, Route::InstalledStatic].map(|route| Program::build("tests/c/sql.c", route));
    let options = ["-fno-pie", "-no-pie", "-Wl,-u,sqlite3_libversion"];
    let without_pie = Program::build_with("tests/c/sql.c", Route::InstalledShared, &options);
    for program in [&replaced, &installed[0].path, &installed[1].path, &without_pie.path] {
        let run = || Run::new(&[program.to_str().unwrap(), "hard_limit_from_outside"]).env("SQALLOC_HARD_LIMIT", "4M");
        for run in [run().with_report(), run().preloaded()] {
            let outcome = run.ok();
            assert!(served(&outcome) == [true] && outcome.report["refusals"].as_u64() > Some(0), "{outcome:#?}");
        }
    }
}

#[test]
fn a_sqlite_that_exports_only_some_functions_keeps_them() {
    let script = format!("-Wl,--version-script={}", kit::root().join("tests/c/partial.map").display());
    let partial = Cc::default().input(Sqlite::Plain.object()).args(["-shared", "-lm", "-s", &script]);
    let partial = partial.arg("-Wl,-soname,libpartial.so").build("libpartial.so");
    let user = || Cc::source("tests/c/partial.c").arg("-O2");
    for binding in ["-Wl,-z,lazy", "-Wl,-z,now"] {
        let program = user().arg(binding).link(&partial).build("partial");
        Run::new(&[&program]).preloaded().ok_but_inactive("linked");
        let linked =
            user().args([binding, "-Wl,--no-as-needed"]).link(shared_library()).link(&partial).build("partial");
        Run::new(&[&linked]).with_report().ok_but_inactive("linked");
    }
    let plugin = user().args(["-shared", "-fPIC"]).link(&partial).build("plugin.so");
    let (plugin, whole) = (plugin.to_str().unwrap(), Sqlite::Plain.shared("liba.so", false));
    let whole = whole.to_str().unwrap();
    let loads: [&[&str]; 6] = [
        &["", plugin],
        &["l", plugin],
        &["lg", plugin],
        &["", whole, "l", plugin],
        &["", plugin, "g", whole, "", plugin],
        &["g", whole, "ld", plugin],
    ];
    for loader in [loader(&[]), loader(&UNANNOUNCED)] {
        for loads in loads {
            let run = || Run::new(&[&[loader.to_str().unwrap(), "run_each"], loads].concat());
            run().ok();
            let outcome = run().preloaded().finish();
            assert!(outcome.status.success() && outcome.report["copies"].is_array(), "{outcome:#?}");
        }
    }
}

/// `zig cc` links a module so.
#[test]
fn a_sqlite_without_an_init_function_is_still_limited_when_loaded_again() {
    let other = Sqlite::Plain.shared("liba.so", false);
    for binding in ["-Wl,-Bno-symbolic", "-Wl,-Bsymbolic"] {
        let plugin = Cc::default().input(Sqlite::Plain.object()).args(["-shared", "-nostartfiles", binding, "-lm"]);
        let run = Run::new(&[loader(&[]), "reloaded_unannounced".into(), other.clone(), plugin.build("plugin.so")]);
        assert!(served(&run.preloaded().env("SQALLOC_HARD_LIMIT", "8M").ok()).contains(&true));
    }
}

#[test]
fn unannounced_loads_are_caught_up_with() {
    let [first, second, ..] = copies();
    for (case, flags) in [("together", ""), ("together", "l"), ("in_turn", ""), ("tail_call", "")] {
        let run = Run::new(&[loader(&UNANNOUNCED).to_str().unwrap(), case, &first, &second]).env("LOAD_FLAGS", flags);
        assert_eq!(served(&run.preloaded().ok()), [case != "tail_call", true]);
    }
}

#[test]
fn more_copies_than_we_can_serve_still_run() {
    let plugins = (0..17).map(|index| plugin(&Sqlite::Plain.shared(&format!("lib{index}.so"), false), &[]));
    let words: Vec<String> =
        [loader(&[]).to_str().unwrap().into(), "tail_call".into()].into_iter().chain(plugins).collect();
    let outcome = Run::new(&words).preloaded().env("SQALLOC_HARD_LIMIT", "64M").finish();
    assert!(
        outcome.status.success() && outcome.stderr.contains("over 16 copies") && served(&outcome).len() == 17,
        "{outcome:#?}"
    );
}

#[test]
fn a_closed_sqlite_is_unloaded() {
    let sqlite = Sqlite::Plain.shared("liba.so", false);
    let run =
        || Run::new(&[loader(&[]).to_str().unwrap(), "reloaded", &plugin(&sqlite, &[]), sqlite.to_str().unwrap()]);
    run().ok();
    let outcome = run().preloaded().ok();
    assert!(served(&outcome) == [true] && outcome.report["accounting"] == "ledger", "{outcome:#?}");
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
fn threads_may_race_to_initialize() {
    let plugin = plugin(&Sqlite::Plain.shared("libsqlite3.so.0", false), &[]);
    for loader in [loader(&[]), loader(&UNANNOUNCED)] {
        for head_start in 0..200 {
            Run::new(&[loader.to_str().unwrap(), "race_to_initialize", &plugin, &(head_start * 400).to_string()])
                .preloaded()
                .ok();
        }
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
fn a_sqlite_that_a_constructor_initializes_is_served() {
    let early = plugin(&Sqlite::Plain.shared("libsqlite3.so.0", true), &["-DINITIALIZE_EARLY"]);
    for loader in [loader(&[]), loader(&["-Wl,--no-as-needed", &early])] {
        Run::new(&[loader.to_str().unwrap(), "together", &early]).preloaded().ok();
    }
}

#[test]
fn a_sqlite_initialized_before_us_keeps_its_heap() {
    let early = plugin(&Sqlite::Plain.shared("libsqlite3.so.0", true), &["-DINITIALIZE_EARLY"]);
    let run = |plugins: &[&str]| {
        Run::new(&[&[loader(&UNANNOUNCED).to_str().unwrap(), "together"], plugins].concat()).preloaded()
    };
    run(&[&early]).ok_but_inactive("before sqalloc");
    assert_eq!(served(&run(&[&early, &copies()[1]]).ok()), [false, true]);
    let warning = run(&[&early]).env("SQALLOC_CACHE_SIZE", "64M").finish().stderr;
    assert!(warning.starts_with("sqalloc: SQALLOC_CACHE_SIZE does not reach"), "{warning}");
    let capped = run(&[&early]).env("SQALLOC_HARD_LIMIT", "100k").finish();
    assert!(!capped.status.success() && capped.stderr.contains("(7) == SQLITE_OK"), "{capped:#?}");
}

#[test]
fn callers_that_use_dlsym_read_true_figures() {
    for symbolic in [false, true] {
        let run = Run::new(&[loader(&[]), "by_handle".into(), Sqlite::Plain.shared("libsqlite3.so.0", symbolic)]);
        assert_eq!(run.preloaded().ok().report["accounting"], "ledger");
    }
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
fn a_static_sqlite_is_served_if_its_symbols_are_exported() {
    let outcome = Run::new(&[Program::build("examples/query.c", Route::Stock).path]).preloaded().ok();
    assert!(outcome.report["accounting"] == "ledger" && bytes_in_use(&outcome.stdout) > 0, "{outcome:#?}");

    let hidden =
        Cc::source("examples/query.c").input(Sqlite::Plain.object()).args(["-lm", "-ldl", "-s"]).build("query");
    Run::new(&[&hidden]).preloaded().ok_but_inactive("statically");
    let warned =
        Run::new(&[&hidden]).env("LD_PRELOAD", shared_library()).env("SQALLOC_SOFT_LIMIT", "1M").succeeds().stderr;
    assert!(
        warned.lines().count() == 1 && warned.contains("SQALLOC_SOFT_LIMIT does not reach the SQLite in query"),
        "{warned}"
    );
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
