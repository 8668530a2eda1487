//! The allocator as SQLite sees it: the chosen backend, counted and limited by the ledger.
//!
//! [`calls`] has malloc, realloc and free; [`threads`] gives each thread an account with a heap cache
//! in it; [`control`] chooses and starts the backend; [`pressure`] holds the limits, and [`relief`] makes
//! room under them; [`wipe`] clears what is freed;
//! [`watch`] tells of changes to the figures; [`methods`] are its `sqlite3_mem_methods`.

mod cached;
pub mod calls;
mod careful;
pub mod control;
pub mod deferred;
pub mod library_block;
pub mod methods;
pub mod pressure;
pub mod relief;
mod slow;
pub mod threads;
pub mod watch;
pub mod wipe;

pub use threads::LEDGER;
