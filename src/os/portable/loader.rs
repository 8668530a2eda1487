//! A loader that knows of no module, and references that the linker has to resolve.

pub use crate::os::fallback::{fork_lock, note_fork};
use core::convert::Infallible;
use core::ffi::CStr;
use core::ops::Range;
use core::{fmt, iter};

/// There is no such value.
#[derive(Clone, Copy)]
pub struct Module {
    pub index: usize,
    never: Infallible,
}

impl Module {
    pub fn range(self) -> Range<usize> {
        match self.never {}
    }

    pub fn path(self) -> &'static [u8] {
        match self.never {}
    }

    pub fn search_names(self, _visit: impl FnMut(&[u8]) -> bool) -> bool {
        match self.never {}
    }

    pub fn search_imports(self, _prefix: &[u8], _visit: impl FnMut(&[u8]) -> bool) -> bool {
        match self.never {}
    }

    pub fn is_stripped(self) -> Option<bool> {
        match self.never {}
    }

    pub fn symbol(self, _name: &CStr) -> Option<usize> {
        match self.never {}
    }

    pub fn variables(self) -> iter::Empty<Range<usize>> {
        match self.never {}
    }

    pub fn search_constants(self, _visit: impl FnMut(&[u8]) -> bool) -> bool {
        match self.never {}
    }
}

/// Without assembly there are no weak references, so the program has to have the function.
macro_rules! weak {
    ($(exported)? $name:literal as $type:ty) => {{
        #[allow(clashing_extern_declarations, reason = "only its address is taken")]
        unsafe extern "C" {
            #[link_name = $name]
            fn function();
        }
        // SAFETY: the function has the type given.
        Some(unsafe { core::mem::transmute::<*const (), $type>(function as *const ()) })
    }};
}

pub(crate) use weak;

pub fn is_readable(_address: usize) -> bool {
    false
}

pub fn walk(_is_wanted: &mut dyn FnMut(Module) -> bool) -> Option<Module> {
    None
}

pub fn module_at(_address: usize) -> Option<Module> {
    None
}

pub fn pin(module: Module) {
    match module.never {}
}

pub fn has_sanitizer() -> bool {
    false
}

/// std's backtraces allocate and do not give addresses, so there are no frames.
pub fn backtrace(_frames: &mut [usize]) {}

/// Prints a return address.
pub struct Frame(pub usize);

impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:#x}", self.0)
    }
}
