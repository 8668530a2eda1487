//! What each connection's memory is, and how an operator gets to read that.

use kit::{Json, Program, Route, Run, Scratch, Sqlite, cases, launch, with_hidden_sqlite};
use std::fs;

const CASES: &str = "tests/c/census.c";
const ARMORED: Sqlite = Sqlite::With(&["-O0", "-DSQLITE_ENABLE_API_ARMOR"]);
const TRACED: (&str, &str) = ("SQALLOC_TRACE_SQL", "1");
const UNTRACED: (&str, &str) = ("SQALLOC_TRACE_SQL", "0");
const LEAKED: &str = "insert into counters values (?, ?)";

/// The report does not turn tracking on here, so each case shows that its own settings do.
fn run(route: Route, words: &[&str]) -> Run {
    Program::build(CASES, route).run(words).env("SQALLOC_OWNERS", "0")
}

fn on_our_routes(words: &[&str]) {
    Route::ours_with_sql().into_iter().for_each(|route| _ = run(route, words).ok());
}

fn beside_stock(words: &[&str]) {
    Route::transparent().into_iter().for_each(|route| _ = run(route, words).env("SQALLOC_TRACE_SQL", "1").ok());
}

cases!(on_our_routes =>
    statements_and_schema_follow_sqlites_figures,
    a_leak_is_seen_while_pages_make_room_for_it,
    a_leak_is_seen_while_another_owner_pays,
    what_cannot_be_asked_is_unknown,
    open_connections_are_counted "0" "1",
    pinned_pages_are_those_that_cannot_be_dropped,
    a_released_programs_struct_is_filled_as_before
);

cases!(beside_stock =>
    closing_in_any_order_logs_nothing,
    a_call_does_not_wait_for_a_shared_cache,
    a_small_stack_need_not_hold_the_schema,
    a_wrappers_mutex_still_locks
);

#[test]
fn a_count_that_is_put_off_is_not_shown_as_a_small_one() {
    run(Route::Replaced, &["a_count_that_is_put_off_is_not_shown_as_a_small_one"]).env(TRACED.0, TRACED.1).ok();
}

#[test]
fn the_heaviest_statements_are_grouped_over_all_connections() {
    let case = |route| run(route, &["the_heaviest_statements_are_grouped_over_all_connections"]);
    Route::ours_with_sql().into_iter().for_each(|route| _ = case(route).env("SQALLOC_TRACE_SQL", "1").ok());
    case(Route::Replaced).env("SQALLOC_OWNERS", "1").ok();
}

#[test]
fn a_build_that_would_log_a_misuse_is_not_asked() {
    for route in [Route::PreloadedSymbolic, Route::Replaced] {
        let run = |words| Program::build_on(ARMORED, CASES, route, &[]).run(words).env("SQALLOC_OWNERS", "1").ok();
        run(&["closing_in_any_order_logs_nothing"]);
        let report = run(&["leaks_statements", "0"]).report;
        assert!(report["open_connections"] == 1 && report["connections"][0]["statements"].is_null(), "{report}");
    }
}

#[test]
fn on_every_backend_where_sqlite_counts_and_in_a_hidden_sqlite() {
    let hidden = with_hidden_sqlite(CASES, Sqlite::Plain, &["-pthread"]);
    let words = ["leaks_statements", "0"];
    let settings = [("BACKEND", "system"), ("BACKEND", "fixed"), ("ACCOUNTING", "sqlite"), ("PAGE_CACHE", "sqlite")];
    let runs = settings.map(|(name, value)| run(Route::Replaced, &words).env(&format!("SQALLOC_{name}"), value));
    for run in runs.into_iter().chain([Run::new(&[hidden.to_str().unwrap(), words[0], words[1]]).preloaded()]) {
        let report = run.env("SQALLOC_TRACE_SQL", "1").ok().report;
        let heaviest = &report["heaviest_statements"][0];
        assert!(heaviest["sql"] == LEAKED && heaviest["copies"].as_u64() > Some(17_000), "{report}");
        assert!(report["open_connections"] == 1 && report["connections"][0]["statements"] == heaviest["copies"]);
    }
}

/// What a case leaves behind when it is killed.
struct Remains {
    bytes: Vec<u8>,
    row: Json,
    table: String,
    metrics: String,
}

fn killed_after(route: Route, words: &[&str], (name, value): (&str, &str)) -> Remains {
    let folder = Scratch::default();
    let run = run(route, words).env("SQALLOC_OWNERS", "").env("SQALLOC_STATS_FILE", &folder.0);
    let outcome = run.env(name, value).env("KILLED_AT_END", "1").finish();
    assert!(outcome.status.code().is_none() && outcome.stderr.is_empty(), "{outcome:#?}");
    let show = |form| launch(&[form, folder.0.to_str().unwrap()]).ok();
    let row = show("--show=json").json();
    let bytes = fs::read(folder.0.join(format!("{}.stats", row["pid"]))).unwrap();
    Remains { bytes, row, table: show("--show").stdout, metrics: show("--show=prometheus").stdout }
}

