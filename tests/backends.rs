//! Heap mistakes in the default heap, and the backends for testing.

use kit::{Program, Route, Run};

/// A block in a span, in a span of its own, in a run, and in a mapping.
const SIZES: [&str; 4] = ["50", "100000", "1000000", "20000000"];

fn mistake(words: &[&str]) -> impl Iterator<Item = Run> {
    let routes = [Route::AloneStatic, Route::Replaced, Route::PreloadedSymbolic];
    routes.into_iter().map(move |route| Program::build("tests/c/mistakes.c", route).run(words))
}

#[test]
fn the_default_heap_names_a_double_free() {
    for size in SIZES {
        for case in ["double_free", "double_free_across_threads", "resize_after_free"] {
            for run in mistake(&[case, size]) {
                assert_eq!(run.aborts_with("double free: block 0x").stderr.lines().count(), 1);
            }
        }
    }
}

#[test]
fn the_default_heap_names_an_overwritten_prefix() {
    mistake(&["overwritten_prefix_of_a_free_block", "50"]).for_each(|run| _ = run.aborts_with("overwritten size"));
    for size in SIZES {
        for byte in 1..=8 {
            mistake(&["overwritten_prefix", size, &byte.to_string()])
                .for_each(|run| _ = run.aborts_with("overwritten size"));
        }
        mistake(&["foreign_free", size])
            .for_each(|run| _ = run.aborts_with("overwritten size prefix or invalid pointer"));
    }
}

#[test]
fn the_debug_backend_reports_each_mistake() {
    let reports = [
        ("overrun", "buffer overrun at offset 50"),
        ("underrun", "buffer underrun at offset -20"),
        ("overwritten_prefix", "buffer underrun at offset -8"),
        ("double_free", "double free"),
        ("resize_after_free", "double free"),
        ("write_after_free", "write after free at offset 3"),
        ("write_after_free_then_reuse", "write after free at offset 3"),
    ];
    for (case, message) in reports {
        for run in mistake(&[case, "50", "3"]) {
            let report = run.env("SQALLOC_BACKEND", "debug").aborts_with(message).stderr;
            let allocated = report.split("\n  ").skip_while(|&line| line != "allocated at:").skip(1);
            let named = allocated.take_while(|line| line.starts_with("  ")).any(|line| line.contains("make_the_block"));
            assert!(report.contains("of 50 bytes") && named, "{report}");
        }
    }
    mistake(&["foreign_free", "50"])
        .for_each(|run| _ = run.env("SQALLOC_BACKEND", "debug").aborts_with("foreign free"));
    mistake(&["junk", "50"]).for_each(|run| _ = run.env("SQALLOC_BACKEND", "debug").ok());
}

#[test]
fn the_debug_backend_lists_leaks() {
    for run in mistake(&["leak", "50"]) {
        let report = run.env("SQALLOC_BACKEND", "debug").succeeds().stderr;
        assert!(report.contains("make_the_block") && report.ends_with("leaked 50 bytes in 1 block"), "{report}");
    }
}

#[test]
fn sql_runs_clean_on_every_backend_and_route() {
    for route in Route::ours_with_sql() {
        for backend in ["system", "debug", "fixed"] {
            let outcome =
                Program::build("tests/c/sql.c", route).run(&["threaded"]).env("SQALLOC_BACKEND", backend).ok();
            assert_eq!(outcome.report["backend"], backend);
        }
    }
}

fn on_every_route(words: &[&str]) -> impl Iterator<Item = Run> {
    Route::ours_with_sql().into_iter().map(move |route| Program::build("tests/c/backends.c", route).run(words))
}

#[test]
fn a_call_chooses_the_backend() {
    for (number, name) in [("2", "system"), ("4", "fixed")] {
        on_every_route(&["chosen_by_call", number]).for_each(|run| assert_eq!(run.ok().report["backend"], name));
    }
}

#[test]
fn faults_work_over_any_backend() {
    for backend in ["heap", "system", "debug", "fixed"] {
        on_every_route(&["counts_requests"]).for_each(|run| _ = run.env("SQALLOC_BACKEND", backend).ok());
    }
}

#[test]
fn a_transaction_survives_the_failure_of_each_request() {
    for journal in ["PRAGMA journal_mode=DELETE", "PRAGMA journal_mode=WAL"] {
        for plan in ["at", "from"] {
            on_every_route(&["every_request_of_a_transaction_fails", journal, plan]).for_each(|run| _ = run.ok());
        }
    }
}

#[test]
fn a_fixed_buffer_is_all_the_memory_there_is() {
    on_every_route(&["fixed_buffer"]).for_each(|run| _ = run.ok());
    let sized = Program::build("examples/query.c", Route::Replaced).run(&[]).env("SQALLOC_FIXED_SIZE", "512k").ok();
    assert!(sized.report["backend"] == "fixed" && sized.report["held"] == 512 << 10);
}

#[test]
fn the_snapshot_serves_older_and_newer_callers() {
    on_every_route(&["snapshot_can_grow"]).for_each(|run| _ = run.ok());
}
