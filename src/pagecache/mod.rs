//! Page caches, and the [`budget`] that they all share.
//!
//! Ours is a [`cache`] behind SQLite's [`methods`]: a [`table`] finds each [`page`], the [`order`] picks
//! the one to reuse, with the help of its [`history`], and the [`store`] holds their memory in [`slab`]s.
//! Where SQLite's cache has to stay, it is [`wrapped`] to heed the budget too. Each cache has a [`gate`],
//! by which another thread can take its idle pages although its own calls take no lock.

mod array;
pub mod budget;
mod cache;
pub mod counters;
mod gate;
mod history;
mod list;
pub mod methods;
mod order;
mod page;
mod slab;
mod store;
mod table;
pub mod wrapped;

use crate::ledger::sync;
