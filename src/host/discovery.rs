//! Finds the SQLite that a module would have called, were we not in the way.

use super::copies;
use super::linked;
use super::shared::Sqlite;
use crate::config::slot;
use crate::os::loader::{self, Module};
use core::ffi::CStr;

/// A function that every SQLite has, that we do not export, and whose address programs do not take.
const MARKER: &CStr = c"sqlite3_release_memory";

/// Whether other modules' calls come to our symbols. If we were loaded with `RTLD_LOCAL`, they do not.
fn stands_in_front() -> bool {
    linked::address().is_some()
        || loader::own_module().is_some_and(|own| own.index == 0)
        || loader::global_symbol(c"sqalloc_version").is_some()
}

/// The addresses of the marker in the first two shared libraries that hold a SQLite.
pub fn loaded() -> [Option<usize>; 2] {
    let mut found = [None; 2];
    loader::any_symbols(|index, _, symbols| {
        found[usize::from(found[0].is_some())] = symbols.defined(MARKER).filter(|_| index > 0);
        found[1].is_some()
    });
    found
}

/// `None` for a caller with no SQLite in sight. With several copies in the process, that includes
/// loadable extensions and generated code.
pub fn for_caller(caller: Option<&Module>) -> Option<&'static Sqlite> {
    match loaded() {
        [None, _] => None,
        [Some(only), None] if slot::custom().is_none() && stands_in_front() => at(only),
        _ => at(ask_the_loader(caller)?),
    }
}

fn ask_the_loader(caller: Option<&Module>) -> Option<usize> {
    let provider = |address: usize| Some((address, loader::module_at(address)?.index));
    let global = loader::global_symbol(MARKER).and_then(provider);
    let own = caller.and_then(|caller| provider(caller.open()?.symbol(MARKER)?));
    // The loader looks in the global scope first, but only a library that was there by then can have won.
    match (global, own) {
        (Some((_, global)), Some((own, index))) if global == 0 || global > index.max(caller?.index) => Some(own),
        _ => global.or(own).map(|(address, _)| address),
    }
}

/// The shared SQLite whose code is at `address`.
pub fn at(address: usize) -> Option<&'static Sqlite> {
    copies::holding(address).or_else(|| {
        let module = loader::module_at(address).filter(|module| module.index > 0)?;
        // The loader already keeps a library that we are bound to.
        if !linked::address().is_some_and(|bound| module.range.contains(&bound)) {
            module.open()?.pin();
        }
        Some(copies::register(module.range, has_linked_callers()))
    })
}

/// Whether any module, other than a SQLite or this library, names one of SQLite's symbols.
fn has_linked_callers() -> bool {
    loader::any_symbols(|index, range, symbols| {
        let is_library = index > 0 && (symbols.defined(MARKER).is_some() || range.contains(&loader::own_address()));
        !is_library && symbols.mentions(b"sqlite3_")
    })
}

/// Any shared SQLite whose callers may come to us.
pub fn any() -> Option<&'static Sqlite> {
    copies::all().next().or_else(|| at(loaded()[0].filter(|_| stands_in_front())?))
}
