//! What the caches decide, as plain values: no statics, no clock and no `unsafe`.
//!
//! [`replacement`] picks the page to reuse, with the help of a [`ghost`] table. [`refault`] tells whether more room
//! would save misses, and [`working_set`] keeps that with the rest of what a cache has shown. [`balance`] says who
//! may grow, and at whose cost, and [`payback`] whether short-lived connections should. All their constants stand in
//! [`tuning`].
//!
//! Time is an argument, and is counted in the misses of all caches. `tests/simulator` compiles this folder alone.

#![forbid(unsafe_code)]

pub mod balance;
pub mod ghost;
pub mod payback;
pub mod refault;
pub mod replacement;
pub mod tuning;
pub mod working_set;

/// Where the policy gets the memory for its tables.
pub trait Arrays: Copy {
    type Array<T: Copy>: core::ops::DerefMut<Target = [T]>;

    /// It may fail at any time. The policy then does without.
    fn array<T: Copy>(self, len: usize, item: T) -> Option<Self::Array<T>>;
}

/// For the unit tests and the simulator.
#[cfg(test)]
#[derive(Clone, Copy)]
pub struct Vectors;

#[cfg(test)]
impl Arrays for Vectors {
    type Array<T: Copy> = Vec<T>;

    fn array<T: Copy>(self, len: usize, item: T) -> Option<Vec<T>> {
        Some(vec![item; len])
    }
}
