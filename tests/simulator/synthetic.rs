//! Traces that are made up, each to show one pattern.

use crate::trace::{Event, Trace};
use fastrand::Rng;
use std::ops::Range;

/// A default cache, scaled down.
const OWN: usize = 200;
/// A `PRAGMA cache_size` that is larger than any size.
const HUGE: usize = 1 << 18;

fn at_random(rng: &mut Rng, keys: Range<usize>, count: usize) -> Vec<usize> {
    (0..count).map(|_| rng.usize(keys.clone())).collect()
}

fn cycle(keys: Range<usize>, turns: usize) -> impl Iterator<Item = usize> {
    (0..turns).flat_map(move |_| keys.clone())
}

fn alone(name: &str, write: impl FnOnce(&mut Trace, &mut Rng)) -> Trace {
    among(name, &[OWN], 10 * OWN, write)
}

fn among(name: &str, asked: &[usize], size: usize, write: impl FnOnce(&mut Trace, &mut Rng)) -> Trace {
    Trace::new(name, asked, size, |trace| write(trace, &mut Rng::with_seed(1)))
}

/// Jobs that no cache can help, or not by enough to pay for its memory.
pub fn one_pass() -> Vec<Trace> {
    vec![
        alone("one scan", |trace, _| trace.read(0, 0..1500)),
        alone("two scans", |trace, _| trace.read(0, cycle(0..1500, 2))),
        alone("a load, and two scans to index it", |trace, _| {
            (0..1500).for_each(|key| trace.push(0, key, true));
            trace.read(0, cycle(0..1500, 2));
        }),
        alone("a cycle far larger than the size", |trace, _| trace.read(0, cycle(0..3200, 6))),
        alone("lookups in a file thirty times the size", |trace, rng| trace.read(0, at_random(rng, 0..60_000, 20_000))),
        alone("two scans side by side in a terabyte", |trace, _| {
            trace.read(0, (0..8000).flat_map(|key| [(1 << 27) + key, (1 << 26) + key]));
        }),
        alone("lookups, and a commit elsewhere now and then", |trace, rng| {
            for _ in 0..40 {
                trace.read(0, at_random(rng, 0..4000, 400));
                trace.events.push(Event::Empty { cache: 0 });
            }
        }),
        alone("scattered pages, read at most twice between commits elsewhere", |trace, _| {
            for fetches in [400, 400, 2000, 400, 2000] {
                trace.read(0, (0..fetches).map(|step| step * 37 % 1000));
                trace.events.push(Event::Empty { cache: 0 });
            }
        }),
    ]
}

