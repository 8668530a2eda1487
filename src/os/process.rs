//! Which process this is, what it has started, and ending it.

#[cfg(feature = "interpose")]
pub use super::platform::process::thread_count;
pub use super::platform::process::{Children, exit_at_once, flush_streams, id, name, program};
