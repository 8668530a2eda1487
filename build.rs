//! Rejects unsupported targets and, on request, checks the committed C header.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let target = env::var("TARGET").unwrap_or_default();
    if !(target.starts_with("x86_64-") && target.ends_with("-linux-gnu")) {
        println!("cargo::error=sqalloc supports x86-64 Linux with glibc, not {target}");
    }
    #[cfg(feature = "check-header")]
    check_header();
}

/// Generates the header into `OUT_DIR`, never into the source tree.
#[cfg(feature = "check-header")]
fn check_header() {
    use std::{fs, path::PathBuf};

    const COMMITTED: &str = "include/sqalloc.h";
    const SOURCES: [&str; 4] = ["src/ffi.rs", "src/api/stats.rs", "src/exports/sqalloc.rs", "src/exports/embedded.rs"];

    let config = cbindgen::Config::from_file("cbindgen.toml").expect("cbindgen.toml is valid");
    let builder = SOURCES.iter().fold(cbindgen::Builder::new().with_config(config), |b, file| b.with_src(file));
    let fresh = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join("sqalloc.h");
    builder.generate().expect("cbindgen reads the sources").write_to_file(&fresh);
    if fs::read(&fresh).ok() != fs::read(COMMITTED).ok() {
        println!("cargo::error={COMMITTED} is stale; run: cp {} {COMMITTED}", fresh.display());
    }
    for file in SOURCES.iter().chain(&["cbindgen.toml", COMMITTED]) {
        println!("cargo::rerun-if-changed={file}");
    }
}
