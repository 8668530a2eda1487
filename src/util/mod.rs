//! Plain values and containers that several layers use.

pub mod groups;
pub mod human;
pub mod mapped_vec;
