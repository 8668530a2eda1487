//! The bottom layer: all that a platform decides, and all assembly. Nothing here knows about SQLite.
//!
//! `build.rs` picks one of three folders: `linux`, `windows` or `portable`. Each supplies the names that the
//! files here take from `platform`, and the layers above see only those. Each also defines two
//! macros for the C libraries, `define_symbols!` and `define_loader_hooks!`, which `c_library!` calls.

pub mod allowance;
pub mod barrier;
pub mod cell;
pub mod clock;
pub mod environment;
pub mod figures_file;
mod file_failure;
pub mod loader;
pub mod lock;
pub mod memory;
pub mod process;
mod sleepers;
pub mod stderr;
pub mod sync;
pub mod thread;
pub mod tls;

#[cfg_attr(os_layer = "linux", path = "linux/mod.rs")]
#[cfg_attr(os_layer = "windows", path = "windows/mod.rs")]
#[cfg_attr(os_layer = "portable", path = "portable/mod.rs")]
mod platform;

// What more than one platform uses.
#[cfg(not(os_layer = "linux"))]
mod constructor;
#[cfg(unix)]
mod pthread;
#[cfg(not(os_layer = "linux"))]
mod standard;
#[cfg(not(tls_in_assembly))]
mod thread_local;

pub(crate) use platform::sections::at_load_and_exit;