/// One cache, whose pages are used again.
pub fn one_cache() -> Vec<Trace> {
    let hot_between_scans = |name: &str, uses: usize, repeats: usize| {
        alone(name, |trace, rng| {
            for round in 0..20 {
                trace.read(0, at_random(rng, 0..130, 130 * uses));
                let first = 1000 + round % 12 * 250;
                trace.read(0, (first..first + 250).flat_map(|key| [key].repeat(repeats)));
            }
        })
    };
    let window = |name: &str, width: usize, pace: usize| {
        alone(name, |trace, rng| trace.read(0, (0..16_000).map(|at| at / pace + rng.usize(..width))))
    };
    let changes = |name: &str, every: usize| {
        alone(name, |trace, rng| trace.read(0, (0..16_000).map(|at| at / every * OWN + rng.usize(..OWN * 9 / 10))))
    };
    let moving_cycle = |name: &str, length: usize, uses: usize| {
        alone(name, |trace, _| {
            let keys = (0..6).flat_map(|round| cycle(round * 1000..round * 1000 + length, 12));
            trace.read(0, keys.flat_map(|key| [key].repeat(uses)));
        })
    };
    vec![
        hot_between_scans("a hot set between scans", 6, 1),
        hot_between_scans("a hot set that is used little between scans", 2, 1),
        hot_between_scans("a hot set between scans by an index", 6, 3),
        alone("a hot set between scans of rows that overflow", |trace, rng| {
            for round in 0..20 {
                trace.read(0, at_random(rng, 0..130, 800));
                let leaves = (0..120).map(|leaf| 1000 + round % 12 * 250 + 2 * leaf);
                trace.read(0, leaves.flat_map(|leaf| [leaf, leaf + 1, leaf]));
            }
        }),
        alone("uniform", |trace, rng| trace.read(0, at_random(rng, 0..2 * OWN, 16_000))),
        alone("uniform, over most of the size", |trace, rng| trace.read(0, at_random(rng, 0..1600, 20_000))),
        alone("uniform, over twice the size", |trace, rng| trace.read(0, at_random(rng, 0..4000, 20_000))),
        alone("uniform, over few pages of a terabyte", |trace, rng| {
            trace.read(0, at_random(rng, 0..1200, 20_000).into_iter().map(|key| key * 200_003));
        }),
        alone("skewed", |trace, rng| {
            trace.read(0, (0..16_000).map(|_| (0..4).fold(2400, |bound, _| rng.usize(..=bound))));
        }),
        window("a window that moves slowly", OWN * 9 / 10, 20),
        window("a window that moves fast", OWN * 8 / 10, 3),
        window("a window wider than a default cache", OWN * 12 / 10, 8),
        alone("mostly the newest rows", |trace, rng| {
            let back = |rng: &mut Rng| (0..2).fold(OWN, |bound, _| rng.usize(..=bound));
            trace.read(0, (0..8000).flat_map(|at| [OWN + at, OWN + at - back(rng)]));
        }),
        changes("a sudden change", 4000),
        changes("frequent changes", 600),
        moving_cycle("one cycle after another", OWN * 2 / 3, 1),
        moving_cycle("one cycle after another, each nearly a default cache", OWN * 19 / 20, 1),
        moving_cycle("one short cycle after another", OWN * 2 / 5, 2),
        moving_cycle("one long cycle after another", OWN * 3, 1),
        alone("a cycle larger than a default cache, and then smaller ones", |trace, _| {
            trace.read(0, cycle(0..OWN * 12 / 10, 8));
            (1..4).for_each(|round| trace.read(0, cycle(round * 1000..round * 1000 + OWN * 19 / 20, 12)));
        }),
        alone("a cycle larger than a default cache", |trace, _| trace.read(0, cycle(0..OWN * 12 / 10, 60))),
        alone("a cycle over most of the size", |trace, _| trace.read(0, cycle(0..1700, 12))),
        alone("a cycle after a long scan", |trace, _| trace.read(0, (5000..12_000).chain(cycle(0..900, 15)))),
        alone("a cycle with uneven gaps", |trace, _| {
            trace.read(0, (0..16_000).map(|at| (at % 6 * 2003 + at / 6 * 1307 % 2003) / 23));
        }),
        among("a longer cycle with uneven gaps", &[500], 2000, |trace, _| {
            trace.read(0, (0..40_000).map(|at| (at % 6 * 5003 + at / 6 * 3265 % 5003) / 23));
        }),
        alone("lookups in a huge file, after others that borrowed", |trace, rng| {
            trace.read(0, at_random(rng, 0..400, 8000));
            trace.read(0, at_random(rng, 1000..61_000, 12_000));
        }),
        alone("few pages, once the commits elsewhere have ended", |trace, rng| {
            for fetches in [400, 400, 20_000] {
                trace.events.push(Event::Empty { cache: 0 });
                trace.read(0, at_random(rng, 0..1000, fetches));
            }
        }),
    ]
}

