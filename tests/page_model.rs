//! A seeded property test of the page cache against a simple model, with its debug assertions on.

#[path = "model/pages.rs"]
mod model;

#[test]
fn random_calls_agree_with_the_model() {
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
