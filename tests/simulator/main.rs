//! Replays traces through the source of the page cache's policy, over many sizes, beside LRU and Belady's optimum.
//! Nothing here depends on time or threads. `cargo test --test simulator -- --nocapture` prints the tables.

mod baselines;
#[allow(dead_code)]
#[path = "../../src/pcache/policy/mod.rs"]
mod policy;
mod pool;
mod recorded;
mod synthetic;
mod trace;
#[path = "../../src/util"]
mod util {
    #[allow(dead_code)]
    pub mod list;
}

use policy::tuning::{TUNING, Tuning};
use pool::{Costs, replay};
use std::sync::LazyLock;
use trace::Trace;

static TRACES: LazyLock<Vec<Trace>> = LazyLock::new(|| {
    [synthetic::one_cache(), synthetic::one_pass(), synthetic::several_caches(), recorded::all()].concat()
});

/// Sizes from an eighth of the trace's own to four times that.
fn sizes(trace: &Trace) -> impl Iterator<Item = usize> {
    [1, 2, 3, 4, 6, 8, 12, 32].into_iter().map(|eighths| trace.size * eighths / 8)
}

/// By a tenth, and by more than a miss in fifty fetches.
fn is_clearly_more(trace: &Trace, misses: usize, than: usize) -> bool {
    misses > than + than / 10 && misses > than + trace.fetches() / 50
}

/// Collects every complaint, since a change to the policy is judged by all of them.
fn check_each(complain: impl Fn(&Trace, &mut Vec<String>)) {
    let mut complaints = Vec::new();
    for trace in TRACES.iter() {
        let mut found = Vec::new();
        complain(trace, &mut found);
        complaints.extend(found.into_iter().map(|text| format!("{}: {text}", trace.name)));
    }
    assert!(complaints.is_empty(), "{complaints:#?}");
}

#[test]
fn more_memory_never_means_clearly_more_misses() {
    check_each(|trace, complaints| {
        let (stock, mut fewest, mut cells) = (baselines::stock(trace), trace.fetches(), String::new());
        for size in sizes(trace) {
            let (costs, optimum) = (replay(trace, &TUNING, Some(size)), baselines::optimum(trace, size));
            assert!(costs.misses >= optimum && costs.peak <= size, "{}, {size}: {costs:?}", trace.name);
            if is_clearly_more(trace, costs.misses, fewest) {
                complaints.push(format!("{} misses with {size} pages, and {fewest} with fewer", costs.misses));
            }
            let has_stocks_room = trace.asked.iter().sum::<usize>() <= size;
            if has_stocks_room && is_clearly_more(trace, costs.misses, stock) {
                complaints.push(format!("{} misses with {size} pages, and {stock} on stock", costs.misses));
            }
            fewest = fewest.min(costs.misses);
            let lru = baselines::lru(trace, |_| size / trace.asked.len());
            cells += &format!("\n  {size:>6} pages: {:>6}, LRU {lru:>6}, optimum {optimum:>6}", costs.misses);
        }
        println!("{}: {} fetches, {stock} misses on stock{cells}", trace.name, trace.fetches());
    });
}

#[test]
fn with_no_size_it_never_misses_clearly_more_than_lru() {
    check_each(|trace, complaints| {
        for eighths in [3, 6, 8, 11, 16, 32].into_iter().filter(|_| trace.asked.len() == 1) {
            let mut resized = trace.clone();
            resized.asked[0] = trace.asked[0] * eighths / 8;
            let (misses, lru) = (replay(&resized, &TUNING, None).misses, baselines::stock(&resized));
            println!("{}, {} pages: {misses}, LRU {lru}", trace.name, resized.asked[0]);
            if is_clearly_more(trace, misses, lru) {
                complaints.push(format!("{misses} misses with {} pages, and {lru} with LRU", resized.asked[0]));
            }
        }
    });
}

#[test]
fn a_job_that_gains_nothing_borrows_nearly_nothing() {
    for trace in synthetic::one_pass() {
        let peak = replay(&trace, &TUNING, Some(trace.size)).peak;
        assert!(peak <= trace.asked[0] * 5 / 4, "{}: {peak} pages", trace.name);
    }
}

/// The evidence costs each page up to three misses, and winning an idle cache's share takes some more.
#[test]
fn pages_that_fit_in_the_size_end_up_in_the_cache() {
    let fitting = TRACES.iter().filter(|trace| {
        trace.name.contains("most of the size")
            || trace.name.contains("then a busy")
            || trace.name.contains("few pages")
    });
    let mut count = 0;
    for trace in fitting {
        let mut shorter = trace.clone();
        shorter.events.truncate(trace.events.len() * 3 / 4);
        let [all, early] = [trace, &shorter].map(|trace| replay(trace, &TUNING, Some(trace.size)).misses);
        assert!(all - early < trace.events.len() / 400, "{}: {} late misses", trace.name, all - early);
        count += 1;
    }
    assert_eq!(count, 7);
}