/// Caches that compete for one size.
pub fn several_caches() -> Vec<Trace> {
    let turns = |name: &str, asked: usize, count: usize, pages: usize, slice: usize| {
        among(name, &vec![asked; count], 1600, |trace, rng| {
            (0..48_000 / slice).for_each(|turn| trace.read(turn % count, at_random(rng, 0..pages, slice)));
        })
    };
    let idle_then_busy = |name: &str, asked: &[usize]| {
        among(name, asked, 1600, |trace, rng| {
            (1..asked.len()).for_each(|cache| trace.read(cache, at_random(rng, 0..1700, 8000 / (asked.len() - 1))));
            trace.read(0, at_random(rng, 0..1350, 40_000));
        })
    };
    let busy_and_seldom = |name: &str, asked: usize| {
        among(name, &[asked; 8], 1600, |trace, rng| {
            for request in 0..3000 {
                let cache = if request % 50 < 49 { request % 2 } else { 2 + request / 50 % 6 };
                trace.read(cache, at_random(rng, 0..1000, 16));
            }
        })
    };
    let slow = |name: &str, asked: usize, pages: usize| {
        among(name, &[OWN, asked], 4800, |trace, rng| {
            trace.read(0, at_random(rng, 0..6000, 30_000));
            for turn in 0..300 {
                trace.read(0, at_random(rng, 0..6000, 400));
                trace.read(1, [turn % pages]);
            }
        })
    };
    vec![
        slow("a slow cache beside a busy borrower", OWN, 150),
        slow("a slow cache that asked for all, beside a busy borrower", HUGE, 72),
        idle_then_busy("an idle borrower, and then a busy cache", &[OWN; 2]),
        idle_then_busy("seven idle shares, and then a busy cache", &[OWN; 8]),
        idle_then_busy("an idle cache that asked for all, and then a busy one", &[HUGE; 2]),
        turns("two busy caches", OWN, 2, 1200, 10),
        turns("two busy caches that asked for all", HUGE, 2, 1200, 10),
        turns("sixteen threads in long time slices", HUGE, 16, 1500, 250),
        among("four threads in long cycles", &[HUGE; 4], 1600, |trace, _| {
            (0..48_000).for_each(|at| trace.read(at / 50 % 4, [(at / 200 * 50 + at % 50) * 37 % 1400]));
        }),
        among("four busy caches, and temporary tables that come and go", &[HUGE; 5], 4000, |trace, rng| {
            for turn in 0..1200 {
                trace.read(turn % 4, at_random(rng, 0..3000, 40));
                if turn % 5 == 0 {
                    trace.read(4, 0..12);
                    trace.events.push(Event::Empty { cache: 4 });
                }
            }
        }),
        turns("forty connections in turn", OWN, 40, 100, 20),
        busy_and_seldom("two busy caches, and six that are seldom used", OWN),
        busy_and_seldom("two busy caches, and six that are seldom used, which all asked for all", HUGE),
        among("small caches that wake beside a borrower", &[OWN; 5], 1600, |trace, rng| {
            for round in 0..24 {
                trace.read(0, at_random(rng, 0..3000, 1200));
                (1..5).filter(|_| round % 3 == 0).for_each(|cache| trace.read(cache, cycle(0..190, 2)));
            }
        }),
        among("shares that are used again after a borrower's spell", &[OWN; 4], 1000, |trace, rng| {
            (1..4).for_each(|cache| trace.read(cache, 0..195));
            trace.read(0, at_random(rng, 0..1500, 6000));
            (1..4).for_each(|cache| trace.read(cache, 0..195));
        }),
        among("a borrower that wakes once, and sleeps again", &[OWN; 2], 1600, |trace, rng| {
            trace.read(1, [0]);
            trace.read(0, cycle(0..10_000, 3));
            trace.read(1, at_random(rng, 0..1300, 3500));
            trace.read(0, at_random(rng, 20_000..21_300, 90_000));
        }),
        among("a borrower that wakes, works for long and sleeps", &[OWN; 2], 1600, |trace, rng| {
            trace.read(1, [0]);
            trace.read(0, 0..5000);
            trace.read(1, at_random(rng, 0..3000, 60_000));
            trace.read(0, at_random(rng, 20_000..21_300, 30_000));
        }),
        among("room comes free once a borrower has no more use for it", &[OWN, 1400], 1700, |trace, rng| {
            (0..100).for_each(|turn| trace.read(turn % 2, at_random(rng, 0..[700, 1390][turn % 2], 200)));
            trace.events.push(Event::Empty { cache: 1 });
            trace.read(0, at_random(rng, 1000..31_000, 15_000));
        }),
        among("a warm cache beside a scan that asked for all", &[OWN, HUGE], 1000, |trace, rng| {
            for _ in 0..8 {
                trace.read(0, at_random(rng, 0..180, 1000));
                trace.read(1, 0..3000);
            }
        }),
        among("two borrowers that take turns for long", &[OWN; 2], 1600, |trace, rng| {
            trace.read(0, at_random(rng, 0..1300, 3000));
            (1..5).for_each(|turn| trace.read(turn % 2, at_random(rng, 0..1300, 15_000)));
        }),
    ]
}
