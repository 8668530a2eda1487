//! Linux on x86-64 and aarch64, with glibc or musl.

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
mod arch;
mod cgroup;
mod elf;
#[allow(dead_code, reason = "the launcher and the C libraries each use a part")]
mod elf_file;
pub mod environment;
mod link_map;
pub mod loader;
mod lookups;
pub mod memory;
mod module_file;
pub mod process;
mod rebind;
pub mod stats_file;
pub mod stderr;
mod symbols;
mod sys;
pub mod thread;

pub use cgroup::allowed_memory;
pub(crate) use symbols::at_load_and_exit;

/// A clock that is cheap to read, and one that is exact.
pub mod clock {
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
}
