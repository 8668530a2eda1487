//! Finding a real SQLite and serving it. No other layer knows that one exists.
//!
//! *Serving* makes one SQLite allocate from us. [`routes`] picks it, [`attach`] puts our methods in its
//! slot, [`serving`] decides who counts when it initializes, and [`limits`] and [`page_cache`] keep its
//! heap limits working while its own accounting is off.
//!
//! *Routing* handles calls to our `sqlite3_` symbols, which stand in front of every SQLite in the process.
//! [`dispatch`] tries the [`direct`] way; otherwise [`routing`] finds the [`library`] that the caller meant:
//! a [`shared`] SQLite, which [`discovery`] adds to the [`copies`], or with none, sqalloc [`alone`].

pub mod alone;
pub mod attach;
pub mod copies;
pub mod direct;
pub mod discovery;
pub mod dispatch;
pub mod library;
pub mod limits;
pub mod linked;
pub mod main_mutex;
pub mod page_cache;
pub mod routes;
pub mod routing;
pub mod serving;
pub mod shared;

use crate::os::lock::ForkLock;

/// Outermost first.
pub fn fork_locks() -> [&'static dyn ForkLock; 3] {
    [attach::fork_lock(), copies::fork_lock(), direct::fork_lock()]
}
