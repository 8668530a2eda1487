//! The bytes of a stats file. The library encodes them and the launcher, which compiles this file too,
//! decodes them. docs/live-figures.md has the layout.
//!
//! A later release may append fields without a new version: the header gives the length, and a reader
//! ignores what it does not know.

mod draft;
mod layout;
pub mod reading;

#[allow(unused_imports, reason = "the library and the launcher each use a part")]
pub use {
    draft::Draft,
    layout::{Counts, Owner, Refusal, Statement, Summary, Uncovered, is_ours, limit_names},
    layout::{FIGURES, OWNER_FIGURES, OWNER_PARTS, OWNERS, STATEMENTS, VERSION},
};
