//! Whose memory it is, a limit for each connection, and wiping.

use kit::{Program, Route, Run};

const CASES: &str = "tests/c/owners.c";

fn routes() -> Vec<Route> {
    [vec![Route::Replaced, Route::InstalledStatic], Route::preloaded()].concat()
}

/// The report does not turn tracking on here, so each case shows that its own settings do.
fn run(route: Route, words: &[&str]) -> Run {
    Program::build(CASES, route).run(words).env("SQALLOC_OWNERS", "0")
}

macro_rules! cases {
    ($($case:ident),+) => {
        $(#[test]
        fn $case() {
            for route in routes() {
                run(route, &[stringify!($case)]).ok();
            }
        })+
    };
}

cases!(
    each_connection_has_its_own_figures,
    a_backup_and_a_shared_cache,
    a_program_may_use_mutexes_and_extensions_of_its_own,
    it_can_always_roll_back,
    it_can_roll_back_whatever_it_has_leaked,
    a_thread_is_named_after_all_its_databases,
    budgets,
    a_budget_may_be_entered_before_sqlite_starts,
    a_budget_drops_its_pages_wherever_they_are,
    connections_with_no_mutex_belong_to_their_thread,
    rows_are_reused_and_then_shared
);

#[test]
fn memory_that_is_being_freed_is_no_peak_of_nobodys() {
    let folder = kit::Scratch::default();
    for backend in ["heap", "system"] {
        let run = run(Route::Replaced, &["memory_that_is_being_freed_is_no_peak_of_nobodys"]);
        run.env("SQALLOC_STATS_FILE", folder.0.join("stats")).env("SQALLOC_BACKEND", backend).succeeds();
    }
}

#[test]
fn on_every_backend_and_with_sqlites_cache() {
    for (name, value) in [("SQALLOC_BACKEND", "system"), ("SQALLOC_BACKEND", "debug"), ("SQALLOC_PAGE_CACHE", "sqlite")]
    {
        for case in ["each_connection_has_its_own_figures", "it_reuses_and_spills_before_it_fails"] {
            run(Route::Replaced, &[case]).env(name, value).succeeds();
        }
    }
    run(Route::Replaced, &["it_reuses_and_spills_before_it_fails"]).ok();
}

#[test]
fn a_limit_set_after_the_start_holds_where_sqlite_counts() {
    run(Route::Replaced, &["a_late_limit_holds"]).env("SQALLOC_ACCOUNTING", "sqlite").ok();
}

#[test]
fn a_greedy_connection_fails_alone() {
    let greedy = |route| run(route, &["a_greedy_connection_fails_alone"]).env("SQALLOC_CONNECTION_LIMIT", "4M");
    for route in routes() {
        greedy(route).env("SQALLOC_TRACE_SQL", "1").ok();
    }
    greedy(Route::Replaced).ok();
}

#[test]
fn no_good_request_fails_beside_a_runaway() {
    let runaways = || run(Route::PreloadedSymbolic, &["runaways_beside_good_clients"]).env("SQALLOC_HARD_LIMIT", "24M");
    let report = runaways().env("SQALLOC_CONNECTION_LIMIT", "8M").ok().report;
    assert!(report["last_refusal"]["database"].as_str().unwrap().ends_with("/runaway.db"), "{report}");
    assert_eq!(report["last_refusal"]["cause"], "owners_limit");
}

#[test]
fn the_report_names_the_connections() {
    let path = "quote\" line\n\x1b[2J.db";
    let stays_open = || {
        Program::build(CASES, Route::Replaced)
            .run(&["stays_open", path])
            .env("SQALLOC_OWNERS", "")
            .env("SQALLOC_HARD_LIMIT", "8M")
    };
    let report = stays_open().ok().report;
    let rows = report["connections"].as_array().unwrap();
    assert!(rows[0]["database"].as_str().unwrap().ends_with(path) && rows[0]["page_bytes"].as_u64() > Some(500_000));
    assert_eq!(rows.iter().map(|row| row["in_use"].as_u64().unwrap()).sum::<u64>(), report["in_use"]);
    let ended = rows.iter().find(|row| row["database"].as_str().unwrap().ends_with("/ends.db")).unwrap();
    assert!(ended["open"] == false && ended["refusals"] == 1 && ended["peak"].as_u64() > Some(1_000_000), "{report}");
    assert!(report["last_refusal"]["cause"] == "hard_limit" && report["last_refusal"]["request"] == 9_000_000);

    let text = stays_open().env("SQALLOC_STATS", "1").finish().stderr;
    assert!(text.contains("quote\" line??[2J.db") && text.contains("/ends.db, at the hard limit of 8 MiB"), "{text}");
}

#[test]
fn a_refused_request_is_not_shown_as_in_use() {
    let folder = kit::Scratch::default();
    let file = folder.0.join("figures");
    let refused = Program::build(CASES, Route::Replaced).run(&["dies_after_a_refusal"]).env("SQALLOC_OWNERS", "1");
    assert!(refused.env("SQALLOC_STATS_FILE", &file).env("SQALLOC_HARD_LIMIT", "8M").finish().status.success());
    let shown = kit::launch(&["--show=json", file.to_str().unwrap()]).ok().json();
    assert!(shown["refusals"] == 1 && shown["connections"][0]["peak"].as_u64().unwrap() < 1 << 20, "{shown}");
}

#[test]
fn a_double_free_is_still_caught() {
    for size in ["100", "200000"] {
        run(Route::Replaced, &["a_double_free", size]).aborts_with("double free");
    }
}

#[test]
fn wiping_leaves_no_row_behind() {
    let rows_left = |run: Run| run.ok().stdout.trim().parse::<u32>().unwrap();
    let case = |route| run(route, &["rows_left_in_memory"]);
    assert!(rows_left(case(Route::Replaced)) > 1000);
    assert_eq!(run(Route::Replaced, &["budgets"]).env("SQALLOC_WIPE", "1").ok().report["wipe"], true);
    let on_stock = rows_left(case(Route::Stock).env("MALLOC_PERTURB_", "165"));
    assert!(rows_left(case(Route::PreloadedSymbolic).env("MALLOC_PERTURB_", "165")) <= on_stock);
    assert_eq!(rows_left(run(Route::Replaced, &["rows_left_in_memory", "by a call"])), 0);
    for (name, value) in [
        ("SQALLOC_OWNERS", "1"),
        ("SQALLOC_BACKEND", "system"),
        ("SQALLOC_BACKEND", "fixed"),
        ("SQALLOC_PAGE_CACHE", "sqlite"),
        ("SQALLOC_SOFT_LIMIT", "1M"),
    ] {
        assert_eq!(rows_left(case(Route::Replaced).env("SQALLOC_WIPE", "1").env(name, value)), 0, "{name}={value}");
    }
}
