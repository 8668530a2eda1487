//! A clock that is cheap to read, and one that is exact.

fn read(clock: libc::clockid_t) -> (u64, u64) {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is writable.
    unsafe { libc::clock_gettime(clock, &mut now) };
    (now.tv_sec as u64, now.tv_nsec as u64)
}

/// Milliseconds since some moment, to within a few. It makes no system call on any clock source.
pub fn coarse_millis() -> u64 {
    let (seconds, nanos) = read(libc::CLOCK_MONOTONIC_COARSE);
    seconds * 1000 + nanos / 1_000_000
}

/// Nanoseconds since some moment.
pub fn nanos() -> u64 {
    let (seconds, nanos) = read(libc::CLOCK_MONOTONIC);
    seconds * 1_000_000_000 + nanos
}
