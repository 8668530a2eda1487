//! Serving a real SQLite: making it allocate from us, and keeping its statistics and limits true.
//!
//! One attach, from load to running:
//!
//! 1. `interpose`, an install call or `sqalloc_sqlite3.c` finds a copy's functions ([`symbols`]), and adds an
//!    [`instance`] for it to the [`registry`].
//! 2. [`attach`] puts our methods in its allocator slot. Nothing more happens until the program initializes it.
//! 3. SQLite then calls our [`callbacks`], which take it through the phases of its [`lifecycle`]: we [`probe`] its
//!    private variables, decide who counts, wrap its [`mutexes`] and choose its [`page_cache`].
//! 4. While it runs, the mutex wrappers follow its [`limits`], keep our figures in its [`status`] table, and detect
//!    its [`connections`], of which we take a [`census`].
//!
//! [`inventory`] lists every SQLite, served or not, and [`coverage`] those that a limit does not reach.

#![allow(unpredictable_function_pointer_comparisons, reason = "each address is compared with a copy of itself")]

pub mod attach;
mod callbacks;
mod census;
mod connections;
pub mod coverage;
pub mod instance;
#[cfg(feature = "interpose")]
pub mod interpose;
pub mod inventory;
mod lifecycle;
pub mod limits;
mod malloc_mutex;
mod marks;
mod mutexes;
mod normalize;
mod own_allocator;
pub mod page_cache;
pub mod phase;
pub mod printable;
mod probe;
pub mod registry;
pub mod status;
pub mod symbols;
