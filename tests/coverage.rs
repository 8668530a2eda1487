//! Whether a limit reaches each SQLite: said while the process runs, kept in its stats file, and required.

use kit::{Cc, Json, Outcome, Program, Route, Run, Scratch, Sqlite, launch, launcher, loader, root, shared_library};
use std::path::{Path, PathBuf};

const CASES: &str = "tests/c/sql.c";
const STOPPED: Option<i32> = Some(125);

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// A plug-in with its own SQLite, which it does not export, and with no `_init`.
fn unannounced(sqlite: Sqlite, options: &[&str], name: &str) -> PathBuf {
    let script = format!("-Wl,--version-script={}", root().join("tests/c/exports.map").display());
    let cc = Cc::source("tests/c/plugin.c").args(["-DPRELOADED", "-shared", "-fPIC", "-nostartfiles", &script]);
    cc.args(options).input(sqlite.object()).arg("-lm").build(name)
}

/// A plug-in with its own SQLite, which it exports and binds to.
fn exported(options: &[&str], name: &str) -> PathBuf {
    let cc = Cc::source("tests/c/plugin.c").args(["-shared", "-fPIC", "-Wl,-Bsymbolic"]);
    cc.args(options).input(Sqlite::Plain.object()).arg("-lm").build(name)
}

fn stripped_plugin() -> PathBuf {
    unannounced(Sqlite::Plain, &["-s"], "stripped.so")
}

fn program(sqlite: Sqlite, options: &[&str]) -> PathBuf {
    kit::with_hidden_sqlite(CASES, sqlite, options)
}

/// Has the plug-ins work, runs a command while the process lives on, and is killed.
fn work_and_die(options: &[&str], command: &str, plugins: &[&Path]) -> Outcome {
    let loader = loader(&[]);
    let plugins: Vec<&str> = plugins.iter().map(|path| text(path)).collect();
    launch(&[options, &[text(&loader), "work_and_die", command], &plugins].concat()).finish()
}

#[track_caller]
fn assert_one_line(outcome: &Outcome, status: Option<i32>, words: &[&str]) {
    assert!(outcome.status.code() == status && outcome.stderr.lines().count() == 1, "{outcome:#?}");
    assert!(words.iter().all(|word| outcome.stderr.contains(word)), "not {words:?}: {outcome:#?}");
}

#[test]
fn a_module_with_no_init_is_served_before_its_first_use() {
    let hidden = unannounced(Sqlite::Plain, &[], "hidden.so");
    let exported = exported(&["-nostartfiles"], "exported.so");
    let loaders = [&[][..], &["-Wl,-z,now"], &["-fno-pie", "-no-pie"], &["-fno-plt"], &["-pg", "-rdynamic"]];
    for (loader, case) in loaders.map(loader).iter().flat_map(|loader| [(loader, "together"), (loader, "in_turn")]) {
        let run = Run::new(&[loader, Path::new(case), &hidden, &exported]).preloaded();
        let outcome = run.env("SQALLOC_HARD_LIMIT", "64M").env("SQALLOC_REQUIRE", "1").ok();
        let copies = outcome.report["copies"].as_array().unwrap();
        assert!(copies.len() == 2 && copies.iter().all(|copy| copy["page_cache"] == "sqalloc"), "{outcome:#?}");
    }
}

#[test]
fn a_module_whose_own_thread_races_with_us_runs_either_way() {
    let builds = [Sqlite::Plain, Sqlite::With(&["-O0", "-DSQLITE_DEFAULT_MEMSTATUS=0"])];
    for plugin in builds.map(|sqlite| unannounced(sqlite, &["-DSTARTS_A_THREAD"], "racing.so")) {
        for delay in 0..60 {
            let run = Run::new(&[&loader(&[]), Path::new("run_each"), Path::new(""), &plugin]).preloaded();
            let outcome = run.env("THREAD_DELAY", (delay * delay).to_string()).finish();
            assert!(outcome.status.success() && outcome.report["copies"][0].is_object(), "{outcome:#?}");
        }
    }
}

#[test]
fn a_lookup_keeps_its_caller_and_its_error() {
    for options in [&[][..], &["-fno-pie", "-no-pie"]] {
        let words = [&loader(options), Path::new("looks_up"), &stripped_plugin()];
        Run::new(&words).ok();
        assert_one_line(
            &launch(&["--hard-limit=1G"].into_iter().chain(words.map(text)).collect::<Vec<_>>()).finish(),
            Some(0),
            &["stripped.so"],
        );
    }
}

