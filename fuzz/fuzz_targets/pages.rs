//! Sequences of calls to the page cache, checked against the tests' model.

#![no_main]

#[path = "../../tests/model/pages.rs"]
mod model;

// Under a sanitizer the default backend is `System`.
libfuzzer_sys::fuzz_target!(init: sqalloc::set_backend(sqalloc::Backend::Heap).unwrap(), |program: &[u8]| {
    model::run(program)
});
