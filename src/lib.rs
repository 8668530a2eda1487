//! A memory allocator for SQLite that scales with threads, keeps statistics and heap limits true, and
//! gives freed memory back to the OS.
//!
//! Call [`install`] before the first connection. It works with rusqlite, sqlx and anything else that
//! links SQLite, bundled or system.
//!
//! ```
//! sqalloc::install(sqalloc::Accounting::Ledger)?;
//! sqalloc::set_hard_limit(Some(8 << 20));
//!
//! let db = rusqlite::Connection::open_in_memory()?;
//! assert!(db.query_row("SELECT randomblob(9000000)", [], |_| Ok(())).is_err());
//! assert!(sqalloc::stats().peak < 8 << 20);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![cfg_attr(not(feature = "interpose"), allow(dead_code, reason = "only the C libraries for Linux interpose"))]

// The layers, top first. Each calls only those below it; docs/architecture.md describes them.

#[doc(hidden)]
pub mod exports;

mod process;

mod stats_file;

mod api;

mod sqlite;

mod pcache;

mod standalone;

mod settings;

mod alloc;

mod account;

mod backends;

mod heap;

mod util;

mod os;

mod text;

mod ffi;

pub use api::{
    Accounting, Backend, Budget, Cause, Entered, Error, Owner, OwnerKind, PageCache, Refusal, Statement, Stats,
    allowed_memory, faults, heaviest_statements, install, last_refusal, owners, release_pages, reset_peak, set_backend,
    set_cache_size, set_connection_limit, set_hard_limit, set_page_cache, set_soft_limit, set_wipe, stats, trim,
};
