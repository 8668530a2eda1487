//! Builds the library for the `embedded` and `wheel` features. Cargo cannot yet depend on a cdylib's file.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var_os("CARGO_FEATURE_EMBEDDED").is_none() && env::var_os("CARGO_FEATURE_WHEEL").is_none() {
        return;
    }
    if env::var_os("CARGO_FEATURE_WHEEL").is_some() {
        // maturin tags a wheel by this program alone. The library has the unwinder linked in, which can need a
        // newer glibc than all the rest, so this program must have it too.
        println!("cargo::rustc-link-lib=static:-bundle=gcc_eh");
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
    let built = folder.join(target).join("release/libsqalloc.so");
    fs::copy(built, folder.with_file_name("libsqalloc.so")).expect("OUT_DIR is writable");
}
