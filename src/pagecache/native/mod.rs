//! Our own page cache: a [`cache`] behind SQLite's [`methods`]. A [`table`] finds each [`page`], and the [`store`]
//! holds their memory in [`slab`]s. [`eviction`] is how it gives them up to others.

mod cache;
mod eviction;
pub mod methods;
mod page;
mod slab;
mod store;
mod table;

pub use store::LARGE_BYTES;
