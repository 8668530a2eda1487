//! The limits in force on the allocator, and how near to them it is.
//!
//! The operator's caps apply to the whole heap. The program's limits leave out what is set aside for
//! copies of SQLite that enforce their own.

use super::threads::LEDGER;
use super::watch::{self, Event};
use crate::backends::heap;
use crate::ledger::Limits;
use crate::os::lock::{ForkLock, Lock};
use crate::os::sync::AtomicI64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use core::{mem, ptr};

/// Relief frees this much more than is needed. It is above any page, and any one thread's credit.
pub const MARGIN: usize = 72 << 10;
/// Busy caches fill again, so going on until the use is under the limit might never end.
pub const ROUNDS_AT_A_LOWER_LIMIT: usize = 2;

#[derive(Clone, Copy, PartialEq)]
struct InForce {
    caps: Limits,
    program: Limits,
}

static IN_FORCE: Lock<InForce> = Lock::new(InForce { caps: Limits::NONE, program: Limits::NONE });
/// The use at which caches should stop growing, by the caps and by the program's limits; 0 for never.
static PRESSURE_FROM: [AtomicI64; 2] = [const { AtomicI64::new(0) }; _];
static RELIEF: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());
static IS_SOFT_LIMIT_STRICT: AtomicBool = AtomicBool::new(false);
/// What threads that would otherwise be refused are making room for. Caches leave that room alone.
pub(super) static WANTED: AtomicUsize = AtomicUsize::new(0);

/// What the pages of all file and temporary caches may use together; 0 leaves that to each cache.
static CACHE_SIZE: AtomicUsize = AtomicUsize::new(0);

/// Frees this many bytes of idle pages if it can.
type Relief = fn(usize, Cause) -> Relieved;

#[derive(Clone, Copy, Default)]
pub struct Relieved {
    pub bytes: usize,
    /// Whether more idle pages will be within reach once some other thread has run.
    pub is_pending: bool,
}

/// Why idle pages have to go.
#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    LoweredLimit,
    /// A cache has no page to go on with.
    NoPage,
    /// Any other request would be refused.
    NoRoom,
    /// The request passes the soft limit. It is strict in a SQLite that was built to free pages at once then.
    SoftLimit {
        is_strict: bool,
    },
    /// That owner is at its own limit, and only its own pages help.
    Owner(u16),
}

pub fn fork_lock() -> &'static dyn ForkLock {
    &IN_FORCE
}

/// The tighter of the program's limits and the caps.
pub fn limits() -> Limits {
    let InForce { caps, program } = *IN_FORCE.lock();
    program.capped(caps)
}

pub fn set_caps(caps: Limits) {
    change(|in_force| in_force.caps = caps);
}

/// Sets the program's limits. If that lowers one, the idle pages above it go at once.
pub fn set_limits(limits: Limits) {
    let before = change(|in_force| in_force.program = limits).program;
    if before == limits {
        return;
    }
    if before.capped(limits) != before {
        for _ in 0..ROUNDS_AT_A_LOWER_LIMIT {
            if let Some(excess) = excess_over_soft_limit(0) {
                relieve(excess.saturating_add(MARGIN), Cause::LoweredLimit);
            }
        }
    }
    watch::tell(Event::Adjusted);
}

/// Returns what was in force before.
fn change(edit: impl FnOnce(&mut InForce)) -> InForce {
    let mut in_force = IN_FORCE.lock();
    let before = *in_force;
    edit(&mut in_force);
    if *in_force == before {
        return before;
    }
    LEDGER.set_hard_limits(in_force.caps.hard, in_force.program.hard);
    for (threshold, Limits { soft, hard }) in PRESSURE_FROM.iter().zip([in_force.caps, in_force.program]) {
        // Pressure must start before refusals do, even though it goes by an estimate.
        threshold.store(soft.min(if hard > 0 { hard - (hard / 16).min(1 << 20) } else { i64::MAX }), Relaxed);
    }
    heap::set_ceiling(in_force.program.capped(in_force.caps).soft.try_into().unwrap_or(0));
    before
}

#[inline]
pub fn cache_size() -> usize {
    CACHE_SIZE.load(Relaxed)
}

/// Returns the prior size. The caches follow at their next miss.
pub fn set_cache_size(bytes: u64) -> u64 {
    CACHE_SIZE.swap(bytes.min(isize::MAX as u64) as usize, Relaxed) as u64
}

#[inline]
pub fn has_soft_limit() -> bool {
    PRESSURE_FROM[0].load(Relaxed) | PRESSURE_FROM[1].load(Relaxed) != 0
}

/// The use at which caches stop growing; 0 for never.
#[inline]
pub fn soft_threshold() -> usize {
    let [cap, own] = [&PRESSURE_FROM[0], &PRESSURE_FROM[1]].map(|threshold| threshold.load(Relaxed));
    (if cap == 0 || own == 0 { cap | own } else { cap.min(own) }).try_into().unwrap_or(0)
}

#[inline]
pub fn wanted() -> usize {
    WANTED.load(Relaxed)
}

/// By how much `bytes` more would exceed a soft limit, if they would reach one.
#[inline(always)]
pub fn excess_over_soft_limit(bytes: usize) -> Option<usize> {
    let [cap, own] = [&PRESSURE_FROM[0], &PRESSURE_FROM[1]].map(|threshold| threshold.load(Relaxed));
    if cap | own == 0 {
        return None;
    }
    let over = |limit: i64, left_out: i64| (limit > 0).then(|| LEDGER.estimate() + bytes as i64 - left_out - limit);
    over(cap, 0).max(over(own, LEDGER.aside())).and_then(|excess| excess.try_into().ok())
}

/// Names the function that frees idle pages. It may be called from inside any allocation.
pub fn set_relief(relief: Relief, is_soft_limit_strict: bool) {
    RELIEF.store(relief as *mut (), Release);
    IS_SOFT_LIMIT_STRICT.store(is_soft_limit_strict, Relaxed);
}

pub fn is_soft_limit_strict() -> bool {
    IS_SOFT_LIMIT_STRICT.load(Relaxed)
}

/// Whether any page cache could make room.
pub fn has_relief() -> bool {
    !RELIEF.load(Relaxed).is_null()
}

pub fn relieve(bytes: usize, cause: Cause) -> Relieved {
    // SAFETY: `set_relief` stored such a function, if anything.
    let relief = unsafe { mem::transmute::<*mut (), Option<Relief>>(RELIEF.load(Acquire)) };
    relief.map_or_else(Relieved::default, |relief| relief(bytes, cause))
}
