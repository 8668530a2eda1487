//! What std offers well enough for Windows and the portable layer alike.

pub mod allowance;
pub mod clock;
pub mod environment;
pub mod figures_file;
pub mod process;
