//! A small file that this process owns for life, and rewrites in place.

pub use super::file_failure::Failure;
pub use super::platform::figures_file::{FiguresFile, base_of, is_folder, is_replaceable, rename};