fn contains(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

#[test]
fn leaked_statements_outlast_a_kill_and_their_sql_is_written_only_on_request() {
    let Remains { bytes, row, table, .. } = killed_after(Route::PreloadedSymbolic, &["leaks_statements", "0"], TRACED);
    let (owner, copies) = (&row["connections"][0], row["heaviest_statements"][0]["copies"].as_u64().unwrap());
    assert!((17_500..=20_000).contains(&copies) && owner["statements"] == copies, "{row}");
    assert!(owner["statement_bytes"].as_u64() > Some(15 << 20) && owner["schema_bytes"].as_u64() > Some(0), "{row}");
    let note = format!("{},{:03} × {LEAKED}, ", copies / 1000, copies % 1000);
    assert!(table.contains(&note) && table.ends_with(" MiB\n") && !contains(&bytes, "secret"), "{table}");

    let Remains { bytes, row, .. } = killed_after(Route::PreloadedSymbolic, &["leaks_statements", "0"], UNTRACED);
    assert!(row["connections"][0]["statements"].as_u64() > Some(17_500) && !contains(&bytes, "counters"), "{row}");
    for format in ["1", "json"] {
        let run = run(Route::Replaced, &["leaks_statements", "0"]).env("SQALLOC_OWNERS", "");
        let outcome = run.env("SQALLOC_STATS", format).finish();
        let said = outcome.stderr + &outcome.report.to_string();
        assert!(said.contains("statements") && !said.contains("counters"), "{said}");
    }
}

#[test]
fn leaked_connections_are_counted_and_so_are_the_rows_left_out() {
    let Remains { row, table, metrics, .. } = killed_after(Route::Replaced, &["leaks_connections", "0"], TRACED);
    assert!(row["open_connections"] == 100 && row["owners"] == 101, "{row}");
    let listed: u64 = row["connections"].as_array().unwrap().iter().map(|each| each["in_use"].as_u64().unwrap()).sum();
    let note = table.lines().find_map(|line| line.trim_start().strip_prefix("and 84 more rows with ")).expect(&table);
    let mebibytes: f64 = note.split_once(" MiB").unwrap().0.parse().unwrap();
    assert!((mebibytes - (row["in_use"].as_u64().unwrap() - listed) as f64 / f64::from(1 << 20)).abs() <= 0.05);
    assert!(!metrics.contains("sqalloc_open_connections{"), "an ended process has none: {metrics}");

    let Remains { row, table, .. } = killed_after(Route::Replaced, &["leaks_connections", "1"], TRACED);
    assert!(row["open_connections"] == 100 && row["connections"][0]["statements"].is_null(), "{row}");
    assert!(!table.contains("STATEMENTS") && !table.contains("more row"), "{table}");
}

#[test]
fn sql_stays_text() {
    // With no lookaside, even one statement moves the level.
    let lean = Program::build_on(Sqlite::FastNoLookaside, CASES, Route::PreloadedSymbolic, &[]);
    let folder = Scratch::default();
    let run = || lean.run(&["leaks_connections", "0"]).env("SQALLOC_TRACE_SQL", "1");
    let report = run().env("SQALLOC_STATS_FILE", &folder.0).ok().report;
    let show = |form| launch(&[form, folder.0.to_str().unwrap()]).ok();
    for row in [report, show("--show=json").json()] {
        assert_eq!(row["heaviest_statements"][0]["sql"], "SELECT ?, ? AS [\x1b[2J\"\\\u{fffd}]");
    }
    for text in [show("--show").stdout, show("--show=json").stdout, run().env("SQALLOC_STATS", "1").finish().stderr] {
        assert!(text.contains("SELECT ?, ? AS [") && !text.replace('\n', "").contains(char::is_control), "{text}");
    }
}

#[test]
fn the_rows_of_an_idle_process_agree() {
    let endings = ["", "BEGIN; UPDATE counters SET a = -a; COMMIT", "PRAGMA cache_size = 1"];
    for (route, ending) in Route::preloaded().into_iter().flat_map(|route| endings.map(|ending| (route, ending))) {
        for has_no_mutex in ["0", "1"] {
            // On this backend each page is a block of its own, and any of their frees may write the file.
            let backend = ("SQALLOC_BACKEND", if ending.starts_with("PRAGMA") { "system" } else { "heap" });
            let Remains { row, .. } = killed_after(route, &["serves_and_idles", has_no_mutex, ending], backend);
            let owners = row["connections"].as_array().unwrap();
            let sum = |name: &str| owners.iter().filter_map(|owner| owner[name].as_u64()).sum::<u64>();
            let open = owners.iter().filter(|owner| owner["open"] == true && owner["kind"] != "nobody").count();
            assert_eq!((open, sum("pinned_bytes")), (1, 0), "{row}");
            assert!(sum("in_use") == row["in_use"] && sum("page_bytes") == row["page_bytes"], "{row}");
            let parts = ["page_bytes", "statement_bytes", "schema_bytes"].map(sum).into_iter().sum::<u64>();
            assert!(parts < sum("in_use") - 2000 && row["open_connections"] == 1, "{row}");
        }
    }
}

#[test]
fn the_debug_backend_leads_with_the_call_that_leaks() {
    let said =
        run(Route::PreloadedSymbolic, &["leaks_statements", "0"]).env("SQALLOC_BACKEND", "debug").succeeds().stderr;
    let groups: Vec<&str> = said.split("sqalloc: leak: ").skip(1).collect();
    assert!(groups[0].contains(" MiB in 19,9") && groups[0].contains("leak_statements"), "{said}");
    assert!(groups.len() == 21 && groups[20].contains(" lighter call stacks\n"), "{said}");
}
