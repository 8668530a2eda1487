//! Runs a case of the test's C program, `CASES`, with a page cache that the report proves to be in use.

use crate::CASES;
use kit::{Program, Route};

pub fn with_cache(cache: &str, route: Route, words: &[&str]) {
    let outcome = Program::build(CASES, route).run(words).env("SQALLOC_PAGE_CACHE", cache).ok();
    assert_eq!(outcome.report["page_cache"], cache, "{outcome:#?}");
}

pub fn on_ours(words: &[&str]) {
    with_cache("sqalloc", Route::PreloadedSymbolic, words);
}

pub fn on_either(words: &[&str]) {
    on_ours(words);
    with_cache("sqlite", Route::Replaced, words);
}
