//! Link options for the shared library.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // std refers to the unwinder; linking it in spares every preloaded program the loading of libgcc_s.
    println!("cargo::rustc-link-lib=static:-bundle=gcc_eh");
    // SQLite and exiting threads hold pointers into the library.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    // The C start-up code has nothing to do here, and would be resident in every program.
    println!("cargo::rustc-cdylib-link-arg=-nostartfiles");
    // gold and mold cannot read the script, and the library works without it.
    let flags = env::var("CARGO_ENCODED_RUSTFLAGS").unwrap_or_default();
    if !flags.contains("fuse-ld") && !flags.contains("ld-path") && env::var_os("RUSTC_LINKER").is_none() {
        println!("cargo::rerun-if-changed=always.ld");
        println!("cargo::rustc-cdylib-link-arg=-T{}/always.ld", env!("CARGO_MANIFEST_DIR"));
    }
    // Only `make` sets a soname: programs linked against target/release would look for a file that is not there.
    println!("cargo::rerun-if-env-changed=SONAME");
    if let Ok(soname) = env::var("SONAME") {
        println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,{soname}");
    }
}
