//! The exact clock.

use std::sync::LazyLock;
use std::time::Instant;

/// Nanoseconds since some moment.
pub fn nanos() -> u64 {
    static FIRST_READING: LazyLock<Instant> = LazyLock::new(Instant::now);
    FIRST_READING.elapsed().as_nanos() as u64
}
