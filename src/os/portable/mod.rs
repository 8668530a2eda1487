//! Any other target with std. It has no assembly, takes its memory from the system allocator, and cannot
//! see the program's modules.

pub mod loader;
pub mod memory;
mod symbols;

#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(not(unix), path = "other.rs")]
mod family;

pub use super::standard::{allowance, environment, figures_file, process};
pub(super) use super::{constructor as sections, thread_local as tls};

/// With no help from the OS, both sides are fences.
pub mod barrier {
    pub use heavy as light;

    pub fn has_heavy() -> bool {
        true
    }

    pub fn register_if_cheap() {}

    #[inline(always)]
    pub fn heavy() {
        core::sync::atomic::fence(core::sync::atomic::Ordering::SeqCst);
    }
}

pub mod clock {
    pub use crate::os::standard::clock::nanos;

    /// Milliseconds since some moment, which like a boot is long enough ago for 0 to mean "never".
    pub fn coarse_millis() -> u64 {
        nanos() / 1_000_000 + (1 << 20)
    }
}

/// It prints to whatever stderr is at the time, so there is nothing to prepare.
pub mod stderr {
    pub use super::family::write;

    pub fn remember() {}

    pub fn keep_for_exit() {}
}

pub mod thread {
    pub use super::family::{ExitHook, at_fork, cores, id};
    use core::sync::atomic::AtomicU32;

    /// std does not tell.
    pub fn stack() -> core::ops::Range<usize> {
        0..0
    }

    pub fn sleep(nanoseconds: u32) {
        std::thread::sleep(std::time::Duration::from_nanos(nanoseconds.into()));
    }

    /// std has no wait that is safe across `fork`. Waking early is allowed, so waiters poll.
    pub fn wait_while_one(_word: &AtomicU32) {
        sleep(50_000);
    }

    pub fn wake_one(_word: &AtomicU32) {}
}
