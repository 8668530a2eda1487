//! Choosing the backend, and starting and stopping it.

use super::hooks::{self, Event};
use super::{ALLOCATOR, LEDGER, threads, wipe};
use crate::account::ledger::{Domain, WINDOW};
use crate::backends::heap::Heap;
use crate::backends::{Backend, debug, fault, fixed, system};
use crate::heap::block::Block;
use crate::heap::{self, Class, ThreadCache};
use crate::os::lock::ForkLock;
use crate::os::{barrier, memory};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackendKind {
    Heap,
    System,
    Debug,
    Fixed,
}

impl BackendKind {
    pub const ALL: [Self; 4] = [Self::Heap, Self::System, Self::Debug, Self::Fixed];

    pub fn name(self) -> &'static str {
        ["heap", "system", "debug", "fixed"][self as usize]
    }
}

pub fn fork_lock() -> &'static dyn ForkLock {
    &ALLOCATOR.starts
}

#[inline(always)]
pub fn heap_is_chosen() -> bool {
    kind() == BackendKind::Heap
}

#[inline(always)]
pub fn kind() -> BackendKind {
    ALLOCATOR.backend.get_relaxed()
}

#[inline]
pub fn backend() -> &'static dyn Backend {
    match kind() {
        BackendKind::Heap => &Heap,
        BackendKind::System => &system::System,
        BackendKind::Debug => &debug::Debug,
        BackendKind::Fixed => &fixed::Fixed,
    }
}

/// Whether `block` is a live block of the chosen backend.
#[inline(always)]
pub fn owns(block: Block) -> bool {
    Class::of(block).is_some() || Class::owned(block).is_some() || backend().owns(block)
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
pub unsafe fn choose(kind: BackendKind, buffer: Option<NonNull<u8>>, len: usize) -> bool {
    let starts = ALLOCATOR.starts.lock();
    let is_idle = *starts == 0 && LEDGER.figures(None).blocks == 0;
    if is_idle {
        // Threads that kept their accounts must not go on taking from the heap.
        trim();
        // SAFETY: no block is live; the rest is the caller's promise.
        unsafe { fixed::set_buffer(buffer, len) };
        ALLOCATOR.backend.set(kind);
    }
    is_idle
}

/// Returns false if the backend has no memory to start with.
pub fn start() -> bool {
    // Outside the lock, because the debug backend calls the loader, as does the first look at Windows's barrier.
    // The count keeps the choice fixed.
    *ALLOCATOR.starts.lock() += 1;
    let started = backend().start();
    barrier::light_suffices();
    let mut starts = ALLOCATOR.starts.lock();
    if !started {
        *starts -= 1;
    } else {
        threads::enable();
    }
    started
}

pub fn stop() {
    let mut starts = ALLOCATOR.starts.lock();
    *starts = starts.saturating_sub(1);
    drop(starts);
    trim();
}

/// Whether any request has come to the allocator.
pub fn has_had_requests() -> bool {
    LEDGER.figures(None).was_asked
}

/// Empties every thread's cache and gives all free memory back.
pub fn trim() {
    LEDGER.recall(ThreadCache::flush);
    backend().trim();
    hooks::notify(Event::Adjusted);
}

/// For a thread that has just freed many blocks in no order. What is left of them lies all over the heap.
pub fn after_large_free(domain: Domain) {
    threads::empty_own_cache(domain);
    if heap_is_chosen() && memory::is_address_space_scarce() {
        trim();
    }
}

/// For `PRAGMA shrink_memory`: gives back the memory that was kept for reuse.
pub fn shrink() {
    if heap_is_chosen() {
        heap::shrink();
        super::slow::after_charge();
    }
}

/// Whether this many freed bytes are more than the heap keeps with no loop.
pub fn is_worth_giving_back(bytes: usize) -> bool {
    heap_is_chosen() && heap::is_beyond_base(bytes)
}

/// For this many bytes that have been freed: gives back what the heap has kept of them for a loop.
pub fn give_back(bytes: usize) {
    heap::give_back(bytes);
    follow_kept_memory();
    hooks::notify(Event::Adjusted);
}

/// While the heap keeps memory for a loop, requests above this size take the slow path, which reads the clock.
/// There is no background thread, and light use would otherwise never show that the loop has ended.
const LARGEST_FAST_IN_DECAY: i64 = 504;
/// The caller holds no lock of the heap's or the ledger's.
#[inline]
pub fn follow_kept_memory() {
    while heap::is_keeping() != ALLOCATOR.is_decaying.load(Relaxed) {
        LEDGER.slow_down_above(|| {
            let is_keeping = heap::is_keeping();
            ALLOCATOR.is_decaying.store(is_keeping, Relaxed);
            if is_keeping { LARGEST_FAST_IN_DECAY } else { WINDOW }
        });
    }
}

/// For any sign that SQLite is in use: gives back the kept memory that has not been needed lately.
#[inline]
pub fn decay_kept_memory() {
    if heap::is_keeping() && heap::decay() {
        follow_kept_memory();
        hooks::notify(Event::Adjusted);
    }
}

/// If the OS refuses, gives it all free memory and asks once more.
pub fn trimming_if_refused<T>(ask: impl Fn() -> Option<T>) -> Option<T> {
    ask().or_else(|| {
        trim();
        ask()
    })
}

/// Returns the prior setting.
pub fn set_wipe(on: bool) -> bool {
    let prior = wipe::set(on);
    // Each thread's next call then comes to a slow path, and notices it.
    LEDGER.recall(|_| ());
    prior
}

/// While faults are armed the accounts get no credit, so that every request reaches the backend.
pub fn arm_faults(plan: fault::Plan) {
    let _one_at_a_time = ALLOCATOR.starts.lock();
    LEDGER.set_frozen(true);
    fault::arm(plan);
    LEDGER.set_frozen(fault::is_armed());
}
