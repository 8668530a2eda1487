//! A seeded property test of the allocator against a simple model, with its debug assertions on.

mod model;

#[test]
fn random_calls_agree_with_the_model() {
    for seed in 0..20 {
        println!("seed {seed}");
        let mut program = vec![0; 4 * 10_000];
        fastrand::Rng::with_seed(seed).fill(&mut program);
        model::run(&program);
    }
    sqalloc::trim();
    assert!(sqalloc::stats().held < 64 << 10);
}
