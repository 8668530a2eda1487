//! Modules that define some of our `sqlite3_` names, but are no SQLite that we would recognise: one that exports
//! only part of its interface, or a profiler that wraps a function.
//!
//! Each name is followed by itself here, as the loader would follow it without us.

use crate::os::loader::{self, Module};
use crate::sqlite::symbols;
use core::ffi::CStr;

/// The names that the C libraries define.
pub const NAMES: [&CStr; 16] = [
    c"sqlite3_config",
    c"sqlite3_free",
    c"sqlite3_hard_heap_limit64",
    c"sqlite3_initialize",
    c"sqlite3_malloc",
    c"sqlite3_malloc64",
    c"sqlite3_memory_highwater",
    c"sqlite3_memory_used",
    c"sqlite3_msize",
    c"sqlite3_realloc",
    c"sqlite3_realloc64",
    c"sqlite3_shutdown",
    c"sqlite3_soft_heap_limit",
    c"sqlite3_soft_heap_limit64",
    c"sqlite3_status",
    c"sqlite3_status64",
];
/// How far down a module's dependencies to look for a definition.
const MAX_DEPTH: u32 = 3;

/// Whether it defines any of those names, and is no sqalloc.
pub fn shares_our_names(module: Module) -> bool {
    NAMES.iter().any(|name| module.symbol(name).is_some()) && !is_sqalloc(module)
}

fn is_sqalloc(module: Module) -> bool {
    let is_own = module.range().contains(&(is_sqalloc as *const () as usize));
    (is_own || module.symbol(c"sqalloc_version").is_some()) && !symbols::is_in(module)
}

pub fn is_one(module: Module) -> bool {
    !symbols::is_in(module) && shares_our_names(module)
}

/// The module itself if it is wanted, or else the nearest that it needs.
pub fn nearest(module: Module, is_wanted: &dyn Fn(Module) -> bool) -> Option<Module> {
    fn at_depth(module: Module, depth: u32, is_wanted: &dyn Fn(Module) -> bool) -> Option<Module> {
        let Some(depth) = depth.checked_sub(1) else { return is_wanted(module).then_some(module) };
        module.needs().find_map(|name| at_depth(loader::find(|other| other.answers_to(name))?, depth, is_wanted))
    }
    (0..=MAX_DEPTH).find_map(|depth| at_depth(module, depth, is_wanted))
}

/// For each name, the definition after ours among those that all modules see.
#[derive(Clone, Copy)]
pub struct Globals([Option<usize>; NAMES.len()]);

/// Where a call by one name would have gone.
pub struct Definition {
    pub function: usize,
    /// Whether it is the same for every caller.
    pub is_global: bool,
    /// Whether it is the same for a caller that was loaded with RTLD_DEEPBIND.
    pub is_certain: bool,
}

impl Globals {
    /// `None` while no such module is loaded. It may wait for the loader, so none of our locks may be held.
    pub fn now() -> Option<Self> {
        loader::find(is_one)?;
        Some(Self(NAMES.map(loader::next_symbol)))
    }

    /// `None` unless such a module has a say in it.
    pub fn destination(&self, caller: Option<Module>, name: &CStr) -> Option<Definition> {
        let global = self.0[NAMES.iter().position(|&ours| ours == name)?];
        let defines_it = |module: Module| module.symbol(name).is_some() && !is_sqalloc(module);
        let holder = caller.and_then(|caller| nearest(caller, &defines_it));
        if !holder.is_some_and(is_one) && !global.and_then(loader::module_at).is_some_and(is_one) {
            return None;
        }
        let local = holder.and_then(|holder| holder.symbol(name));
        let function = global.or(local)?;
        Some(Definition { function, is_global: global.is_some(), is_certain: local.is_none_or(|own| own == function) })
    }
}
