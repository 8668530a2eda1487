//! Applies the policy across threads. docs/architecture.md has its rules.
//!
//! Each cache is a [`member`], with an entry in the [`registry`] and a [`quota`] of room under the [`bounds`]. Its
//! *user* is whichever thread SQLite calls it on. Any other thread that needs its pages is a *reclaimer*: to
//! [`transfer`] room to a cache, or to [`reclaim`] it for a bound. That takes the entry's [`claim`] and makes a
//! [`visit`], in which a [`request`] is met through the cache's biased [`lock`] or left in its [`mailbox`].

pub mod bounds;
mod claim;
pub mod clock;
pub mod fork;
mod lock;
mod mailbox;
pub mod member;
pub mod quota;
pub mod reclaim;
pub mod registry;
pub mod request;
mod stranded;
pub mod transfer;
mod visit;

use crate::account::ledger::sync;
