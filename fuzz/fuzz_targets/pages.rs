//! Sequences of calls to the page cache, checked against the tests' model.

#![no_main]

#[path = "../../tests/model/pages.rs"]
mod model;

libfuzzer_sys::fuzz_target!(|program: &[u8]| model::run(program));
