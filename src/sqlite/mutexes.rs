//! Wraps a copy's mutex methods. That is how we detect, on every route, the calls that concern us.
//!
//! With MEMSTATUS off and our page cache, three of SQLite's static mutexes are taken for little else:
//!
//! - The malloc mutex guards its figures for memory and its limits, and [ours](super::malloc_mutex) takes its place. We
//!   store the figures as it is entered. As it is left we pass on any reset, and any change of the limits.
//! - The mutex of its page memory guards its figures for the page cache, to which we add ours.
//! - The mutex of its list of idle pages means that `sqlite3_release_memory` was called.
//!
//! While owners are tracked, the other mutexes show which of the [`connections`] a thread is in.

use super::instance::{Counting, Instance};
use super::phase::{Decided, Embedding, Starting};
use super::{connections, limits, status};
use crate::account::thread_state::this_thread;
use crate::ffi::{
    MutexMethods, SQLITE_BUSY, SQLITE_MUTEX_STATIC_LRU, SQLITE_MUTEX_STATIC_MEM, SQLITE_MUTEX_STATIC_PMEM, SQLITE_OK,
};

use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

/// Has our callbacks called in place of `xMutexAlloc` and `xMutexEnd`.
pub fn hook(instance: &Instance) {
    let (own, before) = (instance.sqlite.mutexes(), instance.starting.get());
    instance.starting.set(Starting { methods: own.unwrap_or(before.methods), memory: ptr::null_mut(), ..before });
    if own.is_some() {
        instance.sqlite.set_mutexes(&hooked(instance));
    }
}

fn hooked(instance: &Instance) -> MutexMethods {
    let (alloc, end) = (instance.callbacks.allocate_mutex, instance.callbacks.end_mutexes);
    MutexMethods { xMutexAlloc: Some(alloc), xMutexEnd: Some(end), ..instance.starting.get().methods }
}

/// Its own `xMutexAlloc`.
///
/// # Safety
/// As for that.
pub unsafe fn allocate(instance: &Instance, kind: c_int) -> *mut c_void {
    // SAFETY: the caller's call, passed on.
    instance.starting.get().methods.xMutexAlloc.map_or(ptr::null_mut(), |alloc| unsafe { alloc(kind) })
}

/// Learns the three mutexes, for a copy that has just asked for another.
pub fn identify(instance: &Instance) {
    let methods = instance.starting.get().methods;
    let kinds = [SQLITE_MUTEX_STATIC_MEM, SQLITE_MUTEX_STATIC_PMEM, SQLITE_MUTEX_STATIC_LRU];
    // SAFETY: a static mutex can be had at any time.
    let [memory, pages, idle_list] = kinds.map(|kind| unsafe { allocate(instance, kind) });
    // Mutexes that do nothing are all the same.
    if let (Some(enter), Some(leave), true) = (methods.xMutexEnter, methods.xMutexLeave, memory != pages) {
        instance.starting.set(Starting { methods, enter, leave, memory, pages, idle_list });
        instance.enter.set(enter);
        instance.leave.set(leave);
    }
}

/// Sets the methods that it runs with. Held mutexes stay valid, as every call ends in SQLite's own.
pub fn wrap(instance: &Instance) {
    let callbacks = &instance.callbacks;
    let mut methods = hooked(instance);
    // Tracking may yet start at any time, so even a copy with no mutex to watch gets the wrappers.
    if instance.has_mutexes() {
        methods.xMutexFree = methods.xMutexFree.and(Some(callbacks.mutex_free));
        methods.xMutexTry = methods.xMutexTry.and(Some(callbacks.mutex_try));
        methods.xMutexEnter = Some(callbacks.mutex_enter);
        methods.xMutexLeave = Some(callbacks.mutex_leave);
        methods.xMutexHeld = methods.xMutexHeld.and(Some(callbacks.mutex_held));
        methods.xMutexNotheld = methods.xMutexNotheld.and(Some(callbacks.mutex_not_held));
    }
    let Starting { memory, pages, idle_list, .. } = instance.starting.get();
    let (lowest, highest) = (memory.min(pages).min(idle_list), memory.max(pages).max(idle_list));
    instance.decided.set(match instance.counting.get() {
        Counting::Ledger => Decided { lowest, highest, replaced: memory },
        Counting::Off => Decided { lowest, highest, replaced: ptr::null_mut() },
        _ => Decided::default(),
    });
    instance.sqlite.set_mutexes(&methods);
}

/// Has its mutexes lead to [`enter_tracked`] and [`leave_tracked`]. A thread that gets to the first is sure to get to
/// the second.
pub fn track_connections(instance: &Instance) {
    instance.leave.set(instance.callbacks.leave_tracked);
    instance.enter.set(instance.callbacks.enter_tracked);
}

/// Unless the program has put in others since.
pub fn restore(instance: &Instance) {
    if instance.sqlite.mutexes().is_some_and(|found| found.xMutexAlloc == Some(instance.callbacks.allocate_mutex)) {
        instance.sqlite.set_mutexes(&instance.starting.get().methods);
    }
    instance.decided.update(|decided| Decided { replaced: ptr::null_mut(), ..decided });
}

/// Wraps `xMutexEnter`. A connection's mutex, which is taken in every call, costs a comparison or two.
///
/// # Safety
/// As for that.
#[inline(always)]
pub unsafe fn enter(instance: &Instance, mutex: *mut c_void) {
    if mutex >= instance.decided.get().lowest {
        // The fence is no instruction. It keeps the two comparisons apart, which halves the cost.
        compiler_fence(SeqCst);
        if mutex <= instance.decided.get().highest {
            // SAFETY: SQLite's call, passed on.
            return unsafe { enter_watched(mutex, instance) };
        }
    }
    // SAFETY: as above.
    unsafe { instance.enter.get()(mutex) }
}

