//! Our page cache under real SQLite, with stock SQLite for the right answers.

use kit::{Program, Route, Sqlite};

const CASES: &str = "tests/c/pagecache.c";
const RANDOM_SQL: &str = "tests/c/random_sql.c";

fn on_our_cache(source: &str, route: Route, words: &[&str]) -> kit::Outcome {
    let outcome = Program::build(source, route).run(words).ok();
    assert_eq!(outcome.report["page_cache"], "sqalloc", "{outcome:#?}");
    outcome
}

macro_rules! cases {
    ($check:expr => $($case:ident),+) => {
        $(#[test]
        fn $case() {
            Route::ours_with_sql().into_iter().for_each(|route| $check(route, stringify!($case)));
        })+
    };
}

fn on_ours(route: Route, case: &str) {
    on_our_cache(CASES, route, &[case]);
}

/// The limit reaches SQLite's own cache too.
fn on_either(route: Route, case: &str) {
    on_ours(route, case);
    let outcome = Program::build(CASES, route).run(&[case]).env("SQALLOC_PAGE_CACHE", "sqlite").ok();
    assert_eq!(outcome.report["page_cache"], "sqlite");
}

cases!(on_ours => a_busy_cache_takes_from_an_idle_one, the_coldest_pages_go_first, the_snapshot_counts_pages,
    chosen_by_call);
cases!(on_either => idle_pages_go_before_a_refusal, a_lower_limit_takes_effect_at_once, pages_are_dropped_on_request);

#[test]
fn pages_that_are_being_freed_cause_no_refusal() {
    on_either(Route::Replaced, "pages_that_are_being_freed_cause_no_refusal");
}

#[test]
fn sqlites_cache_shares_the_limit() {
    on_either(Route::InstalledStatic, "a_busy_cache_takes_from_an_idle_one");
}

#[test]
fn sqlites_figures_for_the_cache_are_stocks() {
    for (sqlite, route) in [
        (Sqlite::Plain, Route::Replaced),
        (Sqlite::Plain, Route::InstalledStatic),
        (Sqlite::Plain, Route::PreloadedSymbolic),
        (Sqlite::Checked, Route::PreloadedChecked),
    ] {
        let figures = |route| Program::build_on(sqlite, CASES, route, &[]).run(&["figures"]).ok().json();
        let (ours, stock) = (figures(route), figures(Route::Stock));
        assert_eq!(ours[0], stock[0], "{route:?}");
        for index in 0..5 {
            let [ours, stock] = [&ours, &stock].map(|figures| figures[1][index].as_f64().unwrap());
            assert!((ours - stock).abs() <= 0.05 * stock, "{route:?}, figure {index}: {ours} against {stock}");
        }
    }
}

#[test]
fn the_programs_buffer_is_left_alone() {
    for route in Route::with_sql() {
        let outcome = Program::build(CASES, route).run(&["the_programs_buffer_is_left_alone"]).ok();
        assert!(route == Route::Stock || outcome.report["page_cache"] == "sqlite", "{outcome:#?}");
    }
}

#[test]
fn asking_for_a_cache_that_cannot_be_had_gets_a_warning() {
    let run = Program::build(CASES, Route::Replaced).run(&["the_programs_buffer_is_left_alone"]);
    let warning = run.env("SQALLOC_PAGE_CACHE", "sqalloc").succeeds().stderr;
    assert!(warning.lines().count() == 1 && warning.contains("buffer"), "{warning}");
}

#[test]
fn damaged_files_and_a_sparse_terabyte() {
    for words in [&["damaged_files", "300"][..], &["a_sparse_terabyte"]] {
        Program::build(CASES, Route::Stock).run(words).ok();
        on_our_cache(CASES, Route::Replaced, words);
        Program::build(CASES, Route::PreloadedSymbolic).run(words).env("SQALLOC_BACKEND", "debug").succeeds();
    }
}

#[test]
fn memory_leaves_with_its_pages() {
    for page_size in ["1024", "4096", "65536"] {
        on_our_cache(CASES, Route::Replaced, &["a_closed_database_leaves", page_size]);
    }
    on_our_cache(CASES, Route::Replaced, &["a_cache_that_shrinks_leaves"]);
}

#[test]
fn many_connections_share_one_limit() {
    on_our_cache(CASES, Route::Replaced, &["many_connections_share_one_limit", "800"]);
}

#[test]
#[ignore = "slow"]
fn ten_thousand_connections_share_one_limit() {
    let more_files = ["sh", "-c", "ulimit -n 11000 && exec \"$@\"", "sh"];
    Program::build(CASES, Route::Replaced).run_under(&more_files, &["many_connections_share_one_limit", "10000"]).ok();
}

/// Stock is the plain build for both. The other's caches share one list and spill at other times, which
/// shows in the bytes of free pages.
fn agrees_with_stock(words: &[&str]) {
    let stock = Program::build(RANDOM_SQL, Route::Stock).run(words).ok().stdout;
    assert_eq!(stock.lines().count().to_string(), words[2]);
    for route in [Route::Replaced, Route::PreloadedChecked] {
        assert_eq!(on_our_cache(RANDOM_SQL, route, words).stdout, stock, "{words:?} on {route:?}");
    }
}

#[test]
fn random_sql_gives_stocks_rows_and_files() {
    agrees_with_stock(&["in_turn", "0", "16", "50"]);
}

#[test]
fn random_sql_gives_stocks_rows_while_pages_are_taken() {
    agrees_with_stock(&["taking_each_others_pages", "20", "6", "60"]);
    let words = ["taking_each_others_pages", "30", "6", "60"];
    let on_sqlites_cache =
        Program::build(RANDOM_SQL, Route::InstalledStatic).run(&words).env("SQALLOC_PAGE_CACHE", "sqlite").ok();
    assert_eq!(on_sqlites_cache.stdout, Program::build(RANDOM_SQL, Route::Stock).run(&words).ok().stdout);
}

#[test]
fn random_sql_gives_stocks_rows_across_forks() {
    agrees_with_stock(&["across_a_fork", "0", "4", "30"]);
    agrees_with_stock(&["beside_forks", "40", "3", "40"]);
}

/// 840 seeds give every page size with every kind of database, journal and auto-vacuum.
#[test]
#[ignore = "slow"]
fn random_sql_at_length() {
    agrees_with_stock(&["in_turn", "0", "840", "25"]);
    agrees_with_stock(&["in_turn", "1000", "16", "400"]);
    agrees_with_stock(&["taking_each_others_pages", "2000", "16", "300"]);
}

#[test]
fn each_allocation_fails_under_a_bound() {
    for (route, plan) in [(Route::Replaced, "at"), (Route::PreloadedSymbolic, "from")] {
        on_our_cache(CASES, route, &["each_allocation_fails_under_a_bound", plan]);
    }
}

#[test]
fn scans_and_cycles_spare_some_pages_and_no_other_pattern_suffers() {
    let misses = |route| Program::build("benches/c/misses.c", route).run(&[]).ok().json();
    let (ours, stock) = (misses(Route::Replaced), misses(Route::Stock));
    for (ours, stock) in ours.as_array().unwrap().iter().zip(stock.as_array().unwrap()) {
        let [misses, stocks, lookups] =
            [&ours["misses"], &stock["misses"], &stock["lookups"]].map(|n| n.as_f64().unwrap());
        let defeats_lru = ["hot", "a cycle"].iter().any(|kind| ours["pattern"].as_str().unwrap().starts_with(kind));
        let most = if defeats_lru { 0.8 * stocks } else { stocks + 0.02 * lookups };
        assert!(misses <= most, "{ours} against {stock}");
    }
}
