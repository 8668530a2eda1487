//! Plain values and containers that several layers use. None takes memory from an allocator.

pub mod groups;
pub mod human;
pub mod list;
pub mod mapped_vec;
pub mod stable_vec;
