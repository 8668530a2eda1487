//! Seeded programs, each run on stock and then under sizes that leave it all the room that stock used.
//!
//! `GENERATED_SEEDS=500..600`, or one number, replaces each test's seeds. `GENERATED_LIBRARY` names another
//! `libsqalloc.so` to try, by its full path.

mod generate;
mod judge;
mod program;
mod run;
mod shrink;
mod sizes;

use generate::generate;
use kit::{Route, Sqlite, checked_library, shared_library};
use program::Program;
use run::{Failure, Trial};
use std::ops::Range;
use std::path::PathBuf;
use std::{env, thread};

const SHORT_RUN: Range<u64> = 0..20;

/// The amalgamation is compiled without optimization, so a program takes several times as long on it.
const AMALGAMATION: Route = Route::PreloadedSymbolic;

fn fastest_route() -> Route {
    Sqlite::system().map_or(AMALGAMATION, |_| Route::PreloadedSystem)
}

fn under(library: fn() -> PathBuf, route: Route) -> Trial {
    Trial::new(route, Some(env::var_os("GENERATED_LIBRARY").map_or_else(library, PathBuf::from)))
}

fn chosen_seeds() -> Option<Range<u64>> {
    let text = env::var("GENERATED_SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("GENERATED_SEEDS is a number, or a range such as 500..600");
    Some(text.split_once("..").map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to)))
}

fn none_is_worse_off(trial: &Trial, seeds: Range<u64>) {
    let seeds = chosen_seeds().unwrap_or(seeds);
    let try_half = |half: usize| -> Vec<(u64, Failure)> {
        let seeds = seeds.clone().skip(half).step_by(2);
        seeds.filter_map(|seed| Some((seed, trial.failure(&generate(seed))?))).collect()
    };
    let mut failures = thread::scope(|scope| {
        let other = scope.spawn(|| try_half(1));
        try_half(0).into_iter().chain(other.join().expect("the other half ran")).collect::<Vec<_>>()
    });
    failures.sort_by_key(|&(seed, _)| seed);
    for (seed, failure) in &failures {
        println!("seed {seed}: {}", failure.complaint);
    }
    let count = failures.len();
    if let Some((seed, failure)) = failures.into_iter().next() {
        let (program, Failure { complaint, sizes }) = shrunken(trial, generate(seed), failure);
        println!("\nseed {seed}, shrunken: {complaint}\n{:?}\n{sizes:?}\n{program}", program.settings);
        panic!("{count} of the programs {seeds:?} are worse off than on stock");
    }
}

/// The sizes are derived anew for each shorter program, so that they still leave it stock's room.
fn shrunken(trial: &Trial, program: Program, mut failure: Failure) -> (Program, Failure) {
    let up_to_failure = program.steps.iter().take((failure.complaint.index + 1).saturating_sub(program.setup.len()));
    let mut fails = |steps: &[_]| match trial.failure(&Program { steps: steps.to_vec(), ..program.clone() }) {
        Some(again) if again.complaint.harm == failure.complaint.harm => {
            failure = again;
            true
        }
        _ => false,
    };
    let start: Vec<_> = up_to_failure.cloned().collect();
    let steps = shrink::shrink(if fails(&start) { start } else { program.steps.clone() }, fails);
    (Program { steps, ..program }, failure)
}

#[test]
fn a_few_programs() {
    none_is_worse_off(&under(shared_library, fastest_route()), SHORT_RUN);
}

#[test]
#[ignore = "slow"]
fn many_programs() {
    none_is_worse_off(&under(shared_library, fastest_route()), 100..200);
}

#[test]
#[ignore = "slow"]
fn programs_with_sqallocs_assertions() {
    none_is_worse_off(&under(checked_library, fastest_route()), 200..250);
}

#[test]
#[ignore = "slow"]
fn programs_on_the_amalgamation() {
    none_is_worse_off(&under(shared_library, AMALGAMATION), 300..312);
}

#[test]
#[ignore = "slow"]
fn stock_is_no_worse_off_than_itself() {
    none_is_worse_off(&Trial::new(fastest_route(), None), 400..412);
}

#[test]
fn a_seed_gives_one_program() {
    assert_eq!(generate(1).to_string(), generate(1).to_string());
    assert_ne!(generate(1).to_string(), generate(2).to_string());
}

#[test]
fn the_short_run_has_every_kind_of_step_and_setting() {
    let programs: Vec<_> = SHORT_RUN.map(generate).collect();
    for kind in generate::kinds().chain(["resize"]) {
        assert!(programs.iter().flat_map(Program::all_steps).any(|step| step.kind == kind), "no {kind}");
    }
    for words in ["cache=shared", " budget ", "journal_mode=WAL", "page_size=512", "page_size=65536"] {
        assert!(programs.iter().any(|program| program.to_string().contains(words)), "no {words}");
    }
    assert!(programs.iter().any(|program| program.settings.wraps_sqlites_cache));
}
