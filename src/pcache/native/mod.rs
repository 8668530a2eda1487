//! Our own page cache: a [`cache`] behind SQLite's [`methods`]. A [`table`] finds each [`page`], and the [`store`]
//! holds their memory in [`slab`]s. [`eviction`] is how it gives them up to others, and [`pins`] how their
//! owner learns of those that it can't.

mod cache;
mod eviction;
pub mod methods;
mod page;
mod pins;
mod slab;
mod store;
mod table;

pub use store::LARGE_BYTES;
