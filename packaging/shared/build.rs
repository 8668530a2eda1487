//! Link options for the shared library.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let cfg = |name: &str| env::var(format!("CARGO_CFG_{name}")).unwrap_or_default();
    if cfg("TARGET_VENDOR") == "apple" {
        // SQLite's functions are the program's to supply.
        println!("cargo::rustc-cdylib-link-arg=-Wl,-undefined,dynamic_lookup");
    } else if cfg("TARGET_FAMILY") == "unix" {
        // SQLite and exiting threads hold pointers into the library.
        println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
        // Only `make` sets a soname: programs linked against target/release would look for a file that is not there.
        println!("cargo::rerun-if-env-changed=SONAME");
        if let Ok(soname) = env::var("SONAME") {
            println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,{soname}");
        }
    }
    let is_portable = env::var_os("CARGO_CFG_SQALLOC_PORTABLE").is_some();
    if cfg("TARGET_OS") == "linux" && matches!(&*cfg("TARGET_ARCH"), "x86_64" | "aarch64") && !is_portable {
        prepare_for_preloading();
    }
}

fn prepare_for_preloading() {
    // std refers to the unwinder; linking it in spares every preloaded program the loading of libgcc_s.
    println!("cargo::rustc-link-lib=static:-bundle=gcc_eh");
    // The C start-up code has nothing to do here, and would be resident in every program.
    println!("cargo::rustc-cdylib-link-arg=-nostartfiles");
    // gold and mold cannot read the script, and the library works without it.
    let flags = env::var("CARGO_ENCODED_RUSTFLAGS").unwrap_or_default();
    if !flags.contains("fuse-ld") && !flags.contains("ld-path") && env::var_os("RUSTC_LINKER").is_none() {
        println!("cargo::rerun-if-changed=always.ld");
        println!("cargo::rustc-cdylib-link-arg=-T{}/always.ld", env!("CARGO_MANIFEST_DIR"));
    }
}
