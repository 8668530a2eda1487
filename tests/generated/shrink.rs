//! Makes a failing list shorter.

/// Removes runs of items, long ones first, for as long as what is left still fails.
pub fn shrink<T: Clone>(mut items: Vec<T>, mut fails: impl FnMut(&[T]) -> bool) -> Vec<T> {
    let mut run = items.len();
    loop {
        run = run.div_ceil(2).max(1);
        let (before, mut start) = (items.len(), 0);
        while start < items.len() {
            let shorter = [&items[..start], &items[items.len().min(start + run)..]].concat();
            if fails(&shorter) {
                items = shorter;
            } else {
                start += run;
            }
        }
        if run == 1 && items.len() == before {
            return items;
        }
    }
}

#[test]
fn only_what_the_failure_needs_is_left() {
    let needs_three = |items: &[u32]| [3, 4, 17].iter().all(|item| items.contains(item));
    assert_eq!(shrink((0..20).collect(), needs_three), [3, 4, 17]);
    assert_eq!(shrink(vec![1, 2, 3], |_| true), [0; 0]);
    // The first can go only once the second has.
    assert_eq!(shrink(vec![1, 2, 3], |items| [&[1, 3][..], &[3]].contains(&items)), [3]);
}
