//! Intercepts the program's calls to `dlsym`, one of which nearly always comes between loading a module and using it.
//!
//! `dlopen` itself can't be wrapped, since it searches by its caller's address. `dlsym` has a use for that too, so we
//! go on to it with a jump.

use super::elf::Module;
use super::link_map;
use super::loader::walk;
use super::rebind::Rebinder;
use super::sys::keeping_errno;
use core::ffi::c_void;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

/// The address of `dlsym`.
static REAL: AtomicUsize = AtomicUsize::new(0);

pub trait DlsymHook: Sized {
    /// Gets the [fingerprint](Module::fingerprint) of the module that was opened.
    fn before_lookup(fingerprint: u64);

    /// Has that called before each of this module's lookups in a handle.
    ///
    /// # Safety
    /// The module is loaded and relocated, and no other thread is rebinding it.
    unsafe fn intercept_in(module: Module) {
        let mut imports = module.imports(b"dlsym").filter(|import| import.name == c"dlsym").peekable();
        // Our own import may lead through the program's, if that has no PIE.
        let definition = || walk(&mut |other| other.symbol(c"dlsym").is_some())?.symbol(c"dlsym");
        let Some(real) = imports.peek().and_then(|_| definition()) else { return };
        REAL.store(real, Release);
        let mut rebinder = Rebinder::new(module);
        for import in imports {
            let is_unbound = import.may_be_lazy && module.range().contains(&import.target());
            if import.target() == real || is_unbound && module.symbol(c"dlsym").is_none() {
                // SAFETY: the caller's promise, and the wrapper ends in that very function.
                unsafe { rebinder.rebind(&import, wrapper::<Self> as *const () as usize) };
            }
        }
    }
}

#[unsafe(naked)]
unsafe extern "C" fn wrapper<Hook: DlsymHook>() {
    core::arch::naked_asm!(crate::call_then_jump!(), first = sym run_hook::<Hook>)
}

/// Returns where to go on.
extern "C" fn run_hook<Hook: DlsymHook>(handle: *mut c_void) -> usize {
    // Wrappers of `malloc` look up the next one from inside it.
    if handle != libc::RTLD_DEFAULT && handle != libc::RTLD_NEXT {
        // SAFETY: `dlsym` asks the same of its handle.
        keeping_errno(|| unsafe { link_map::fingerprint_of(handle) }.map(Hook::before_lookup));
    }
    REAL.load(Acquire)
}
