//! Builds of the amalgamation.

use crate::{Cc, amalgamation, available};
use std::path::PathBuf;

/// One set of compile options.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sqlite {
    /// Default options, unoptimized so that it builds in seconds.
    Plain,
    /// With SQLite's assertions, and its other kind of page cache (`SQLITE_ENABLE_MEMORY_MANAGEMENT`).
    Checked,
    /// Default options, optimized.
    Fast,
    /// Optimized and without lookaside, as Debian builds it.
    FastNoLookaside,
    /// Optimized, with `SQLITE_ENABLE_MEMORY_MANAGEMENT`, which puts one lock round every page fetch.
    FastManaged,
    /// Unoptimized, with these options.
    With(&'static [&'static str]),
}

impl Sqlite {
    fn compile(self, cc: Cc, name: &str) -> PathBuf {
        let options: &[&str] = match self {
            Self::Plain => &["-O0"],
            Self::Checked => &["-O0", "-DSQLITE_DEBUG", "-DSQLITE_ENABLE_MEMORY_MANAGEMENT"],
            Self::Fast => &["-O2"],
            Self::FastNoLookaside => &["-O2", "-DSQLITE_OMIT_LOOKASIDE"],
            Self::FastManaged => &["-O2", "-DSQLITE_ENABLE_MEMORY_MANAGEMENT"],
            Self::With(options) => options,
        };
        // The system's Perl and Tcl bindings need the last three.
        let features = ["FTS5", "MEMSYS5", "COLUMN_METADATA", "PREUPDATE_HOOK", "UNLOCK_NOTIFY"];
        cc.args(options).args(["-c", "-fPIC"]).args(features.map(|name| format!("-DSQLITE_ENABLE_{name}"))).build(name)
    }

    /// The unedited amalgamation, compiled.
    pub fn object(self) -> PathBuf {
        self.compile(Cc::default().input(amalgamation().join("sqlite3.c")), "sqlite3.o")
    }

    /// The same with sqalloc in place of mem1.c.
    pub fn object_without_mem1(self) -> PathBuf {
        self.compile(Cc::source("include/sqalloc_sqlite3.c").arg("-g0"), "sqalloc_sqlite3.o")
    }

    /// As a shared library. Libraries with different sonames are separate copies of SQLite.
    pub fn shared(self, soname: &str, symbolic: bool) -> PathBuf {
        let cc = Cc::default().input(self.object()).args(["-shared", "-pthread", "-lm", "-ldl"]);
        cc.args(symbolic.then_some("-Wl,-Bsymbolic-functions")).arg(format!("-Wl,-soname,{soname}")).build(soname)
    }

    /// The system's own library, if there is one.
    pub fn system() -> Option<PathBuf> {
        let found = crate::succeed(std::process::Command::new("cc").arg("-print-file-name=libsqlite3.so.0"));
        let path = PathBuf::from(found.trim());
        available("the system's libsqlite3", path.is_absolute()).then_some(path)
    }
}
