//! The limits in force on the allocator, and what happens as use nears them.
//!
//! The operator's caps apply to the whole heap. The program's limits leave out what is set aside for
//! copies of SQLite that enforce their own.

use super::threads::LEDGER;
use super::watch::{self, Event};
use crate::ledger::Limits;
use crate::os::lock::{ForkLock, Lock};
use crate::os::sync::AtomicI64;
use crate::os::tls::SHORTFALL;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};
use core::{mem, ptr};

/// Relief frees this much more than is needed. It is above any page, and any one thread's credit.
pub const MARGIN: usize = 72 << 10;

#[derive(Clone, Copy, PartialEq)]
struct InForce {
    caps: Limits,
    program: Limits,
}

static IN_FORCE: Lock<InForce> = Lock::new(InForce { caps: Limits::NONE, program: Limits::NONE });
/// The use at which caches should stop growing, by the caps and by the program's limits; 0 for never.
static PRESSURE_FROM: [AtomicI64; 2] = [const { AtomicI64::new(0) }; _];
static RELIEF: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());
static RELIEVES_AT_SOFT_LIMIT: AtomicBool = AtomicBool::new(false);

/// Frees this many bytes of idle pages if it can, and returns how many it did.
type Relief = fn(usize) -> usize;

/// Why a try failed.
#[derive(Clone, Copy)]
pub enum Refusal {
    /// The hard limit, the OS or a fixed buffer has no room.
    Shortage,
    Injected,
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

/// Sets the program's limits. Idle pages above them go at once.
pub fn set_limits(limits: Limits) {
    if change(|in_force| in_force.program = limits) {
        while excess_over_soft_limit(0).is_some_and(|excess| relieve(excess + MARGIN) > 0) {}
        watch::tell(Event::Adjusted);
    }
}

/// Returns whether anything changed.
fn change(edit: impl FnOnce(&mut InForce)) -> bool {
    let mut in_force = IN_FORCE.lock();
    let before = *in_force;
    edit(&mut in_force);
    if *in_force == before {
        return false;
    }
    LEDGER.set_hard_limits(in_force.caps.hard, in_force.program.hard);
    for (threshold, Limits { soft, hard }) in PRESSURE_FROM.iter().zip([in_force.caps, in_force.program]) {
        // Pressure must start before refusals do, even though it goes by an estimate.
        threshold.store(soft.min(if hard > 0 { hard - (hard / 16).min(1 << 20) } else { i64::MAX }), Relaxed);
    }
    true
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

/// Names the function that frees idle pages. It may be called from inside any allocation. With
/// `at_soft_limit`, that happens not only before a refusal, but whenever the soft limit is passed.
pub fn set_relief(relief: Relief, at_soft_limit: bool) {
    RELIEF.store(relief as *mut (), Release);
    RELIEVES_AT_SOFT_LIMIT.store(at_soft_limit, Relaxed);
}

fn relieve(bytes: usize) -> usize {
    // SAFETY: `set_relief` stored such a function, if anything.
    unsafe { mem::transmute::<*mut (), Option<Relief>>(RELIEF.load(Acquire)) }.map_or(0, |relief| relief(bytes))
}

/// Tries to grow by `bytes` for as long as idle pages can be freed to make room.
#[inline(always)]
pub fn persist<T>(bytes: i64, mut attempt: impl FnMut() -> Result<T, Refusal>) -> Option<T> {
    if bytes > 0 && RELIEVES_AT_SOFT_LIMIT.load(Relaxed) && SHORTFALL.get().is_null() {
        excess_over_soft_limit(bytes as usize)
            .filter(|_| could_fit(bytes as usize))
            .map(|excess| relieve(excess + MARGIN));
    }
    let mut found_nothing = false;
    loop {
        match attempt() {
            Ok(result) => return Some(result),
            Err(refusal) if !makes_room(refusal, bytes.max(0) as usize, &mut found_nothing) => return None,
            Err(_) => {}
        }
    }
}

/// A request that no amount of room would help must not cost the caches their pages.
#[cold]
fn could_fit(bytes: usize) -> bool {
    let hard = limits().hard;
    hard == 0 || (bytes as i64) < hard
}

/// Returns whether another try is worth it, and if not, counts the refusal. One more is, even after
/// relief `found_nothing`: it may have waited for a thread that was freeing those very pages.
#[cold]
fn makes_room(refusal: Refusal, bytes: usize, found_nothing: &mut bool) -> bool {
    if let Refusal::Shortage = refusal {
        if !SHORTFALL.get().is_null() {
            SHORTFALL.set(ptr::without_provenance_mut(bytes + MARGIN));
            return false;
        }
        if could_fit(bytes) && !RELIEF.load(Relaxed).is_null() {
            let is_in_vain = relieve(bytes + MARGIN) == 0;
            if !(mem::replace(found_nothing, is_in_vain) && is_in_vain) {
                return true;
            }
        }
    }
    LEDGER.note_refusal();
    watch::tell(Event::Refused);
    false
}

/// Runs `work`, which no relief may interrupt since it has a page cache open. If it fails for want of
/// memory, it is run again for as long as relief makes room.
#[inline(always)]
pub fn persist_between<T>(mut work: impl FnMut() -> Option<T>) -> Option<T> {
    const NONE_YET: usize = 1;
    let mut found_nothing = false;
    loop {
        let outer = SHORTFALL.get();
        SHORTFALL.set(ptr::without_provenance_mut(NONE_YET));
        let result = work();
        let shortfall = SHORTFALL.get().addr();
        SHORTFALL.set(outer);
        if result.is_some()
            || shortfall == NONE_YET
            || !makes_room(Refusal::Shortage, shortfall - MARGIN, &mut found_nothing)
        {
            return result;
        }
    }
}
