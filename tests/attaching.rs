//! Programs that use SQLite in the less usual ways that its header allows, beside stock.

use kit::{Program, Route, Run, Sqlite, cases};

fn on_each_route(words: &[&str], traces_sql: &str) {
    for route in [vec![Route::Stock, Route::Replaced, Route::InstalledStatic], Route::preloaded()].concat() {
        Program::build("tests/c/attaching.c", route).run(words).env("SQALLOC_TRACE_SQL", traces_sql).ok();
    }
}

fn as_on_stock(words: &[&str]) {
    on_each_route(words, "0");
}

/// It has the running statement looked for at each refusal.
fn with_sql_traced(words: &[&str]) {
    on_each_route(words, "1");
}

cases!(with_sql_traced => none_of_its_code_runs_in_an_allocation);
cases!(as_on_stock => its_own_mutexes_keep_connections_apart "0" "1" "2" "3",
    its_own_lock_shelters_no_connection "0" "1", its_extension_may_take_much_while_a_connection_opens,
    coroutines_each_have_their_limit, idle_partners_shelter_no_runaway "30" "1", nobody_pays_for_partners_that_moved,
    moving_between_threads_shelters_no_runaway,
    a_late_limit_holds_for_each_older_connection "before" "between" "after" "never",
    a_limit_may_come_in_the_middle_of_a_call, it_may_hold_the_malloc_mutex_across_fork,
    a_fork_does_not_wait_for_the_malloc_mutex, figures_stay_exact_beside_idle_threads);

fn check_life_cycles(count: &str) {
    const SOURCE: &str = "tests/c/life_cycle.c";
    // An install call may overrule the program's MEMSTATUS.
    let words = |sets_memstatus: bool| ["sequences", count, if sets_memstatus { "1" } else { "0" }];
    let stock = [false, true].map(|sets| Program::build(SOURCE, Route::Stock).run(&words(sets)).ok().stdout);
    assert!(stock.iter().flat_map(|lines| lines.lines()).all(|line| line.ends_with(" status 0")), "{stock:?}");
    let hidden = kit::with_hidden_sqlite(SOURCE, Sqlite::Plain, &[]);
    let settings: [&[(&str, &str)]; 3] = [
        &[],
        &[("SQALLOC_CONNECTION_LIMIT", "64M"), ("SQALLOC_CACHE_SIZE", "8M")],
        &[("SQALLOC_PAGE_CACHE", "sqlite"), ("SQALLOC_OWNERS", "1")],
    ];
    for setting in settings {
        let on_route = |route: Route| {
            let sets = !matches!(route, Route::InstalledShared | Route::InstalledStatic);
            (Program::build(SOURCE, route).run(&words(sets)), sets)
        };
        let on_hidden = (Run::new(&[&[hidden.to_str().unwrap()], &words(true)[..]].concat()).preloaded(), true);
        // The system's SQLite is another release, and the checked one forbids some of this.
        let routes = [Route::Replaced, Route::PreloadedSymbolic, Route::InstalledShared, Route::InstalledStatic];
        for (run, sets) in routes.map(on_route).into_iter().chain([on_hidden]) {
            let outcome = setting.iter().fold(run, |run, (name, value)| run.env(name, value)).succeeds();
            assert_eq!(outcome.stdout.lines().count(), stock[0].lines().count());
            for (ours, stocks) in outcome.stdout.lines().zip(stock[usize::from(sets)].lines()) {
                assert_eq!(ours, stocks, "{}\n{}", outcome.label, outcome.stderr);
            }
        }
    }
}

#[test]
fn seeded_life_cycles_go_as_on_stock() {
    check_life_cycles("15");
}

#[test]
#[ignore = "slow"]
fn many_seeded_life_cycles_go_as_on_stock() {
    check_life_cycles("120");
}
