//! sqalloc alone: the vtable slot of a process with no SQLite, and the `sqlite3_` functions over it.
//!
//! [`state`] is the slot and its life cycle, [`custom`] calls a program's own methods as SQLite would, and
//! [`alone`] has the functions.

pub mod alone;
mod custom;
mod state;

pub use state::{fork_locks, initialize, is_initialized, is_plain, shutdown};

/// Whether a program has used or configured it.
pub fn is_in_use() -> bool {
    is_initialized() || state::custom().is_some()
}
