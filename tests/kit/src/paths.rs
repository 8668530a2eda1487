//! Where things are.

use crate::{Json, succeed};
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, fs};

/// The checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("the kit is in tests/kit")
}

/// Cargo, in the checkout.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    // Build scripts watch these, so leaving them set would rebuild what a plain `cargo build` made.
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("CARGO_PKG_")) {
        cargo.env_remove(name);
    }
    cargo.current_dir(root());
    cargo
}

static METADATA: LazyLock<Json> = LazyLock::new(|| {
    let json = succeed(cargo().args(["metadata", "--format-version=1", "--filter-platform=x86_64-unknown-linux-gnu"]));
    serde_json::from_str(&json).expect("cargo prints JSON")
});

fn path_in(value: &'static Json) -> &'static Path {
    Path::new(value.as_str().expect("cargo names a path"))
}

/// Where the kit keeps what it builds.
pub fn out_dir() -> PathBuf {
    let directory = path_in(&METADATA["target_directory"]).join("kit");
    fs::create_dir_all(&directory).expect("the target directory is writable");
    directory
}

/// Where cargo unpacked a dev-dependency.
pub fn crate_folder(name: &str) -> PathBuf {
    let mut packages = METADATA["packages"].as_array().expect("cargo lists packages").iter();
    let package = packages.find(|package| package["name"] == name).expect("it is a dev-dependency");
    path_in(&package["manifest_path"]).with_file_name("")
}

/// The folder with `sqlite3.c` and `sqlite3.h`, inside the libsqlite3-sys crate.
pub fn amalgamation() -> PathBuf {
    crate_folder("libsqlite3-sys").join("sqlite3")
}

/// `ALL_CHECKED` runs every test on libraries that have their debug assertions on.
pub(crate) fn profile() -> &'static str {
    if env::var_os("ALL_CHECKED").is_some() { "release-checked" } else { "release" }
}

static LIBRARIES: LazyLock<PathBuf> = LazyLock::new(|| {
    succeed(cargo().args(["build", "--profile", profile()]));
    path_in(&METADATA["target_directory"]).join(profile())
});

/// `libsqalloc.so`, as `cargo build --release` makes it, unless `ALL_CHECKED` is set.
pub fn shared_library() -> PathBuf {
    LIBRARIES.join("libsqalloc.so")
}

/// `libsqalloc.a`, as `cargo build --release` makes it, unless `ALL_CHECKED` is set.
pub fn static_library() -> PathBuf {
    LIBRARIES.join("libsqalloc.a")
}

/// `libsqalloc.so` with its debug assertions on.
pub fn checked_library() -> PathBuf {
    succeed(cargo().args(["build", "--profile=checked", "--package=sqalloc-shared"]));
    path_in(&METADATA["target_directory"]).join("checked/libsqalloc.so")
}

/// An empty folder outside the checkout, removed when dropped.
pub struct Scratch(pub PathBuf);

impl Default for Scratch {
    fn default() -> Self {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let path = env::temp_dir().join(format!("sqalloc-{}-{}", process::id(), MADE.fetch_add(1, Ordering::Relaxed)));
        let _ = fs::remove_dir_all(&path);
        fs::create_dir_all(&path).expect("the temporary directory is writable");
        Self(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
