//! Any other target with std. It has no assembly, takes its memory from the system allocator, and cannot
//! see the program's modules.

pub mod loader;
pub mod memory;

#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(not(unix), path = "other.rs")]
mod family;

pub(crate) use super::fallback::at_load_and_exit;
pub use super::fallback::{allowed_memory, environment, process, stats_file};

/// None: stable Rust can define neither a weak nor a variadic function without assembly.
#[doc(hidden)]
#[macro_export]
macro_rules! define_symbols {
    ($($ignored:tt)*) => {};
}

pub mod clock {
    pub use crate::os::fallback::nanos;

    /// Milliseconds since some moment, which like a boot is long enough ago for 0 to mean "never".
    pub fn coarse_millis() -> u64 {
        nanos() / 1_000_000 + (1 << 20)
    }
}

pub mod stderr {
    pub use super::family::write;
    pub use crate::os::fallback::{keep_for_exit, remember};
}

pub mod thread {
    pub use super::family::{ExitHook, at_fork, cores, id};
    pub use crate::os::barrier::full as heavy_barrier;
    pub use crate::os::fallback::{may_have_others, register_if_cheap};
    use core::sync::atomic::AtomicU32;

    /// With no help from the OS, both sides of the barrier are fences.
    pub fn has_heavy_barrier() -> bool {
        true
    }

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
