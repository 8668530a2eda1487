//! What the caches decide, as plain values: no statics, no clock and no `unsafe`.
//!
//! [`replacement`] picks the page to reuse, with the help of a [`ghost`] table. [`refault`] tells whether more room
//! would save misses, and [`demand`] keeps that with the rest of what a cache has shown. [`balance`] says who may
//! grow, and at whose cost. All their constants stand in [`tuning`].
//!
//! Time is an argument, and is counted in the misses of all caches. `tests/simulator` compiles this folder alone.

#![forbid(unsafe_code)]

pub mod balance;
pub mod demand;
pub mod ghost;
pub mod memory;
pub mod refault;
pub mod replacement;
pub mod tuning;
