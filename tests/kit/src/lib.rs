//! The one way that tests, benchmarks and examples build sqalloc, SQLite and C programs, and run them.
//!
//! Everything is built on demand under `target/kit`, and rebuilt when its inputs change.

mod compile;
mod fixtures;
mod launcher;
mod paths;
mod program;
mod run;
mod sqlite;
pub mod workload;

pub use compile::{Cc, STRICT};
pub use fixtures::{loader, with_hidden_sqlite};
pub use launcher::{launch, launcher};
pub use paths::{
    Scratch, amalgamation, cargo, checked_library, crate_folder, out_dir, root, shared_library, static_library,
};
pub use program::{Program, Route};
pub use run::{Outcome, Run, available, clean_command, has_tool, succeed};
pub use serde_json::Value as Json;
pub use sqlite::Sqlite;
