//! What real processes do to an allocator, and the memory that comes back afterwards.

use kit::{Program, Route, Run, has_tool};

fn survive(words: &[&str]) -> impl Iterator<Item = Run> {
    [Route::AloneShared, Route::PreloadedSymbolic]
        .into_iter()
        .map(|route| Program::build("tests/c/survival.c", route).run(words))
}

macro_rules! cases {
    ($($case:ident),+) => {
        $(#[test]
        fn $case() {
            survive(&[stringify!($case)]).for_each(|run| assert_eq!(run.ok().report["accounting"], "ledger"));
        })+
    };
}

cases!(forks, short_lived_threads, producers_and_consumers, the_os_says_no, many_large_blocks, cancellation);

#[test]
#[ignore = "slow"]
fn forks_on_the_other_backends() {
    for backend in ["system", "fixed"] {
        survive(&["forks"]).next().unwrap().env("SQALLOC_BACKEND", backend).ok();
    }
}

#[test]
fn exit_while_threads_run() {
    for _ in 0..20 {
        survive(&["exit_while_threads_run"]).for_each(|run| _ = run.ok());
    }
}

#[test]
fn seeded_stress() {
    for (seed, backend) in [("1", "heap"), ("2", "heap"), ("3", "system"), ("4", "fixed")] {
        survive(&["stress", seed, "100000"]).for_each(|run| _ = run.env("SQALLOC_BACKEND", backend).ok());
    }
    survive(&["stress", "5", "3000"]).for_each(|run| _ = run.env("SQALLOC_BACKEND", "debug").ok());
}

#[test]
fn sql_runs_in_a_small_address_space() {
    let limited = ["sh", "-c", "ulimit -v 200000 && exec \"$@\"", "sh"];
    Program::build("tests/c/sql.c", Route::PreloadedSymbolic).run_under(&limited, &["threaded"]).ok();
}

fn give_back(words: &[&str]) {
    for route in [vec![Route::Replaced], Route::preloaded()].concat() {
        // SQLite's assertions scan its caches, which takes minutes with this many pages.
        if route != Route::PreloadedChecked {
            Program::build("tests/c/giving_back.c", route).run(words).ok();
        }
    }
}

#[test]
fn memory_comes_back_after_a_burst() {
    for page_size in ["512", "4096", "65536"] {
        give_back(&["after_a_burst", page_size]);
    }
}

#[test]
fn memory_comes_back_after_frees_in_random_order() {
    give_back(&["after_frees_in_random_order"]);
}

#[test]
fn pages_go_with_the_last_connection() {
    for (threads, pragmas) in [("1", ""), ("4", ""), ("1", "PRAGMA cache_size=-64000")] {
        give_back(&["pages_go_with_the_last_connection", threads, pragmas]);
    }
}

#[test]
fn short_connections_stop_borrowing() {
    for sql in ["", "CREATE TEMP TABLE closed_last(x)"] {
        give_back(&["short_connections_stop_borrowing", sql]);
    }
}

#[test]
fn temporary_tables_are_no_last_connection() {
    give_back(&["temporary_tables_are_no_last_connection"]);
}

#[test]
fn untouched_blocks_stay_out_of_memory() {
    give_back(&["untouched_blocks_stay_out_of_memory"]);
}

#[test]
fn idle_threads_hold_little() {
    give_back(&["idle_threads_hold_little"]);
}

#[test]
fn a_warm_loop_makes_no_system_calls() {
    give_back(&["a_warm_loop_makes_no_system_calls"]);
}

/// The runs that the checkers below must find clean.
const CHECKED: [(&str, Route, &[&str]); 6] = [
    ("tests/c/contract.c", Route::AloneShared, &["sizes"]),
    ("tests/c/contract.c", Route::AloneShared, &["resizing"]),
    ("tests/c/contract.c", Route::AloneShared, &["statistics"]),
    ("tests/c/contract.c", Route::AloneShared, &["configuration"]),
    ("tests/c/survival.c", Route::AloneShared, &["stress", "6", "2000"]),
    ("tests/c/sql.c", Route::Replaced, &["threaded"]),
];

#[test]
#[ignore = "slow"]
fn clean_under_valgrind() {
    if !has_tool(&["valgrind", "--version"]) {
        return;
    }
    let valgrind = ["valgrind", "-q", "--error-exitcode=9", "--leak-check=full", "--errors-for-leak-kinds=definite"];
    for backend in ["heap", "system"] {
        for (source, route, words) in CHECKED {
            Program::build(source, route).run_under(&valgrind, words).env("SQALLOC_BACKEND", backend).ok();
        }
    }
    let mistake = Program::build("tests/c/mistakes.c", Route::AloneShared).run_under(&valgrind, &["overrun", "16"]);
    assert!(mistake.env("SQALLOC_BACKEND", "system").finish().stderr.contains("Invalid write"));
}

#[test]
#[ignore = "slow"]
fn clean_under_the_c_compilers_sanitizers() {
    let options = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"];
    let probe = format!("echo 'int main(){{}}' | cc {} -xc - -o /dev/null", options[0]);
    if !has_tool(&["sh", "-c", &probe]) {
        return;
    }
    for backend in ["heap", "system"] {
        for (source, route, words) in CHECKED {
            Program::build_with(source, route, &options).run(words).env("SQALLOC_BACKEND", backend).ok();
        }
    }
    let mistake = Program::build_with("tests/c/mistakes.c", Route::AloneShared, &options).run(&["overrun", "16"]);
    assert!(mistake.env("SQALLOC_BACKEND", "system").finish().stderr.contains("heap-buffer-overflow"));
}
