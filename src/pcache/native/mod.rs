//! Our own page [`cache`]. A [`table`] finds each [`page`], and the [`store`] holds their memory in [`slab`]s.
//! [`eviction`] is how it gives them up to others, and [`ownership`] who pays for them.

pub mod cache;
mod eviction;
mod ownership;
mod page;
mod slab;
mod store;
mod table;

pub use store::LARGE_BYTES;
