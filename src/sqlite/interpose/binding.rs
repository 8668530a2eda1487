//! Which SQLite a module would be bound to were we not in the way, and binding it to that one.

use super::others::{self, Globals};
use super::{fronts, shortcuts};
use crate::os::loader::{self, Import, Module, Rebinder};
use crate::sqlite::instance::Served;
use crate::sqlite::registry;
use crate::sqlite::symbols::{self, MARKER};
use core::ffi::CStr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

const PREFIX: &[u8] = b"sqlite3_";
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
    own: Module,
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
    pub fn stands_in_front(self) -> bool {
        let calls_us = |module: Module| module.imports(PREFIX).any(|import| self.is_bound_to_us(&import));
        self.own.index == 0 || loader::find(|module| module.index != self.own.index && calls_us(module)).is_some()
    }

    /// Binds those of its imports that lead, or would lead, to our symbols or to a function that has a
    /// front. While in doubt of its SQLite, it leaves lazy ones to the loader.
    ///
    /// # Safety
    /// The module is relocated, and the caller is inside [`registry::exclusively`].
    pub unsafe fn bind(self, module: Module, which: Imports) {
        let prefix = if which == Imports::Initialize { INITIALIZE.to_bytes() } else { PREFIX };
        let is_wanted =
            |import: &Import| is_function(import) && (which != Imports::AllButInitialize || import.name != INITIALIZE);
        let imports = || module.imports(prefix).filter(is_wanted);
        let Some(certain) = imports().next().map(|_| self.certain_provider(module)) else { return };
        let provider = certain.or_else(|| self.global());
        let mut rebinder = Rebinder::new(module);
        for import in imports().filter(|import| is_of_interest(import.name)) {
            let target = import.target();
            let is_lazy = import.may_be_lazy && module.range().contains(&target);
            // A library that comes before us and defines the function keeps its place.
            let would_reach_us = is_lazy && !self.is_defined_before_us(import.name);
            let is_ours_to_bind = |is_certain: bool| would_reach_us && is_certain || self.is_bound_to_us(&import);
            let function =
                match (self.others.and_then(|others| others.destination(Some(module), import.name)), provider) {
                    (Some(other), _) if is_ours_to_bind(other.is_certain) => Some(other.function),
                    (None, Some(provider)) if is_ours_to_bind(certain.is_some()) => function_of(provider, import.name),
                    (_, Some(provider)) if !is_lazy && provider.range().contains(&target) => {
                        function_of(provider, import.name)
                    }
                    _ => None,
                };
            if let Some(function) = function.filter(|&function| function != target) {
                // SAFETY: the caller's promise, and the function has the import's name or stands in front of it.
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

/// Whether we define a function of that name, or have a front for it.
fn is_of_interest(name: &CStr) -> bool {
    others::NAMES.contains(&name) || fronts::NAMES.contains(&name)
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
    static FOUND: AtomicUsize = AtomicUsize::new(0);
    let known = FOUND.load(Relaxed);
    if known != 0 {
        return Some(known);
    }
    let linked = symbols::linked_module().and_then(|linked| linked.symbol(MARKER));
    let found = linked.or_else(|| loader::global_symbol(MARKER))?;
    FOUND.store(found, Relaxed);
    Some(found)
}

pub fn sqlite_at(address: usize) -> Option<Module> {
    loader::module_at(address).filter(|&module| symbols::is_in(module))
}

/// The served copy in that module, if it has fronts.
fn served_in(module: Module) -> Option<&'static Served> {
    registry::find(module.symbol(MARKER)?).filter(|served| served.setup.has_fronts.get())
}

pub fn serves_itself(module: Module) -> bool {
    [c"sqalloc_inner_config", c"sqalloc_host_attach"].iter().any(|name| module.symbol(name).is_some())
        || module.imports(b"sqalloc_host_attach").next().is_some()
}

/// The function of that name in the SQLite in `provider`, or the front that stands for it.
pub fn function_of(provider: Module, name: &CStr) -> Option<usize> {
    let front = served_in(provider).and_then(|served| stand_ins(served).find(|&(fronted, _)| fronted == name));
    provider.symbol(name).map(|own| front.map_or(own, |(_, front)| front))
}

fn stand_ins(served: &Served) -> impl Iterator<Item = (&'static CStr, usize)> + Clone {
    let shortcuts = shortcuts::of(served).into_iter().flat_map(|functions| shortcuts::NAMES.into_iter().zip(functions));
    fronts::NAMES.into_iter().zip(fronts::of(served)).chain(shortcuts)
}

/// Puts a new copy's fronts in its table for extensions, and where `dlsym` finds them.
///
/// # Safety
/// As for [`Scope::bind`], and `served` is in the module.
pub unsafe fn put_fronts_in(module: Module, served: &Served) {
    const LIMITS: [&CStr; 2] = [c"sqlite3_soft_heap_limit64", c"sqlite3_hard_heap_limit64"];
    // Then it calls all its own functions through imports, which are ours to bind.
    let hears_itself =
        module.imports(PREFIX).filter(|import| import.may_be_lazy && LIMITS.contains(&import.name)).count() == 2;
    if hears_itself {
        shortcuts::prepare(served, module);
    }
    let mut swaps = [(0, 0); fronts::NAMES.len() + shortcuts::NAMES.len()];
    for (swap, (name, front)) in swaps.iter_mut().zip(stand_ins(served)) {
        *swap = module.symbol(name).map_or((0, 0), |original| (original, front));
    }
    swaps.sort_unstable();
    let front_for = |address: usize| {
        Some(swaps[swaps.binary_search_by_key(&address, |swap| swap.0).ok()?].1).filter(|_| address != 0)
    };
    let mut rebinder = Rebinder::new(module);
    served.setup.has_fronts.set(true);
    // SAFETY: the caller's promise, and each front stands in for its original.
    unsafe { rebinder.rebind_tables(front_for) };
    for (name, front) in stand_ins(served) {
        // SAFETY: as above.
        unsafe { rebinder.redefine(name, front) };
    }
}
