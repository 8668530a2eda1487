//! A clock that is cheap to read.

pub use super::platform::clock::coarse_millis;
