//! The program's modules, and the call stack.

#[cfg(os_layer = "windows")]
pub use super::platform::loader::is_own_function;
pub(crate) use super::platform::loader::weak;
pub use super::platform::loader::{Frame, Module, backtrace, fork_lock, has_sanitizer, module_at, pin, walk};
#[cfg(feature = "interpose")]
pub use super::platform::loader::{Import, Rebinder, finished_modules, generation, global_symbol};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

static MAY_BE_LOCKED_FOR_EVER: AtomicBool = AtomicBool::new(false);

/// For the child of a fork. If another thread of the parent was walking the modules, glibc's lock stays taken.
pub fn note_fork() {
    #[cfg(os_layer = "linux")]
    MAY_BE_LOCKED_FOR_EVER
        .fetch_or(cfg!(target_env = "gnu") && !super::platform::thread::is_the_only_thread(), Relaxed);
}

/// Whether a walk is sure to end.
pub fn is_safe_to_walk() -> bool {
    !MAY_BE_LOCKED_FOR_EVER.load(Relaxed)
}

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
