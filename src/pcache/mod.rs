//! Page caches, and the pool of room that they all share.
//!
//! Ours is [`native`]. Where SQLite's cache has to stay, it is [`wrapped`] to heed the pool too. Both kinds miss
//! through [`fetch`]. That asks the [`policy`] what to do, and has the [`pool`] do it across threads.

mod array;
pub mod counters;
mod fetch;
pub mod native;
mod ownership;
mod policy;
pub mod pool;
pub mod wrapped;
