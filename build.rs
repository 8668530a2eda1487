//! Picks the platform layer in `src/os`, turns on the heap's poisoning for the fuzzer and, on request, checks the
//! committed C header.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let cfg = |name: &str| env::var(format!("CARGO_CFG_{name}")).unwrap_or_default();
    let (os, arch, library) = (cfg("TARGET_OS"), cfg("TARGET_ARCH"), cfg("TARGET_ENV"));
    // The manifests under `packaging/` spell out the same condition for Linux.
    let layer = match (&*os, &*arch, &*library) {
        _ if env::var_os("CARGO_CFG_SQALLOC_PORTABLE").is_some() || cfg("TARGET_POINTER_WIDTH") != "64" => "portable",
        ("linux", "x86_64" | "aarch64", "gnu" | "musl") => "linux",
        ("windows", "x86_64", _) => "windows",
        _ => "portable",
    };
    println!("cargo::rustc-check-cfg=cfg(os_layer, values(\"linux\", \"windows\", \"portable\"))");
    println!("cargo::rustc-cfg=os_layer=\"{layer}\"");

    println!("cargo::rustc-check-cfg=cfg(tls_in_assembly)");
    if library == "gnu" && (layer == "windows" || (layer == "linux" && cfg!(feature = "initial-exec-tls"))) {
        println!("cargo::rustc-cfg=tls_in_assembly");
    }

    println!("cargo::rustc-check-cfg=cfg(asan)");
    if cfg!(feature = "asan-poisoning") && cfg("SANITIZE").split(',').any(|sanitizer| sanitizer == "address") {
        println!("cargo::rustc-cfg=asan");
    }
    #[cfg(feature = "check-header")]
    check_header();
}

/// Generates the header into `OUT_DIR`, never into the source tree.
#[cfg(feature = "check-header")]
fn check_header() {
    use std::fs;
    use std::path::PathBuf;

    const COMMITTED: &str = "include/sqalloc.h";
    const SOURCES: [&str; 9] = [
        "src/account/owners/census.rs",
        "src/account/owners/listing.rs",
        "src/account/owners/statements.rs",
        "src/account/owners/refusal.rs",
        "src/exports/owners.rs",
        "src/ffi.rs",
        "src/api/stats.rs",
        "src/exports/sqalloc.rs",
        "src/exports/embedded.rs",
    ];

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
