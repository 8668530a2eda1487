//! The limits in force on the allocator, and what happens as use nears them.

use super::LEDGER;
use crate::ledger::Limits;
use crate::os::lock::{ForkLock, Lock};
use core::ffi::c_int;
use core::sync::atomic::{AtomicI64, AtomicPtr, Ordering::Relaxed};
use core::{mem, ptr};

static LIMITS: Lock<Limits> = Lock::new(Limits::NONE);
/// The use at which caches should stop growing; 0 for never.
static PRESSURE_FROM: AtomicI64 = AtomicI64::new(0);
static RECLAIMER: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

type Reclaimer = unsafe extern "C" fn(c_int) -> c_int;

pub fn fork_lock() -> &'static dyn ForkLock {
    &LIMITS
}

pub fn limits() -> Limits {
    *LIMITS.lock()
}

pub fn set_limits(limits: Limits) {
    let mut stored = LIMITS.lock();
    if *stored != limits {
        *stored = limits;
        LEDGER.set_hard_limit(limits.hard);
        // Pressure must start before refusals do, even though it goes by an estimate.
        let below_hard = if limits.hard > 0 { limits.hard - (limits.hard / 16).min(1 << 20) } else { i64::MAX };
        PRESSURE_FROM.store(limits.soft.min(below_hard), Relaxed);
    }
}

/// By how much `bytes` more would exceed the soft limit, if they would reach it.
#[inline(always)]
pub fn excess_over_soft_limit(bytes: i64) -> Option<i64> {
    match PRESSURE_FROM.load(Relaxed) {
        0 => None,
        limit => Some(LEDGER.estimate() + bytes - limit).filter(|&excess| excess >= 0),
    }
}

/// Names a function that frees about as many bytes as it is asked to.
///
/// # Safety
/// It may be called from inside any allocation, until another is named.
pub unsafe fn set_reclaimer(reclaim: Option<Reclaimer>) {
    RECLAIMER.store(reclaim.map_or(ptr::null_mut(), |reclaim| reclaim as *mut ()), Relaxed);
}

#[inline]
pub(super) fn reclaim_if_over_soft_limit(bytes: i64) {
    let Some(excess) = excess_over_soft_limit(bytes).filter(|_| bytes > 0) else { return };
    // SAFETY: `set_reclaimer` stored null or such a function.
    if let Some(reclaim) = unsafe { mem::transmute::<*mut (), Option<Reclaimer>>(RECLAIMER.load(Relaxed)) } {
        // SAFETY: `set_reclaimer`'s terms.
        unsafe { reclaim(excess.max(bytes).min(c_int::MAX.into()) as c_int) };
    }
}