#[test]
fn a_lookup_does_not_wait_for_a_walk_of_the_modules() {
    let words = [&loader(&[]), Path::new("looks_up_during_a_walk"), &unannounced(Sqlite::Plain, &[], "hidden.so")];
    Run::new(&words).ok();
    Run::new(&words).preloaded().env("SQALLOC_HARD_LIMIT", "64M").ok();
}

#[test]
fn a_lookup_in_a_constructor_starts_no_other_module_early() {
    let library = || Cc::source("tests/c/constructors.c").args(["-shared", "-fPIC"]);
    let third = format!("-DTHIRD=\"{}\"", unannounced(Sqlite::Plain, &[], "hidden.so").display());
    let first = library().args([&third, "-ldl"]).build("libfirst.so");
    let second = unannounced(Sqlite::Plain, &[text(&root().join("tests/c/constructors.c")), text(&first)], "second.so");
    let outer = library().args(["-Wl,--no-as-needed", text(&second)]).build("outer.so");
    let words = [&loader(&[]), Path::new("together"), &outer];
    Run::new(&words).ok();
    let outcome = Run::new(&words).preloaded().env("SQALLOC_HARD_LIMIT", "64M").env("SQALLOC_REQUIRE", "1").ok();
    assert_eq!(outcome.report["copies"].as_array().unwrap().len(), 2);
}

#[test]
fn what_a_module_needs_is_looked_into_with_it() {
    let outer = Cc::source("tests/c/constructors.c").args(["-shared", "-fPIC", "-DTHIRD=NULL", "-Wl,--no-as-needed"]);
    let outer = outer.args([text(&stripped_plugin()), "-ldl"]).build("outer.so");
    assert_one_line(&work_and_die(&["--hard-limit=64M"], "true", &[&outer]), None, &["stripped.so"]);
}

#[test]
fn a_limit_reaches_a_copy_that_is_shut_down() {
    let words =
        [loader(&[]), "limits_one_that_is_shut_down".into(), exported(&[], "one.so"), exported(&[], "other.so")];
    Run::new(&words).preloaded().ok();
}

#[test]
fn require_lets_a_program_exit_as_it_would() {
    let (loader, plugin) = (loader(&[]), stripped_plugin());
    let words = ["--require", "--hard-limit=64M", text(&loader), "exits_while_a_thread_reads", text(&plugin)];
    assert_eq!(launch(&words[..4]).ok().stdout, "buffered");
    let stopped = launch(&words).finish();
    assert_one_line(&stopped, STOPPED, &["stripped.so"]);
    assert_eq!(stopped.stdout, "buffered");
}

#[test]
fn a_copy_that_escapes_is_named_in_every_output_while_the_process_runs() {
    let folder = Scratch::default();
    let (plugin, file) = (folder.0.join("a\"b\n\x1b[2J.so"), folder.0.join("stats"));
    std::fs::copy(stripped_plugin(), &plugin).unwrap();
    let served = unannounced(Sqlite::Plain, &[], "hidden.so");
    let shown = |form: &str, limits: &[&str], plugins: &[&Path]| {
        let command = format!("{} {form} {}", launcher(), file.display());
        let outcome = work_and_die(&[limits, &["--stats-file", text(&file)]].concat(), &command, plugins);
        assert!(outcome.stderr.lines().count() == usize::from(!limits.is_empty() && plugins.len() > 1), "{outcome:#?}");
        assert!(!(outcome.stdout.clone() + &outcome.stderr).replace('\n', "").contains(char::is_control));
        outcome.stdout
    };
    let (limits, both) = (["--hard-limit=64M", "--cache-size=8M"], [&*served, &plugin]);

    let row: Json = shown("--show=json", &limits, &both).parse().unwrap();
    let uncovered = &row["uncovered"][0];
    assert!(row["running"] == true && row["uncovered_copies"] == 1 && uncovered["module"] == text(&plugin), "{row}");
    assert_eq!(uncovered["limits"], Json::from(["hard_limit", "cache_size"]));
    assert!(uncovered["reason"].as_str().unwrap().ends_with("is stripped"), "{row}");
    assert!(shown("--show", &limits, &both).contains("NOT COVERED by the hard limit, cache size: the SQLite in /"));
    let metrics = shown("--show=prometheus", &limits, &both);
    assert!(metrics.contains("[2J.so\",limit=\"hard_limit\"} 1\n"), "{metrics}");
    assert!(metrics.lines().any(|line| line.starts_with("sqalloc_uncovered_copies{") && line.ends_with("} 1")));

    // It is all that the file has to say, and there is no limit.
    assert!(shown("--show", &[], &[&plugin]).contains("NOT SERVED: the SQLite in /"));
    let row: Json = shown("--show=json", &limits, &[&served]).parse().unwrap();
    assert!(row["uncovered_copies"] == 0 && row["peak"].as_u64() > Some(200_000), "{row}");
}

