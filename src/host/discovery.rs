//! Asks the loader which SQLite a module would have called, were we not in the way.

use super::shared::{self, Sqlite};
use crate::os::loader::{self, Module};
use core::ffi::CStr;

/// A function that every SQLite has and that we do not export.
const MARKER: &CStr = c"sqlite3_libversion";

/// The module with the SQLite that `module` is, or needs. It may have been loaded with `RTLD_LOCAL`.
fn provider_for(module: &Module) -> Option<Module> {
    loader::module_at(module.open()?.symbol(MARKER)?.addr().get())
}

/// `None` for a caller with no SQLite in sight, such as a loadable extension or generated code.
pub fn for_caller(caller: Option<&Module>) -> Option<&'static Sqlite> {
    let global = loader::global_symbol(MARKER).and_then(|found| loader::module_at(found.addr().get()));
    // The loader looks in the global scope first, but only a library that was there by then can have won.
    let provider = match (global, caller.and_then(provider_for)) {
        (Some(global), Some(own)) if global.index > own.index.max(caller?.index) => own,
        (Some(global), Some(own)) if global.index == 0 => own,
        (global, own) => global.or(own)?,
    };
    let is_linked = caller.is_some_and(|caller| caller.index != provider.index);
    shared::holding(provider.range.start).or_else(|| shared::register(&provider, is_linked || is_needed(&provider)))
}

fn is_needed(provider: &Module) -> bool {
    let needs = |module: Module| provider_for(&module).is_some_and(|found| found.range == provider.range);
    loader::modules().filter(|module| module.range != provider.range).any(needs)
}

/// The shared SQLite whose code is at `address`.
pub fn at(address: usize) -> Option<&'static Sqlite> {
    shared::holding(address).or_else(|| shared::register(&loader::module_at(address)?, true))
}

/// Any shared SQLite in the process.
pub fn any() -> Option<&'static Sqlite> {
    shared::all().next().or_else(|| at(loader::modules().find_map(|module| provider_for(&module))?.range.start))
}
