//! The program's modules, and the call stack.

#[cfg(os_layer = "windows")]
pub use super::platform::loader::is_own_function;
pub(crate) use super::platform::loader::weak;
pub use super::platform::loader::{
    Frame, Module, backtrace, fork_lock, has_sanitizer, is_readable, module_at, note_fork, pin, walk,
};
#[cfg(feature = "interpose")]
pub use super::platform::loader::{
    Import, Rebinder, Symbol, finished_modules, generation, global_symbol, next_symbol, note_load, with_held,
};
#[cfg(feature = "interpose")]
pub use super::platform::lookups::hear_lookups;

/// The first module, in load order, that is wanted.
pub fn find(mut is_wanted: impl FnMut(Module) -> bool) -> Option<Module> {
    walk(&mut is_wanted)
}

pub fn for_each(mut visit: impl FnMut(Module)) {
    find(|module| {
        visit(module);
        false
    });
}

/// The module that holds this library.
pub fn own_module() -> Option<Module> {
    module_at(own_module as *const () as usize)
}
