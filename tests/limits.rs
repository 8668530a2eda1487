//! Limits and the shared cache size under real SQLite. Where stock defines the behaviour, it runs the case too.

mod caches;

use caches::{on_either, on_ours, with_cache};
use kit::{Cc, Program, Route, Run, cases, shared_library};

const CASES: &str = "tests/c/limits.c";

fn as_on_stock(words: &[&str]) {
    Program::build(CASES, Route::Stock).run(words).ok();
    on_either(words);
}

cases!(as_on_stock => memory_that_cannot_be_dropped_drains_no_cache, a_scan_drains_no_cache_that_is_in_use,
    a_small_transaction_does_not_spill, a_cache_goes_on_when_a_neighbour_fills_the_hard_limit);
cases!(on_either => a_request_that_cannot_fit_costs_no_page, busy_caches_do_not_fight,
    nobody_waits_for_an_owner_that_is_stopped, freed_memory_is_no_longer_locked,
    freed_address_space_is_mallocs_again);
cases!(on_ours => what_cannot_be_had_is_not_tried_for_ever, a_block_grows_into_address_space_that_was_given_back,
    a_cache_grows_to_the_shared_size_and_no_further, only_a_transaction_larger_than_its_share_spills,
    many_connections_keep_to_the_size, the_figures_say_whether_more_memory_would_help,
    misses_that_no_size_would_save_are_no_rereads "scans" "commits");

#[test]
fn kept_memory_goes() {
    for [how, database] in [["step", ":memory:"], ["malloc", "a.db"], ["shrink", "a.db"], ["limit", "a.db"]] {
        on_ours(&["kept_memory_goes", how, database]);
    }
    with_cache("sqlite", Route::Replaced, &["kept_memory_goes", "step", "a.db"]);
}

#[test]
fn nothing_is_freed_under_a_lock_that_fork_needs() {
    let malloc = Cc::source("tests/c/locking_malloc.c").args(["-shared", "-fPIC"]).build("libmalloc.so");
    Program::build(CASES, Route::Stock).run(&["forks_beside_reclaimers"]).env("LD_PRELOAD", &malloc).ok();
    let both = std::env::join_paths([malloc, shared_library()]).unwrap();
    for (backend, cache) in [("system", "sqalloc"), ("system", "sqlite"), ("debug", "sqalloc")] {
        let run = Program::build(CASES, Route::PreloadedSymbolic).run(&["forks_beside_reclaimers"]);
        run.env("LD_PRELOAD", &both).env("SQALLOC_BACKEND", backend).env("SQALLOC_PAGE_CACHE", cache).succeeds();
    }
}

#[test]
fn seeded_stress() {
    on_either(&["stress", "1", "100"]);
}

#[test]
#[ignore = "slow"]
fn seeded_stress_at_length() {
    on_either(&["stress", "2", "600"]);
    with_cache("sqalloc", Route::PreloadedChecked, &["stress", "3", "60"]);
}

fn query() -> Run {
    Program::build("examples/query.c", Route::PreloadedSymbolic).run(&[]).env("SQALLOC_CACHE_SIZE", "64M")
}

#[test]
fn a_cache_size_that_has_no_effect_gets_one_warning() {
    assert_eq!(query().ok().report["cache_size"], 64 << 20);
    for (name, value, why) in
        [("SQALLOC_PAGE_CACHE", "sqlite", "was asked for"), ("SQALLOC_ACCOUNTING", "sqlite", "counts")]
    {
        let outcome = query().env(name, value).succeeds();
        assert!(outcome.stderr.starts_with("sqalloc: the cache size has no effect"), "{outcome:#?}");
        assert!(outcome.stderr.lines().count() == 1 && outcome.stderr.contains(why), "{outcome:#?}");
        assert_eq!(outcome.report["cache_size"], 0);
    }
}
