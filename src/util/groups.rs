//! Adds up things that are alike, to find the kinds that hold the most.

use super::mapped_vec::MappedVec;
use core::cmp::Reverse;

/// Things that have one key, and one of them.
#[derive(Clone, Copy)]
pub struct Group<T> {
    pub key: u64,
    pub count: u64,
    pub bytes: u64,
    pub example: T,
}

pub struct Groups<T: Copy>(MappedVec<Group<T>>);

/// A key for things that consist of these parts. Two that differ share one by a chance of 1 in 2^64.
pub fn key_of(parts: impl Iterator<Item = u64>) -> u64 {
    const ODD: u64 = 0x9E37_79B9_7F4A_7C15;
    parts.fold(ODD, |key, part| (key ^ part).wrapping_mul(ODD).rotate_left(29))
}

impl<T> Group<T> {
    /// Returns false if the other has another key.
    fn absorb(&mut self, other: &Self) -> bool {
        if self.key == other.key {
            self.count += other.count;
            self.bytes += other.bytes;
        }
        self.key == other.key
    }
}

impl<T: Copy> Groups<T> {
    pub const fn new() -> Self {
        Self(MappedVec::new())
    }

    /// `None` if the OS has no memory.
    pub fn add(&mut self, group: Group<T>) -> Option<()> {
        if self.0.last_mut().is_some_and(|last| last.absorb(&group)) { Some(()) } else { self.0.push(group) }
    }

    /// One group for each key, the heaviest first.
    pub fn sorted(&mut self) -> &[Group<T>] {
        let (all, mut len) = (&mut *self.0, 0_usize);
        all.sort_unstable_by_key(|group| group.key);
        for index in 0..all.len() {
            let group = all[index];
            if !all[..len].last_mut().is_some_and(|last| last.absorb(&group)) {
                all[len] = group;
                len += 1;
            }
        }
        self.0.truncate(len);
        self.0.sort_unstable_by_key(|group| (Reverse(group.bytes), group.key));
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_small_things_outweigh_a_large_one() {
        let mut groups = Groups::new();
        assert!(groups.sorted().is_empty());
        let small = (0..3000).map(|index| (index % 3, 1 + index % 3));
        for (key, bytes) in [(9, 2500)].into_iter().chain(small).chain([(2, 1), (2, 1)]) {
            groups.add(Group { key, count: 1, bytes, example: key }).unwrap();
        }
        for _ in 0..2 {
            let found: Vec<_> = groups.sorted().iter().map(|each| (each.example, each.count, each.bytes)).collect();
            assert_eq!(found, [(2, 1002, 3002), (9, 1, 2500), (1, 1000, 2000), (0, 1000, 1000)]);
        }
    }
}
