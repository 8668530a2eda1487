//! A short way for the busiest functions of a shared SQLite, which saves 0.3 to 1.5% of the
//! instructions of a workload. They are unsafe on the terms that sqlite3.h gives.
//!
//! While that copy has our methods unwrapped and does not count, its `sqlite3_malloc` only checks that it
//! is initialized and that the size is within its build's limit. So a size that it has once allowed can
//! come straight to the allocator.

use super::wrappers::instance;
use crate::account::ledger::Domain;
use crate::alloc::{self, methods::for_domain};
use crate::heap::block::Block;

use crate::sqlite::instance::Instance;
use crate::sqlite::phase::Phase;
use crate::sqlite::symbols::Functions;
use core::ffi::{CStr, c_int, c_void};
use core::sync::atomic::Ordering::{Acquire, Release};

pub const NAMES: [&CStr; 5] =
    [c"sqlite3_malloc", c"sqlite3_malloc64", c"sqlite3_realloc", c"sqlite3_realloc64", c"sqlite3_free"];

/// In the order of [`NAMES`]. Only a copy that calls its own functions through imports has them, because in another we
/// would not detect a wrapper of our methods.
pub fn of(instance: &Instance) -> Option<[*const (); NAMES.len()]> {
    fn addresses<const DOMAIN: usize>() -> [*const (); NAMES.len()] {
        [
            malloc::<DOMAIN> as _,
            malloc64::<DOMAIN> as _,
            realloc::<DOMAIN> as _,
            realloc64::<DOMAIN> as _,
            free::<DOMAIN> as _,
        ]
    }
    instance.route.has_shortcuts.get().then(|| for_domain!(addresses, instance.domain))
}

#[inline(always)]
fn is_allowed(instance: &Instance, size: u64) -> bool {
    size.wrapping_sub(1) < instance.largest_direct.load(Acquire) as u64
}

/// Makes the call to SQLite's own function, and learns from its success.
#[inline(never)]
unsafe extern "C" fn through_sqlite(block: *mut c_void, size: u64, instance: &Instance) -> *mut c_void {
    let Functions { malloc64: Some(malloc), realloc64: Some(realloc), .. } = instance.sqlite.functions else {
        return core::ptr::null_mut();
    };
    // SAFETY: the caller's call, passed on.
    let result = unsafe { if block.is_null() { malloc(size) } else { realloc(block, size) } };
    if !result.is_null() && instance.phase() == (Phase::Running { is_direct: true }) {
        instance.largest_direct.fetch_max(size as usize, Release);
    }
    result
}

extern "C" fn malloc<const DOMAIN: usize>(size: c_int) -> *mut c_void {
    malloc64::<DOMAIN>(size.max(0) as u64)
}

#[inline(always)]
extern "C" fn malloc64<const DOMAIN: usize>(size: u64) -> *mut c_void {
    if is_allowed(instance::<DOMAIN>(), size) {
        Block::raw(alloc::allocate(size as usize, Domain::new(DOMAIN)))
    } else {
        // SAFETY: there is no block.
        unsafe { through_sqlite(core::ptr::null_mut(), size, instance::<DOMAIN>()) }
    }
}

unsafe extern "C" fn realloc<const DOMAIN: usize>(block: *mut c_void, size: c_int) -> *mut c_void {
    // SAFETY: the same terms.
    unsafe { realloc64::<DOMAIN>(block, size.max(0) as u64) }
}

unsafe extern "C" fn realloc64<const DOMAIN: usize>(block: *mut c_void, size: u64) -> *mut c_void {
    if !is_allowed(instance::<DOMAIN>(), size) {
        // SAFETY: the same terms.
        return unsafe { through_sqlite(block, size, instance::<DOMAIN>()) };
    }
    // SAFETY: with a size allowed, its blocks are ours.
    match unsafe { Block::from_raw(block) } {
        // SAFETY: the same terms.
        Some(block) => Block::raw(unsafe { alloc::resize(block, size as usize, Domain::new(DOMAIN), |size| size) }),
        None => malloc64::<DOMAIN>(size),
    }
}

unsafe extern "C" fn free<const DOMAIN: usize>(block: *mut c_void) {
    // SAFETY: the pointer is only looked through if it is one of our blocks.
    let Some(ours) = (unsafe { Block::from_raw(block) }) else { return };
    if instance::<DOMAIN>().largest_direct.load(Acquire) > 0 {
        // SAFETY: the same terms; with any size allowed, its blocks are ours.
        unsafe { alloc::free(ours, Domain::new(DOMAIN)) };
    } else if let Some(free) = instance::<DOMAIN>().sqlite.functions.free {
        // SAFETY: the caller's call, passed on.
        unsafe { free(block) };
    }
}
