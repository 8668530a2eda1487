//! A seeded property test of the page cache against a simple model, with its debug assertions on.

#[path = "model/pages.rs"]
mod model;

/// Under a hard limit, a cache of one page pins two and is emptied. The memory that it keeps must not let it cache two.
const EMPTIED_WHILE_OVER_ITS_SIZE: [[u8; 4]; 8] = [
    [0, 0, 0, 1],
    [245, 128, 0, 76],
    [2, 0, 0, 2],
    [2, 0, 0, 3],
    [240, 0, 0, 0],
    [2, 0, 0, 1],
    [200, 0, 0, 1],
    [2, 0, 0, 2],
];

#[test]
fn random_calls_agree_with_the_model() {
    model::run(EMPTIED_WHILE_OVER_ITS_SIZE.as_flattened());
    for seed in 0..12 {
        println!("seed {seed}");
        let mut program = vec![0; 4 * 20_000];
        fastrand::Rng::with_seed(seed).fill(&mut program);
        model::run(&program);
    }
    assert!(sqalloc::stats().pages_taken > 1000 && sqalloc::stats().refusals > 0);
    sqalloc::trim();
    assert!(sqalloc::stats().held < 128 << 10);
}
