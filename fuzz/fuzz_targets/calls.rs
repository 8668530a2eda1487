//! Sequences of calls, checked against the tests' model.

#![no_main]

#[path = "../../tests/model/mod.rs"]
mod model;

// Under a sanitizer the default backend is `System`.
libfuzzer_sys::fuzz_target!(init: sqalloc::set_backend(sqalloc::Backend::Heap).unwrap(), |program: &[u8]| {
    model::run(program)
});