#[test]
fn a_slow_cache_keeps_its_share_beside_a_busy_borrower() {
    let trace = TRACES.iter().find(|trace| trace.name == "a slow cache beside a busy borrower").unwrap();
    let costs = replay(trace, &TUNING, Some(trace.size));
    assert!(costs.last_misses == 150 && costs.moved > 100, "{costs:?}");
}

/// What is clearly worse without a heuristic, if anything.
fn loss(trace: &Trace, with: Costs, without: Costs) -> Option<&'static str> {
    let is_far_more = |cost: fn(Costs) -> usize, least: usize| cost(without) > (cost(with) * 3 / 2).max(least);
    let saves_misses = is_clearly_more(trace, with.misses, without.misses);
    match () {
        () if is_clearly_more(trace, without.misses, with.misses) => Some("misses"),
        () if is_far_more(|costs| costs.peak, 0) || is_far_more(|costs| costs.left, 0) => Some("memory"),
        () if saves_misses => None,
        () if is_far_more(|costs| costs.refills, 500) => Some("refills"),
        () if is_far_more(|costs| costs.last_misses, 100) => Some("the last cache's misses"),
        () if is_far_more(|costs| costs.moved, with.misses / 20) => Some("pages moved"),
        () if is_far_more(|costs| costs.requests, 50) => Some("requests"),
        () if is_far_more(|costs| costs.scans, with.misses / 10) => Some("scans"),
        () => None,
    }
}

#[test]
fn some_trace_needs_each_heuristic() {
    let all = TUNING;
    let without = [
        ("correlated uses", Tuning { correlated_uses: 0, ..all }, "rows that overflow"),
        ("regret", Tuning { regret: 0, ..all }, "a window that moves"),
        ("sampling the protected pages", Tuning { protected_sample: 0, ..all }, "and then smaller ones"),
        ("protecting ghosts", Tuning { protects_ghosts: false, ..all }, "a cycle larger than a default cache"),
        ("a least share of refaults", Tuning { refault_score: all.highest_score, ..all }, "thirty times the size"),
        ("a least score", Tuning { evidence_score: 1, ..all }, "a hot set that is used little"),
        ("a highest score", Tuning { highest_score: u32::MAX / 2, ..all }, "room comes free"),
        ("the horizon", Tuning { horizon: usize::MAX, ..all }, "a cycle far larger than the size"),
        ("runs", Tuning { run_gap: 0, ..all }, "two scans"),
        ("ignoring appends", Tuning { ignores_appends: false, ..all }, "a load"),
        ("doubting an emptied cache", Tuning { doubts_emptied: false, ..all }, "at most twice between commits"),
        ("taking stale pages", Tuning { stale_after: u32::MAX, ..all }, "an idle borrower"),
        ("taking idle shares", Tuning { idle_after: u32::MAX, ..all }, "seven idle shares"),
        ("a longer wait for shares", Tuning { idle_after: 1, ..all }, "shares that are used"),
        ("an assured part", Tuning { assured_part: usize::MAX, ..all }, "a slow cache that asked"),
        ("a small assured part", Tuning { assured_part: 2, ..all }, "six that are seldom used"),
        ("sparing caches that refault", Tuning { spares_refaulting: false, ..all }, "four threads in long cycles"),
        ("patience", Tuning { patience: 0, ..all }, "long time slices"),
        ("a limit on the first absence", Tuning { first_absence: u32::MAX, ..all }, "wakes once"),
        ("its decay", Tuning { patience_decay_part: u32::MAX, ..all }, "works for long"),
        ("reusing stale pages first", Tuning { reuses_stale_first: false, ..all }, "six that are seldom used"),
        ("a margin between peers", Tuning { level_margin_part: usize::MAX, ..all }, "temporary tables"),
        ("steps", Tuning { step_part: usize::MAX, ..all }, "an idle borrower"),
        ("backoff", Tuning { backoff: 0, ..all }, "seven idle shares"),
    ];
    let mut needless = Vec::new();
    for (name, tuning, witness) in without {
        let witnesses = TRACES.iter().filter(|trace| trace.name.contains(witness));
        let need = witnesses.flat_map(|trace| [(trace, None), (trace, Some(trace.size))]).find_map(|(trace, size)| {
            let [with, without] = [&all, &tuning].map(|tuning| replay(trace, tuning, size));
            loss(trace, with, without).map(|loss| format!("{loss} in \"{}\": {with:?}, {without:?}", trace.name))
        });
        println!("{name}: {need:?}");
        needless.extend(need.is_none().then_some(name));
    }
    assert!(needless.is_empty(), "no trace needs {needless:?}");
}
