//! Starting, stopping and steering the allocator.

use super::{LEDGER, threads};
use crate::backends::block::Block;
use crate::backends::heap::{Cache, Class, Heap};
use crate::backends::{Backend, debug, fault, fixed, system};
use crate::ledger::Limits;
use crate::os::lock::{ForkLock, Lock};
use core::ffi::c_int;
use core::mem;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicI64, AtomicPtr, AtomicU8};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Heap,
    System,
    Debug,
    Fixed,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Heap, Self::System, Self::Debug, Self::Fixed];

    pub fn name(self) -> &'static str {
        ["heap", "system", "debug", "fixed"][self as usize]
    }
}

struct State {
    /// Starts that no stop has matched. A process can use us alone and under SQLite at once.
    users: usize,
    limits: Limits,
}

static STATE: Lock<State> = Lock::new(State { users: 0, limits: Limits::NONE });
static CHOSEN: AtomicU8 = AtomicU8::new(Kind::Heap as u8);
/// The use at which caches should stop growing; 0 for never.
static PRESSURE_FROM: AtomicI64 = AtomicI64::new(0);
static RECLAIMER: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

type Reclaimer = unsafe extern "C" fn(c_int) -> c_int;

pub fn fork_lock() -> &'static dyn ForkLock {
    &STATE
}

#[inline(always)]
pub fn heap_is_chosen() -> bool {
    CHOSEN.load(Relaxed) == Kind::Heap as u8
}

#[inline]
pub fn kind() -> Kind {
    Kind::ALL[usize::from(CHOSEN.load(Relaxed)) % Kind::ALL.len()]
}

#[inline]
pub fn backend() -> &'static dyn Backend {
    match kind() {
        Kind::Heap => &Heap,
        Kind::System => &system::System,
        Kind::Debug => &debug::Debug,
        Kind::Fixed => &fixed::Fixed,
    }
}

/// Whether `block` is a live block of the chosen backend.
#[inline(always)]
pub fn owns(block: Block) -> bool {
    Class::of(block).is_some() || backend().owns(block)
}

/// Stops the program unless `block` is live and intact.
#[inline(always)]
pub fn check(block: Block) {
    if Class::of(block).is_none() {
        backend().check(block);
    }
}

/// Chooses the backend, unless the allocator is running or a block is live. Only `Fixed` uses the rest:
/// its buffer of `len` bytes, or the size of one to map (0 for the default).
///
/// # Safety
/// A buffer is ours alone until another backend or buffer is chosen.
pub unsafe fn choose(kind: Kind, buffer: Option<NonNull<u8>>, len: usize) -> bool {
    let state = STATE.lock();
    let is_idle = state.users == 0 && LEDGER.figures(None).blocks == 0;
    if is_idle {
        // Threads that kept their accounts must not go on taking from the heap.
        trim();
        // SAFETY: no block is live; the rest is the caller's promise.
        unsafe { fixed::set_buffer(buffer, len) };
        CHOSEN.store(kind as u8, Relaxed);
    }
    is_idle
}

/// Returns false if the backend has no memory to start with.
pub fn start() -> bool {
    // Outside the lock, because the debug backend calls the loader. `users` keeps the choice fixed.
    STATE.lock().users += 1;
    let started = backend().start();
    let mut state = STATE.lock();
    if !started {
        state.users -= 1;
    } else if heap_is_chosen() {
        threads::enable();
    }
    started
}

pub fn stop() {
    let mut state = STATE.lock();
    state.users = state.users.saturating_sub(1);
    drop(state);
    trim();
}

/// Whether any request has come to the allocator.
pub fn has_served() -> bool {
    LEDGER.figures(None).was_asked
}

/// Empties every thread's cache and gives all free memory back.
pub fn trim() {
    LEDGER.recall(Cache::flush);
    backend().trim();
}

pub fn limits() -> Limits {
    STATE.lock().limits
}

pub fn set_limits(limits: Limits) {
    let mut state = STATE.lock();
    if state.limits != limits {
        state.limits = limits;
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

/// While faults are armed the accounts stay shut, so that every request reaches the backend.
pub fn arm_faults(plan: fault::Plan) {
    let _one_at_a_time = STATE.lock();
    LEDGER.set_frozen(true);
    fault::arm(plan);
    LEDGER.set_frozen(fault::is_armed());
}
