//! What the policy is measured against: stock SQLite's LRU, and the fewest misses that any policy could have.

use crate::trace::{Event, Trace};
use std::collections::{BinaryHeap, VecDeque};

/// The misses of a separate LRU of this many pages for each cache.
pub fn lru(trace: &Trace, capacity: impl Fn(usize) -> usize) -> usize {
    // Each cache's uses, oldest first, and how many of them are the last use of a page that it holds.
    let mut caches = vec![(VecDeque::new(), 0); trace.asked.len()];
    let (mut last_use, mut misses) = (vec![None; trace.pages.len()], 0);
    for (now, &event) in trace.events.iter().enumerate() {
        let (cache, most) = match event {
            Event::Empty { cache } => (cache, 0),
            Event::Fetch { page, .. } => {
                let (cache, _) = trace.pages[page];
                let missed = usize::from(last_use[page].replace(now).is_none());
                caches[cache].0.push_back((page, now));
                caches[cache].1 += missed;
                misses += missed;
                (cache, capacity(cache))
            }
        };
        let (uses, held) = &mut caches[cache];
        while *held > most {
            let (page, then) = uses.pop_front().unwrap();
            *held -= usize::from(last_use[page].take_if(|last| *last == then).is_some());
        }
    }
    misses
}

/// As in SQLite, a cache is full one page early.
pub fn stock(trace: &Trace) -> usize {
    lru(trace, |cache| trace.asked[cache] - 1)
}

/// The misses of Belady's optimum, with this many pages for all caches: the page that is needed last goes.
pub fn optimum(trace: &Trace, capacity: usize) -> usize {
    const NEVER: usize = usize::MAX;
    let (mut next_use, mut upcoming) = (vec![NEVER; trace.events.len()], vec![NEVER; trace.pages.len()]);
    let mut next_emptied = vec![NEVER; trace.asked.len()];
    for (now, &event) in trace.events.iter().enumerate().rev() {
        match event {
            Event::Empty { cache } => next_emptied[cache] = now,
            Event::Fetch { page, .. } => {
                let next = std::mem::replace(&mut upcoming[page], now);
                next_use[now] = if next < next_emptied[trace.pages[page].0] { next } else { NEVER };
            }
        }
    }
    // A page is known by the time of its next use, and is let go at once if it has none.
    let (mut is_held, mut by_next_use) = (vec![false; trace.events.len()], BinaryHeap::new());
    let (mut held, mut misses) = (0, 0);
    for now in (0..trace.events.len()).filter(|&now| matches!(trace.events[now], Event::Fetch { .. })) {
        if !is_held[now] {
            misses += 1;
            held += 1;
            if held > capacity {
                is_held[by_next_use.pop().unwrap()] = false;
                held -= 1;
            }
        }
        if next_use[now] == NEVER {
            held -= 1;
        } else {
            is_held[next_use[now]] = true;
            by_next_use.push(next_use[now]);
        }
    }
    misses
}

#[test]
fn the_baselines_give_the_textbook_figures() {
    let keys = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1];
    let trace = Trace::new("", &[4], 3, |trace| trace.read(0, keys));
    assert_eq!((stock(&trace), optimum(&trace, 3)), (12, 9));
}
