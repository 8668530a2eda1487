//! Finds the SQLite for a call that reached one of our symbols after all.
//!
//! That happens in a program that links `libsqalloc.a`, through a pointer from `dlsym`, and once for each
//! module whose loading we did not detect. Only in that last case does the return address decide.

use super::binding::{self, Scope};
use super::{loading, wrappers};
use crate::os::loader;
use crate::sqlite::symbols;
use crate::standalone;
use core::ffi::CStr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};

/// One of our symbols, and where it leads if that is to the SQLite that all modules see.
pub struct Export {
    name: &'static CStr,
    function: AtomicUsize,
    /// The count of bindings for which `function` holds.
    as_of: AtomicU32,
}

impl Export {
    pub const fn new(name: &'static CStr) -> Self {
        Self { name, function: AtomicUsize::new(0), as_of: AtomicU32::new(u32::MAX) }
    }

    /// The function to call; `None` for a caller that has no SQLite.
    #[inline]
    pub fn target(&self, caller: usize) -> Option<usize> {
        if self.as_of.load(Acquire) == loading::bindings() {
            Some(self.function.load(Relaxed))
        } else {
            self.look_up(caller)
        }
    }

    #[inline(never)]
    fn look_up(&self, caller: usize) -> Option<usize> {
        // A SQLite makes one of these two calls before any other.
        if !standalone::is_initialized() || [c"sqlite3_initialize", c"sqlite3_config"].contains(&self.name) {
            loading::catch_up();
        }
        let bindings = Some(loading::bindings()).filter(|&bindings| bindings > 0)?;
        let scope = Scope::now()?;
        let linked = binding::linked_sqlite();
        // Another thread may be unloading a module, but not the caller's or one that it needs.
        let caller = loader::module_at(caller).filter(|&module| binding::has_imports(module));
        if let Some(other) = scope.others.and_then(|others| others.destination(caller, self.name)) {
            if other.is_global {
                self.remember(other.function, bindings);
            }
            return Some(other.function);
        }
        let callers = || scope.provider(caller?);
        let (provider, is_global) = match linked.or_else(callers) {
            Some(found) => (found, linked.or(scope.global()).is_some_and(|global| global.index == found.index)),
            None if standalone::is_in_use() => return None,
            None => match binding::global_sqlite().and_then(binding::sqlite_at) {
                Some(global) => (global, true),
                None => (loader::find(symbols::is_in)?, false),
            },
        };
        let function = wrappers::function_of(provider, self.name)?;
        if is_global && (linked.is_some() || !standalone::is_in_use()) {
            self.remember(function, bindings);
        }
        Some(function)
    }

    fn remember(&self, function: usize, bindings: u32) {
        self.function.store(function, Relaxed);
        self.as_of.store(bindings, Release);
    }
}
