//! What not every processor has, and what a model checker stands in for under [`sleepers`](super::sleepers).

pub(super) use super::platform::thread::{wait_while_one, wake_one};
#[cfg(target_has_atomic = "64")]
pub use core::sync::atomic::{AtomicI64, AtomicU64};
pub(super) use core::sync::atomic::{AtomicU32, fence};
#[cfg(not(target_has_atomic = "64"))]
pub use portable_atomic::{AtomicI64, AtomicU64};
