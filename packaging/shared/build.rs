//! Link options for the shared library.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // std refers to the unwinder; linking it in spares every preloaded program the loading of libgcc_s.
    println!("cargo::rustc-link-lib=static:-bundle=gcc_eh");
    // Only `make` sets a soname: programs linked against target/release would look for a file that is not there.
    println!("cargo::rerun-if-env-changed=SONAME");
    if let Ok(soname) = env::var("SONAME") {
        println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,{soname}");
    }
}