#[test]
fn a_limit_that_a_call_sets_names_those_that_escape_it() {
    let words = [
        &loader(&[]),
        Path::new("limits_between_loads"),
        &stripped_plugin(),
        &unannounced(Sqlite::Plain, &["-s"], "later.so"),
    ];
    let warnings = Run::new(&words).env("LD_PRELOAD", shared_library()).finish().stderr;
    assert!(
        warnings.lines().count() == 2 && warnings.contains("stripped.so") && warnings.contains("later.so"),
        "{warnings}"
    );
}

#[test]
fn a_copy_that_never_syncs_is_served_or_named() {
    let never_syncs = Sqlite::With(&["-O0", "-DSQLITE_NO_SYNC"]);
    launch(&["--hard-limit=4M", text(&program(never_syncs, &[])), "hard_limit_from_outside"]).with_report().ok();
    let outcome = launch(&["--hard-limit=64M", text(&program(never_syncs, &["-s"])), "threaded"]).finish();
    assert_one_line(&outcome, Some(0), &["does not reach", "stripped"]);
}

#[test]
fn a_linked_copy_on_the_programs_allocator_is_named_as_it_starts() {
    for case in ["own_allocator", "own_allocator_without_memstatus", "own_functions_without_memstatus"] {
        let outcome = launch(&["--hard-limit=64M", text(&program(Sqlite::Plain, &[])), case]).env("KILLED_AT_END", "1");
        assert_one_line(&outcome.finish(), None, &["SQALLOC_HARD_LIMIT does not reach", "its own allocator"]);
    }
    for route in [Route::PreloadedSymbolic, Route::Replaced] {
        let run = Program::build(CASES, route).run(&["own_allocator_beside_an_old_block"]);
        let outcome = run.env("SQALLOC_HARD_LIMIT", "64M").env("KILLED_AT_END", "1").finish();
        assert_one_line(&outcome, None, &["SQALLOC_HARD_LIMIT does not reach", "MEMSTATUS off"]);
    }
    // The ledger's limit holds under a wrapper, even one that skips our `xInit`.
    for case in ["wrapped_allocator", "wrapped_without_init"] {
        launch(&["--require", "--hard-limit=64M", text(&program(Sqlite::Plain, &[])), case]).with_report().ok();
    }
}

#[test]
fn a_program_that_is_started_through_the_loader_is_served() {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let ld_so = maps.split_whitespace().find(|path| path.contains("/ld-")).unwrap();
    let run =
        |options: &[&str], case| launch(&["--hard-limit=4M", ld_so, text(&program(Sqlite::Plain, options)), case]);
    assert!(run(&[], "hard_limit_from_outside").with_report().ok().report["refusals"].as_u64() > Some(0));
    assert_one_line(&run(&["-s"], "threaded").finish(), Some(0), &["stripped"]);
}

/// As releases before 3.36 do not.
#[test]
fn a_build_that_does_not_say_that_it_counts_nothing_keeps_its_limits() {
    let silent = Sqlite::With(&["-O0", "-DSQLITE_DEFAULT_MEMSTATUS=0", "-DSQLITE_OMIT_COMPILEOPTION_DIAGS"]);
    let plugin = Cc::source("tests/c/plugin.c").args(["-shared", "-fPIC"]).link(silent.shared("libsilent.so", true));
    let outcome = Run::new(&[loader(&[]), "together".into(), plugin.build("plugin.so")]).preloaded().ok();
    assert_eq!(outcome.report["accounting"], "ledger");
}

