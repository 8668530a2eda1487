//! A small file that this process owns for life, and rewrites in place.

mod failure;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "portable.rs")]
mod platform;

pub use failure::Failure;
pub use platform::{FiguresFile, base_of};
