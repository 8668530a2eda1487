//! Traces of real SQL, which stock SQLite runs as the test starts.

use crate::trace::{Event, Trace};
use kit::{Program, Route};

pub fn all() -> Vec<Trace> {
    let recorder = Program::build("tests/c/record_pages.c", Route::Stock);
    let record = |workload: &str| {
        let text = recorder.run(&[workload]).ok().stdout;
        Trace::new(&format!("SQL: {workload}"), &[], 1000, |trace| {
            for line in text.lines() {
                let words: Vec<&str> = line.split(' ').collect();
                let [cache, key] = [words[1], words[2]].map(|word| word.parse::<usize>().unwrap());
                trace.asked.resize(trace.asked.len().max(cache + 1), 100);
                match words[0] {
                    "empty" => trace.events.push(Event::Empty { cache }),
                    verb => trace.push(cache, key, verb == "change"),
                }
            }
            assert!(trace.events.len() > 5000, "{workload} is too short to show anything");
        })
    };
    ["lookups_by_index", "import", "reports", "distinct", "join", "pool_with_commits"].map(record).into()
}
