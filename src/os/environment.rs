//! Environment variables.

pub use super::platform::environment::{has_prefix, with_variable};
