//! Serving a real SQLite: making it allocate from us, and keeping its statistics and limits true.
//!
//! Each copy in the process is one [`instance`] value in the [`registry`], made from its [`symbols`]
//! functions. [`attach`] puts our methods in its slot. [`lifecycle`] decides, when it initializes and the
//! program has made its [`choices`], who counts and which [`page_cache`] it gets. Through its
//! [`mutexes`] we then follow its [`limits`], and keep our [`status`] in its own [`counters`]. [`survey`]
//! lists every SQLite, served or not, and [`coverage`] those that a limit does not reach. The mutexes also tell us of
//! [`connections`], of which we take a [`census`].

pub mod attach;
mod census;
mod choices;
mod connections;
mod counters;
pub mod coverage;
pub mod instance;
#[cfg(feature = "interpose")]
pub mod interpose;
mod lifecycle;
mod limit_words;
pub mod limits;
mod malloc_mutex;
mod marks;
mod mutexes;
pub mod name;
mod normalize;
mod own_allocator;
mod own_call;
pub mod page_cache;
pub mod registry;
pub mod status;
pub mod survey;
pub mod symbols;
mod variables;
