//! Which process this is.

pub use super::platform::process::{id, name};
