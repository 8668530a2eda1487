//! The program's modules, and the call stack.

pub use super::platform::loader::*;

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
