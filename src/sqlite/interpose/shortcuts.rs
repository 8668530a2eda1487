//! A short way for the busiest functions of a shared SQLite, which saves 0.3 to 1.5% of the
//! instructions of a workload. They are unsafe on the terms that sqlite3.h gives.
//!
//! While that copy has our methods unwrapped and does not count, its `sqlite3_malloc` only checks that it
//! is initialized and that the size is within its build's limit. So a size that it has once allowed can
//! come straight to the allocator.

use crate::alloc;
use crate::heap::block::Block;
use crate::os::loader::Module;
use crate::sqlite::instance::{Allocation, Phase, Served, domain_at};
use crate::sqlite::registry::{self, for_index};
use crate::sqlite::symbols::function_at;
use core::ffi::{CStr, c_int, c_void};
use core::sync::atomic::Ordering::{Acquire, Release};

pub const NAMES: [&CStr; 5] =
    [c"sqlite3_malloc", c"sqlite3_malloc64", c"sqlite3_realloc", c"sqlite3_realloc64", c"sqlite3_free"];

/// For a new copy that calls its own functions through imports, so that we hear if it is wrapped.
pub fn prepare(served: &Served, module: Module) {
    let originals = || {
        let (malloc, realloc, free) = (module.symbol(NAMES[1])?, module.symbol(NAMES[3])?, module.symbol(NAMES[4])?);
        // SAFETY: the fields have the types that sqlite3.h gives these names.
        Some(unsafe {
            Allocation { malloc: function_at(malloc), realloc: function_at(realloc), free: function_at(free) }
        })
    };
    served.setup.allocation.set(originals());
}

/// In the order of [`NAMES`].
pub fn of(served: &Served) -> Option<[usize; NAMES.len()]> {
    fn addresses<const INDEX: usize>() -> [usize; NAMES.len()] {
        let functions = [
            malloc::<INDEX> as *const (),
            malloc64::<INDEX> as _,
            realloc::<INDEX> as _,
            realloc64::<INDEX> as _,
            free::<INDEX> as _,
        ];
        functions.map(|function| function as usize)
    }
    served.setup.allocation.get().map(|_| for_index!(addresses, served.index))
}

#[inline(always)]
fn served<const INDEX: usize>() -> &'static Served {
    // SAFETY: `of` hands these functions out only for a registered copy.
    unsafe { registry::at(INDEX) }
}

#[inline(always)]
fn is_allowed(served: &Served, size: u64) -> bool {
    size.wrapping_sub(1) < served.largest_direct.load(Acquire) as u64
}

/// Makes the call to SQLite's own function, and learns from its success.
#[inline(never)]
unsafe extern "C" fn the_long_way(block: *mut c_void, size: u64, served: &Served) -> *mut c_void {
    let Some(Allocation { malloc, realloc, .. }) = served.setup.allocation.get() else { return core::ptr::null_mut() };
    // SAFETY: the caller's call, passed on.
    let result = unsafe { if block.is_null() { malloc(size) } else { realloc(block, size) } };
    if !result.is_null() && served.phase.get() == Phase::Running && served.setup.is_plain.get() {
        served.largest_direct.fetch_max(size as usize, Release);
    }
    result
}

extern "C" fn malloc<const INDEX: usize>(size: c_int) -> *mut c_void {
    malloc64::<INDEX>(size.max(0) as u64)
}

#[inline(always)]
extern "C" fn malloc64<const INDEX: usize>(size: u64) -> *mut c_void {
    if is_allowed(served::<INDEX>(), size) {
        Block::raw(alloc::allocate(size as usize, domain_at(INDEX)))
    } else {
        // SAFETY: there is no block.
        unsafe { the_long_way(core::ptr::null_mut(), size, served::<INDEX>()) }
    }
}

unsafe extern "C" fn realloc<const INDEX: usize>(block: *mut c_void, size: c_int) -> *mut c_void {
    // SAFETY: the same terms.
    unsafe { realloc64::<INDEX>(block, size.max(0) as u64) }
}

unsafe extern "C" fn realloc64<const INDEX: usize>(block: *mut c_void, size: u64) -> *mut c_void {
    if !is_allowed(served::<INDEX>(), size) {
        // SAFETY: the same terms.
        return unsafe { the_long_way(block, size, served::<INDEX>()) };
    }
    // SAFETY: with a size allowed, its blocks are ours.
    match unsafe { Block::from_raw(block) } {
        // SAFETY: the same terms.
        Some(block) => Block::raw(unsafe { alloc::resize(block, size as usize, domain_at(INDEX), |size| size) }),
        None => malloc64::<INDEX>(size),
    }
}

unsafe extern "C" fn free<const INDEX: usize>(block: *mut c_void) {
    // SAFETY: the pointer is only looked through if it is one of our blocks.
    let Some(ours) = (unsafe { Block::from_raw(block) }) else { return };
    if served::<INDEX>().largest_direct.load(Acquire) > 0 {
        // SAFETY: the same terms; with any size allowed, its blocks are ours.
        unsafe { alloc::free(ours, domain_at(INDEX)) };
    } else if let Some(original) = served::<INDEX>().setup.allocation.get() {
        // SAFETY: the caller's call, passed on.
        unsafe { (original.free)(block) };
    }
}
