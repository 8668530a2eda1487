//! A clock that is cheap to read, and one that is exact.

pub use super::platform::clock::{coarse_millis, nanos};