#[cold]
#[inline(never)]
unsafe extern "C" fn enter_watched(mutex: *mut c_void, instance: &Instance) {
    // SAFETY: SQLite's call, passed on once.
    let enter = || unsafe { instance.enter.get()(mutex) };
    if mutex == instance.decided.get().replaced {
        let memory = memory_to_mirror(instance);
        instance.malloc_mutex.enter();
        if let Some(memory) = memory {
            status::mirror_memory(instance, memory);
        }
    } else if mutex == instance.starting.get().pages {
        enter();
        status::mirror_pages(instance);
    } else {
        // We can't see how much it was asked to release. `sqalloc_sqlite3.c` has notified us already.
        if mutex == instance.starting.get().idle_list && instance.route.embedding.get() != Some(Embedding::Current) {
            status::release_memory(instance, -1);
        }
        enter();
    }
}

/// They are read before the malloc mutex is entered, so that no thread waits for the ledger while it holds that.
#[inline(always)]
fn memory_to_mirror(instance: &Instance) -> Option<status::MemoryStatus> {
    if this_thread().is_setting_limits.get() {
        // When we set a limit, SQLite must not act on a use that it doesn't count.
        return Some(status::MemoryStatus::default());
    }
    // A fork handler of the program's may run while this thread holds the ledger.
    (this_thread().forks.get() == 0).then(|| status::memory(instance))
}

/// Wraps `xMutexLeave`.
///
/// # Safety
/// As for that.
#[inline(always)]
pub unsafe fn leave(instance: &Instance, mutex: *mut c_void) {
    // SAFETY: SQLite's call, passed on.
    unsafe {
        if mutex == instance.decided.get().replaced {
            leave_memory(mutex, instance)
        } else {
            instance.leave.get()(mutex)
        }
    }
}

#[cold]
#[inline(never)]
unsafe extern "C" fn leave_memory(mutex: *mut c_void, instance: &Instance) {
    if !instance.malloc_mutex.is_held() {
        // SAFETY: SQLite's call, passed on. The program entered it before SQLite was initialized.
        return unsafe { (instance.starting.get().leave)(mutex) };
    }
    let resets = status::take_resets(instance);
    let [(in_use, _), ..] = instance.mirror.memory.get();
    let limits_need_attention = limits::need_attention(instance, in_use);
    instance.malloc_mutex.leave();
    if resets != 0 || limits_need_attention {
        pass_on_changes(instance, resets, in_use);
    }
}

#[inline(never)]
fn pass_on_changes(instance: &Instance, resets: u8, mirrored_use: i64) {
    if this_thread().forks.get() == 0 {
        status::reset(instance, resets);
        limits::follow(instance);
        limits::clear_nearly_full(instance, mirrored_use);
    }
}

/// # Safety
/// As for `xMutexEnter`.
#[inline(always)]
pub unsafe fn enter_tracked(instance: &Instance, mutex: *mut c_void) {
    if this_thread().reentered_mutex.get() != mutex {
        // SAFETY: SQLite's call, passed on.
        unsafe { (instance.starting.get().enter)(mutex) };
        connections::entered(instance, mutex);
    }
}

/// # Safety
/// As for `xMutexLeave`.
#[inline(always)]
pub unsafe fn leave_tracked(instance: &Instance, mutex: *mut c_void) {
    #[inline(never)]
    unsafe extern "C" fn slowly(mutex: *mut c_void, instance: &Instance) {
        connections::leaving(instance, mutex);
        // SAFETY: SQLite's call, passed on.
        unsafe { (instance.starting.get().leave)(mutex) }
    }
    let thread = this_thread();
    if thread.reentered_mutex.get() != mutex {
        let is_done = connections::try_leaving(thread, instance, mutex);
        // SAFETY: SQLite's call, passed on.
        unsafe { if is_done { (instance.starting.get().leave)(mutex) } else { slowly(mutex, instance) } }
    }
}

/// # Safety
/// As for `xMutexTry`.
pub unsafe fn try_enter(instance: &Instance, mutex: *mut c_void) -> c_int {
    if mutex == instance.decided.get().replaced {
        return if instance.malloc_mutex.try_enter() { SQLITE_OK } else { SQLITE_BUSY };
    }
    // SAFETY: SQLite's call, passed on.
    let result = instance.starting.get().methods.xMutexTry.map_or(SQLITE_OK, |try_enter| unsafe { try_enter(mutex) });
    if result == SQLITE_OK && instance.enter.get() == instance.callbacks.enter_tracked {
        connections::entered(instance, mutex);
    }
    result
}

/// Wraps `xMutexHeld`, or for `xMutexNotheld`. SQLite's assertions call them.
///
/// # Safety
/// As for those.
pub unsafe fn check<const HELD: bool>(instance: &Instance, mutex: *mut c_void) -> c_int {
    if mutex == instance.decided.get().replaced {
        return (instance.malloc_mutex.is_held() == HELD).into();
    }
    let MutexMethods { xMutexHeld: held, xMutexNotheld: not_held, .. } = instance.starting.get().methods;
    // SAFETY: SQLite's call, passed on.
    if HELD { held } else { not_held }.map_or(1, |check| unsafe { check(mutex) })
}

/// # Safety
/// As for `xMutexFree`.
pub unsafe fn free(instance: &Instance, mutex: *mut c_void) {
    connections::freeing(instance, mutex);
    if let Some(free) = instance.starting.get().methods.xMutexFree {
        // SAFETY: SQLite's call, passed on.
        unsafe { free(mutex) };
    }
}
