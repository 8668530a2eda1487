//! Builds the library that the `embedded` feature carries. Cargo cannot yet depend on a cdylib's file.

use std::env;
use std::path::PathBuf;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var_os("CARGO_FEATURE_EMBEDDED").is_none() {
        return;
    }
    for input in ["../src", "../packaging/shared", "../Cargo.toml", "../Cargo.lock"] {
        println!("cargo::rerun-if-changed={input}");
    }
    let variable = |name: &str| env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"));
    let (folder, target) = (PathBuf::from(variable("OUT_DIR")).join("library"), variable("TARGET"));
    let status = Command::new(variable("CARGO"))
        .args(["build", "--release", "--locked", "--package=sqalloc-shared", "--target", &target, "--target-dir"])
        .arg(&folder)
        // A build folder shared with the outer cargo would be locked.
        .env("CARGO_BUILD_BUILD_DIR", &folder)
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()
        .expect("cargo runs");
    assert!(status.success(), "libsqalloc.so did not build");
    println!("cargo::rustc-env=EMBEDDED_LIBRARY={}", folder.join(target).join("release/libsqalloc.so").display());
}
