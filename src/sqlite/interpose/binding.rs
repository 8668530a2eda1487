//! Which SQLite a module would be bound to were we not in the way, and binding it to that one.

use super::others::{self, Globals};
use super::{INTERPOSER, wrappers};
use crate::os::loader::{self, Import, Module, Rebinder};
use crate::sqlite::symbols::{self, MARKER};
use core::ffi::CStr;
use core::sync::atomic::Ordering::Relaxed;

pub const PREFIX: &[u8] = b"sqlite3_";
const INITIALIZE: &CStr = c"sqlite3_initialize";

/// Which of a module's imports to bind.
#[derive(Clone, Copy, PartialEq)]
pub enum Imports {
    All,
    AllButInitialize,
    Initialize,
}

/// What the loader alone can tell.
#[derive(Clone, Copy)]
pub struct Scope {
    /// An address in the SQLite that all modules see, if there are several to choose from.
    global: Option<usize>,
    pub own: Module,
    copies: usize,
    pub others: Option<Globals>,
}

impl Scope {
    /// It may wait for the loader, so none of our locks may be held.
    pub fn now() -> Option<Self> {
        let mut copies = 0;
        loader::for_each(|module| copies += usize::from(symbols::is_in(module)));
        let global = if copies > 1 { global_sqlite() } else { None };
        Some(Self { global, own: loader::own_module()?, copies, others: Globals::now() })
    }

    pub fn global(self) -> Option<Module> {
        sqlite_at(self.global?)
    }

    /// The loader looks in the global scope first, unless told otherwise; what it has already bound shows which.
    pub fn provider(self, module: Module) -> Option<Module> {
        self.certain_provider(module).or_else(|| self.global())
    }

    /// `None` also where nothing shows yet whether it was loaded with RTLD_DEEPBIND, and that matters.
    fn certain_provider(self, module: Module) -> Option<Module> {
        let only_one = Some(module).filter(|&module| self.copies == 1 && symbols::is_in(module));
        only_one.or_else(|| self.bound_to(module)).or_else(|| {
            let needed = others::nearest(module, &symbols::is_in);
            match (self.global(), needed) {
                // One that came later and still binds to itself was loaded with RTLD_DEEPBIND.
                (Some(global), Some(needed)) if needed.index > global.index => self.bound_to(needed),
                (Some(global), Some(needed)) if needed.index < global.index => None,
                (global, needed) => global.or(needed),
            }
        })
    }

    /// The SQLite that the loader has bound any of its imports to, when it had the choice.
    fn bound_to(self, module: Module) -> Option<Module> {
        let (range, global, mut itself) = (module.range(), self.global(), None);
        let was_a_choice = |import: &Import| global.is_none_or(|global| global.symbol(import.name).is_some());
        let other = module.imports(PREFIX).filter(was_a_choice).find_map(|import| match import.target() {
            target if !range.contains(&target) => sqlite_at(target),
            target => {
                itself = itself.or_else(|| (module.symbol(import.name) == Some(target)).then_some(module));
                None
            }
        });
        other.or(itself.filter(|&module| symbols::is_in(module)))
    }

    fn is_bound_to_us(self, import: &Import) -> bool {
        self.own.symbol(import.name) == Some(import.target())
    }

    /// Whether any other module's calls come to our symbols. If we were loaded with RTLD_LOCAL, none do.
    pub fn is_interposing(self) -> bool {
        let calls_us = |module: Module| module.imports(PREFIX).any(|import| self.is_bound_to_us(&import));
        self.own.index == 0 || loader::find(|module| module.index != self.own.index && calls_us(module)).is_some()
    }

    /// Binds those of its imports that lead, or would lead, to our symbols or to a function that has a
    /// wrapper. While in doubt of its SQLite, it leaves lazy ones to the loader.
    ///
    /// # Safety
    /// The module is relocated, and the caller is inside `registry::exclusively`.
    pub unsafe fn bind(self, module: Module, which: Imports) {
        debug_assert!(crate::os::lock::any_is_held());
        let prefix = if which == Imports::Initialize { INITIALIZE.to_bytes() } else { PREFIX };
        let is_wanted =
            |import: &Import| is_function(import) && (which != Imports::AllButInitialize || import.name != INITIALIZE);
        let imports = || module.imports(prefix).filter(is_wanted);
        if imports().next().is_none() {
            return;
        }
        let certain = self.certain_provider(module);
        let provider = certain.or_else(|| self.global());
        let mut rebinder = Rebinder::new(module);
        for import in imports().filter(|import| is_of_interest(import.name)) {
            let target = import.target();
            let is_lazy = import.may_be_lazy && module.range().contains(&target);
            // A library that comes before us and defines the function keeps its place.
            let would_reach_us = is_lazy && !self.is_defined_before_us(import.name);
            let is_ours_to_bind = |is_certain: bool| would_reach_us && is_certain || self.is_bound_to_us(&import);
            let destination = self.others.and_then(|others| others.destination(Some(module), import.name));
            let in_sqlite = |provider| wrappers::function_of(provider, import.name);
            let function = match (destination, provider) {
                (Some(other), _) if is_ours_to_bind(other.is_certain) => Some(other.function),
                (None, Some(provider)) if is_ours_to_bind(certain.is_some()) => in_sqlite(provider),
                (_, Some(provider)) if !is_lazy && provider.range().contains(&target) => in_sqlite(provider),
                _ => None,
            };
            if let Some(function) = function.filter(|&function| function != target) {
                // SAFETY: the caller's promise, and the function has the import's name or wraps it.
                unsafe { rebinder.rebind(&import, function) };
            }
        }
    }

    fn is_defined_before_us(self, name: &CStr) -> bool {
        let has_it = |other: Module| other.symbol(name).is_some() && !symbols::is_in(other);
        loader::find(|other| other.index == self.own.index || has_it(other))
            .is_some_and(|first| first.index < self.own.index)
    }
}

/// Whether we define a function of that name, or have a wrapper for it.
fn is_of_interest(name: &CStr) -> bool {
    others::NAMES.contains(&name) || wrappers::NAMES.contains(&name)
}

fn is_function(import: &Import) -> bool {
    ![c"sqlite3_version", c"sqlite3_temp_directory", c"sqlite3_data_directory"].contains(&import.name)
}

/// Whether it calls any SQLite function through the loader.
pub fn has_imports(module: Module) -> bool {
    module.imports(PREFIX).any(|import| is_function(&import))
}

/// An address in the SQLite that all modules see, which then stays loaded. Until there is one, this may
/// wait for the loader.
pub fn global_sqlite() -> Option<usize> {
    let known = INTERPOSER.global_sqlite.load(Relaxed);
    if known != 0 {
        return Some(known);
    }
    let linked = symbols::linked_address().and_then(loader::module_at).and_then(|linked| linked.symbol(MARKER));
    let found = linked.or_else(|| loader::global_symbol(MARKER))?;
    INTERPOSER.global_sqlite.store(found, Relaxed);
    Some(found)
}

/// The one that the linker or the loader bound this library to.
pub fn linked_sqlite() -> Option<Module> {
    sqlite_at(symbols::linked_address()?)
}

pub fn sqlite_at(address: usize) -> Option<Module> {
    loader::module_at(address).filter(|&module| symbols::is_in(module))
}

pub fn serves_itself(module: Module) -> bool {
    [c"sqalloc_inner_config", c"sqalloc_host_attach"].iter().any(|name| module.symbol(name).is_some())
        || module.imports(b"sqalloc_host_attach").next().is_some()
}