#[test]
fn require_stops_at_a_bad_setting() {
    let settings = [
        ("SQALLOC_HARD_LIMIT", "lots"),
        ("SQALLOC_HARD_LIMT", "8M"),
        ("SQALLOC_CACHE_SIZE", "64"),
        ("SQALLOC_STATS_FILE", "no/such/folder"),
    ];
    for route in [Route::PreloadedSymbolic, Route::Replaced] {
        let run = || Program::build("examples/query.c", route).run(&[]).env("SQALLOC_REQUIRE", "1");
        run().env("SQALLOC_HARD_LIMIT", "8M").ok();
        for (name, value) in settings {
            let outcome = run().env(name, value).finish();
            assert_one_line(&outcome, STOPPED, &["SQALLOC_REQUIRE", if name.ends_with("FILE") { value } else { name }]);
            assert!(outcome.stdout.is_empty() && outcome.report.is_null() && !outcome.stderr.contains("ignoring"));
            assert!(run().env(name, value).env("SQALLOC_REQUIRE", "0").finish().status.success());
        }
    }
}

#[test]
fn require_stops_as_soon_as_a_copy_is_known_to_escape() {
    let folder = Scratch::default();
    let file = folder.0.join("stats");
    let options = ["--require", "--connection-limit=8M", "--stats-file", text(&file)];
    let outcome = work_and_die(&options, "echo went on", &[&stripped_plugin()]);
    assert_one_line(&outcome, STOPPED, &["SQALLOC_CONNECTION_LIMIT does not reach", "stripped.so"]);
    assert_eq!(outcome.stdout, "");
    assert_eq!(launch(&["--show=json", text(&file)]).ok().json()["uncovered_copies"], 1);
    assert_eq!(work_and_die(&["--require"], "echo went on", &[&stripped_plugin()]).stdout, "went on\n");

    let required =
        |limit: &str, program: &Path, case: &str| launch(&["--require", limit, text(program), case]).finish();
    assert_one_line(&required("--soft-limit=8M", &program(Sqlite::Plain, &["-s"]), "threaded"), STOPPED, &["stripped"]);
    let wraps = Program::build(CASES, Route::PreloadedSymbolic).path;
    assert_one_line(&required("--cache-size=8M", &wraps, "wrapped_allocator"), STOPPED, &["cache size"]);
    if kit::has_tool(&["sh", "-c", "test -f \"$(cc -print-file-name=libc.a)\""]) {
        let alone = Cc::source("examples/query.c").input(Sqlite::Plain.object()).args(["-static", "-lm", "-ldl", "-s"]);
        assert_one_line(&required("--hard-limit=8M", &alone.build("query"), ""), STOPPED, &["linked statically"]);
    }
}

#[test]
fn a_wrapper_gives_no_verdict() {
    let query = Program::build("examples/query.c", Route::PreloadedSymbolic).path;
    for script in ["\"$0\"; true", "\"$0\" & sleep 1"] {
        let wrapped = |form: &str| launch(&[form, "bash", "-c", script, text(&query)]).succeeds();
        let said = wrapped("--stats").stderr;
        assert!(said.starts_with("sqalloc: active") && !said.contains("inactive") && said.contains("[bash,"), "{said}");
        assert_eq!(wrapped("--stats=json").report["active"], true);
    }
    // The children that a process had before it became the program are not that one's.
    let alone = Run::new(&["bash", "-c", "/bin/true; exec \"$0\" --stats true", launcher()]).succeeds();
    assert!(alone.stderr.starts_with("sqalloc: inactive"), "{alone:#?}");
}

/// Go and Bun run no exit handlers.
#[test]
fn a_stats_file_is_not_advised_where_it_would_have_no_figures() {
    let like_bun = |options: &[&str]| {
        let export = ["-Wl,--defsym=_cgo_topofstack=main,--export-dynamic-symbol=_cgo_topofstack"];
        let program = program(Sqlite::Plain, &[&export, options].concat());
        let run = Run::new(&[text(&program), "threaded"]).env("LD_PRELOAD", shared_library());
        run.env("SQALLOC_STATS", "1").env("KILLED_AT_END", "1").finish()
    };
    assert_one_line(&like_bun(&[]), None, &["SQALLOC_STATS_FILE"]);
    let stripped = like_bun(&["-s"]);
    assert_one_line(&stripped, None, &["stripped", "limit the whole process"]);
    assert!(!stripped.stderr.contains("STATS_FILE"), "{stripped:#?}");
}
