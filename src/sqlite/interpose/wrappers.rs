//! The wrappers of one shared SQLite's functions, for what its mutexes can't show us: that the program chose another
//! allocator, lifted the operator's limits from that one, or wants so many bytes released. They are unsafe on the terms
//! that sqlite3.h gives.

use super::{binding, shortcuts};
use crate::account::ledger::{Domain, Limit};
use crate::alloc::methods::for_domain;
use crate::ffi::{SQLITE_CONFIG_MALLOC, SQLITE_OK};
use crate::os::loader::{Module, Rebinder};
use crate::sqlite::instance::{Attachment, Instance};
use crate::sqlite::phase::Phase;
use crate::sqlite::symbols::Functions;
use crate::sqlite::{attach, limits, registry, status};
use core::ffi::{CStr, c_int};
use core::sync::atomic::Ordering::Release;

pub const NAMES: [&CStr; 4] =
    [c"sqlite3_config", c"sqlite3_release_memory", c"sqlite3_soft_heap_limit64", c"sqlite3_hard_heap_limit64"];

/// In the order of [`NAMES`].
fn addresses<const DOMAIN: usize>() -> [*const (); NAMES.len()] {
    [config::<DOMAIN> as _, release_memory::<DOMAIN> as _, soft_limit::<DOMAIN> as _, hard_limit::<DOMAIN> as _]
}

/// The name and address of each of a copy's wrappers, and of its shortcuts if it has them.
fn all_of(instance: &Instance) -> impl Iterator<Item = (&'static CStr, usize)> {
    let wrappers = NAMES.into_iter().zip(for_domain!(addresses, instance.domain));
    let shortcuts = shortcuts::of(instance).into_iter().flat_map(|found| shortcuts::NAMES.into_iter().zip(found));
    wrappers.chain(shortcuts).map(|(name, function)| (name, function as usize))
}

/// The function of that name in the SQLite in `provider`, or its wrapper.
pub fn function_of(provider: Module, name: &CStr) -> Option<usize> {
    let original = provider.symbol(name)?;
    let instance = registry::exported_by(provider).filter(|instance| instance.route.has_wrappers.get());
    let wrapper = instance.and_then(|instance| all_of(instance).find(|&(wrapped, _)| wrapped == name));
    Some(wrapper.map_or(original, |(_, wrapper)| wrapper))
}

/// Puts a new copy's wrappers in its table for extensions, and where `dlsym` finds them.
///
/// # Safety
/// As for [`binding::Scope::bind`], and the copy is in the module.
pub unsafe fn put_in(module: Module, instance: &Instance) {
    debug_assert!(module.range().contains(&instance.sqlite.id()));
    const LIMITS: [&CStr; 2] = [c"sqlite3_soft_heap_limit64", c"sqlite3_hard_heap_limit64"];
    // With both, it calls all its own functions through imports, which are ours to bind.
    let limits = module.imports(binding::PREFIX).filter(|import| import.may_be_lazy && LIMITS.contains(&import.name));
    let is_complete =
        matches!(instance.sqlite.functions, Functions { malloc64: Some(_), realloc64: Some(_), free: Some(_), .. });
    instance.route.has_shortcuts.set(limits.count() == 2 && is_complete);
    let mut swaps = [(0, 0); NAMES.len() + shortcuts::NAMES.len()];
    for (swap, (name, wrapper)) in swaps.iter_mut().zip(all_of(instance)) {
        *swap = module.symbol(name).map_or((0, 0), |original| (original, wrapper));
    }
    swaps.sort_unstable();
    let wrapper_for = |address: usize| {
        Some(swaps[swaps.binary_search_by_key(&address, |swap| swap.0).ok()?].1).filter(|_| address != 0)
    };
    let mut rebinder = Rebinder::new(module);
    instance.route.has_wrappers.set(true);
    // SAFETY: the caller's promise, and each wrapper has the type of its original.
    unsafe { rebinder.rebind_tables(wrapper_for) };
    for (name, wrapper) in all_of(instance) {
        // SAFETY: as above.
        unsafe { rebinder.redefine(name, wrapper) };
    }
}

/// For a wrapper or a shortcut.
#[inline(always)]
pub(super) fn instance<const DOMAIN: usize>() -> &'static Instance {
    // SAFETY: `all_of` hands those functions out only for a registered copy.
    unsafe { registry::at(Domain::new(DOMAIN)) }
}

/// On Linux a variadic call passes integers and pointers as any other does. No option takes more than three.
unsafe extern "C" fn config<const DOMAIN: usize>(option: c_int, a: usize, b: usize, c: usize) -> c_int {
    #[inline(never)]
    unsafe fn config(instance: &Instance, option: c_int, [a, b, c]: [usize; 3]) -> c_int {
        let follows = instance.intercepts_config() && instance.attachment.get() != Attachment::TooLate;
        if follows {
            attach::before_config(instance);
        }
        // SAFETY: the caller's arguments, in the registers that they came in.
        let result = unsafe { (instance.sqlite.host.config)(option, a, b, c) };
        if option == SQLITE_CONFIG_MALLOC && result == SQLITE_OK && instance.is_running() {
            // The program wraps our methods at the very end of initialization.
            instance.set_phase(Phase::Running { is_direct: false });
            instance.largest_direct.store(0, Release);
        }
        if follows {
            attach::after_config(instance, (result == SQLITE_OK).then_some((option, a as c_int)));
        }
        result
    }
    // SAFETY: the same terms.
    unsafe { config(instance::<DOMAIN>(), option, [a, b, c]) }
}

extern "C" fn release_memory<const DOMAIN: usize>(bytes: c_int) -> c_int {
    let instance = instance::<DOMAIN>();
    status::release_memory(instance, bytes).unwrap_or_else(|| instance.sqlite.release_memory(bytes))
}

extern "C" fn soft_limit<const DOMAIN: usize>(limit: i64) -> i64 {
    limits::set(instance::<DOMAIN>(), Limit::Soft, limit)
}

extern "C" fn hard_limit<const DOMAIN: usize>(limit: i64) -> i64 {
    limits::set(instance::<DOMAIN>(), Limit::Hard, limit)
}
