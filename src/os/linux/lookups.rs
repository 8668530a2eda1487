//! Hears of the program's calls to `dlsym`, one of which nearly always comes between loading a module and using it.
//!
//! `dlopen` itself can't be wrapped, since it searches by its caller's address. `dlsym` has a use for that too, so we
//! go on to it with a jump.

use super::elf::Module;
use super::errno::keeping_errno;
use super::link_map;
use super::loader::walk;
use super::rebind::Rebinder;
use core::ffi::c_void;
use core::mem;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The addresses of `dlsym` and of a `fn(u64)`.
static REAL: AtomicUsize = AtomicUsize::new(0);
static LISTENER: AtomicUsize = AtomicUsize::new(0);

#[unsafe(naked)]
unsafe extern "C" fn front() {
    core::arch::naked_asm!(crate::call_then_jump!(), first = sym before_lookup)
}

/// Returns where to go on.
extern "C" fn before_lookup(handle: *mut c_void) -> usize {
    // Stand-ins for `malloc` look up the next one from inside it.
    if handle != libc::RTLD_DEFAULT && handle != libc::RTLD_NEXT {
        // SAFETY: `hear_lookups` stored such a function before it made this one reachable.
        let listener = unsafe { mem::transmute::<usize, fn(u64)>(LISTENER.load(Acquire)) };
        // SAFETY: `dlsym` asks the same of its handle.
        keeping_errno(|| unsafe { link_map::fingerprint_of(handle) }.map(listener));
    }
    REAL.load(Relaxed)
}

/// Has `listener` called before each of that module's lookups in a handle, with the
/// [fingerprint](Module::fingerprint) of the module that was opened.
///
/// # Safety
/// The module is loaded and relocated, and no other thread is rebinding it.
pub unsafe fn hear_lookups(module: Module, listener: fn(u64)) {
    let mut imports = module.imports(b"dlsym").filter(|import| import.name == c"dlsym").peekable();
    // Our own import may lead through the program's, if that has no PIE.
    let definition = || walk(&mut |other| other.symbol(c"dlsym").is_some())?.symbol(c"dlsym");
    let Some(real) = imports.peek().and_then(|_| definition()) else { return };
    REAL.store(real, Relaxed);
    LISTENER.store(listener as usize, Release);
    let mut rebinder = Rebinder::new(module);
    for import in imports {
        let is_unbound = import.may_be_lazy && module.range().contains(&import.target());
        if import.target() == real || is_unbound && module.symbol(c"dlsym").is_none() {
            // SAFETY: the caller's promise, and the front ends in that very function.
            unsafe { rebinder.rebind(&import, front as *const () as usize) };
        }
    }
}
