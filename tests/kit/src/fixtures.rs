//! What several files of tests build or declare in the same way.

use crate::{Cc, Sqlite};
use std::path::PathBuf;

/// A program with no SQLite of its own, which loads the plug-ins that its arguments name.
pub fn loader(options: &[&str]) -> PathBuf {
    Cc::source("tests/c/loader.c").args(["-O1", "-ldl"]).args(options).build("loader")
}

/// A program to preload into, with its own SQLite, which it does not export.
pub fn with_hidden_sqlite(source: &str, sqlite: Sqlite, options: &[&str]) -> PathBuf {
    Cc::source(source).arg("-DPRELOADED").args(options).input(sqlite.object()).args(["-lm", "-ldl"]).build("hidden")
}

/// Declares a test for each case of a C program. A case is run once for each argument that follows it, or else once
/// with none.
#[macro_export]
macro_rules! cases {
    ($check:ident => $($case:ident $($arguments:literal)*),+) => {
        $(#[test]
        fn $case() {
            let arguments: &[&str] = &[$($arguments),*];
            if arguments.is_empty() {
                $check(&[stringify!($case)]);
            }
            for argument in arguments {
                $check(&[stringify!($case), argument]);
            }
        })+
    };
}
