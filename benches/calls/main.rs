//! The cost of single calls: traces of real SQLite replayed through each allocator's vtable, and a
//! `sqlite3_malloc` with its `sqlite3_free`. sqalloc keeps its statistics throughout.

mod allocators;
mod replay;

use allocators::{Exports, Methods};
use divan::Bencher;
use divan::counter::ItemsCount;
use replay::Trace;
use std::hint::black_box;

fn main() {
    allocators::load();
    divan::main();
}

macro_rules! replays {
    ($($workload:ident),+) => {
        #[divan::bench_group(sample_count = 60, sample_size = 1)]
        mod replayed {
            use super::*;
            $(#[divan::bench(args = allocators::names())]
            fn $workload(bencher: Bencher, allocator: &str) {
                let (mut trace, methods) = (Trace::record(stringify!($workload)), Methods::of(allocator));
                bencher.counter(ItemsCount::new(trace.calls())).bench_local(|| trace.replay(&methods));
            })+
        }
    };
}

replays!(prepare, aggregate, json, search, connect, cache, wal);

/// A sample is long enough that threads overlap. Its time in microseconds is a pair's in nanoseconds.
#[divan::bench(args = ["stock", "sqalloc"], threads = [1, 2], sample_count = 60, sample_size = 200)]
fn thousand_pairs(bencher: Bencher, library: &str) {
    let Exports { malloc, free } = Exports::of(library);
    bencher.bench(|| {
        for _ in 0..1000 {
            // SAFETY: the block is freed once, by the library that made it.
            unsafe { free(black_box(malloc(black_box(64)))) }
        }
    });
}
