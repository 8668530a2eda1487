//! The bottom layer: all that a platform decides, and all assembly. Nothing here knows about SQLite.
//!
//! `build.rs` picks one of three folders as `platform`: `linux`, `windows` or `portable`. The files here add what is
//! the same on all three, and the layers above see only these. Each platform also defines two macros for the C
//! libraries, `define_symbols!` and `define_loader_hooks!`, which `c_library!` calls.

pub mod barrier;
pub mod cell;
pub mod loader;
pub mod lock;
pub mod memory;
mod sleepers;
pub mod stats_file;
pub mod stderr;
pub mod thread;
pub mod tls;

#[cfg_attr(os_layer = "linux", path = "linux/mod.rs")]
#[cfg_attr(os_layer = "windows", path = "windows/mod.rs")]
#[cfg_attr(os_layer = "portable", path = "portable/mod.rs")]
mod platform;

// What more than one platform uses.
#[cfg(not(os_layer = "linux"))]
mod fallback;
#[cfg(unix)]
mod pthread;

pub(crate) use platform::{allowed_memory, at_load_and_exit, clock, environment, process};

/// What not every processor has, and what a model checker stands in for under [`sleepers`].
pub mod sync {
    pub(super) use super::platform::thread::{wait_while_one, wake_one};
    #[cfg(target_has_atomic = "64")]
    pub use core::sync::atomic::{AtomicI64, AtomicU64};
    pub(super) use core::sync::atomic::{AtomicU32, fence};
    #[cfg(not(target_has_atomic = "64"))]
    pub use portable_atomic::{AtomicI64, AtomicU64};
}
