//! Sequences of calls, checked against the tests' model.

#![no_main]

#[path = "../../tests/model/mod.rs"]
mod model;

libfuzzer_sys::fuzz_target!(|program: &[u8]| model::run(program));
