//! Stands in for a copy's mutex methods. That is how we hear, on every route, the calls that concern us.
//!
//! With MEMSTATUS off and our page cache, three of SQLite's static mutexes are taken for little else:
//!
//! - The malloc mutex guards its figures for memory and its limits, and [ours](super::malloc_mutex) takes its place. We
//!   store the figures as it is entered. As it is left we pass on any reset, and any change of the limits.
//! - The mutex of its page memory guards its figures for the page cache, to which we add ours.
//! - The mutex of its list of idle pages means that `sqlite3_release_memory` was called.
//!
//! While owners are tracked, the other mutexes tell us of [`connections`].

use super::instance::{Mode, Replacement, Served};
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
pub fn hook(served: &Served) {
    served.setup.mutexes.memory.set(ptr::null_mut());
    if let Some(original) = served.sqlite.mutexes() {
        served.setup.mutexes.original.set(original);
        served.sqlite.set_mutexes(&hooked(served));
    }
}

fn hooked(served: &Served) -> MutexMethods {
    let (alloc, end) = (served.callbacks.mutex_alloc, served.callbacks.mutex_end);
    MutexMethods { xMutexAlloc: Some(alloc), xMutexEnd: Some(end), ..served.setup.mutexes.original.get() }
}

/// Its own `xMutexAlloc`.
///
/// # Safety
/// As for that.
pub unsafe fn allocate(served: &Served, kind: c_int) -> *mut c_void {
    // SAFETY: the caller's call, passed on.
    served.setup.mutexes.original.get().xMutexAlloc.map_or(ptr::null_mut(), |alloc| unsafe { alloc(kind) })
}

/// Learns the three mutexes, for a copy that has just asked for another.
pub fn identify(served: &Served) {
    let (mutexes, original) = (&served.setup.mutexes, served.setup.mutexes.original.get());
    let kinds = [SQLITE_MUTEX_STATIC_MEM, SQLITE_MUTEX_STATIC_PMEM, SQLITE_MUTEX_STATIC_LRU];
    // SAFETY: a static mutex can be had at any time.
    let [memory, pages, idle_list] = kinds.map(|kind| unsafe { allocate(served, kind) });
    // Mutexes that do nothing are all the same.
    if let (Some(enter), Some(leave), true) = (original.xMutexEnter, original.xMutexLeave, memory != pages) {
        mutexes.own_enter.set(enter);
        mutexes.own_leave.set(leave);
        mutexes.enter.set(enter);
        mutexes.leave.set(leave);
        mutexes.memory.set(memory);
        mutexes.pages.set(pages);
        mutexes.idle_list.set(idle_list);
    }
}

/// Sets the methods that it runs with. Held mutexes stay valid, as every call ends in SQLite's own.
pub fn settle(served: &Served) {
    let (mutexes, callbacks) = (&served.setup.mutexes, served.callbacks);
    let mut methods = hooked(served);
    // Tracking may yet start at any time, so even a copy with no mutex to watch gets the stand-ins.
    if served.has_mutexes() {
        methods.xMutexFree = methods.xMutexFree.and(Some(callbacks.mutex_free));
        methods.xMutexTry = methods.xMutexTry.and(Some(callbacks.mutex_try));
        methods.xMutexEnter = Some(callbacks.mutex_enter);
        methods.xMutexLeave = Some(callbacks.mutex_leave);
        methods.xMutexHeld = methods.xMutexHeld.and(Some(callbacks.mutex_held));
        methods.xMutexNotheld = methods.xMutexNotheld.and(Some(callbacks.mutex_not_held));
    }
    let watched = [&mutexes.memory, &mutexes.pages, &mutexes.idle_list];
    let [memory, pages, idle_list] =
        watched.map(|mutex| if served.is_uncounted() { mutex.get() } else { ptr::null_mut() });
    mutexes.lowest.set(memory.min(pages).min(idle_list));
    mutexes.highest.set(memory.max(pages).max(idle_list));
    mutexes.replaced.set(if served.mode.get() == Mode::Ledger { memory } else { ptr::null_mut() });
    served.sqlite.set_mutexes(&methods);
}

/// Unless the program has put in others since.
pub fn restore(served: &Served) {
    let ours = Some(served.callbacks.mutex_alloc as usize);
    if served.sqlite.mutexes().is_some_and(|found| found.xMutexAlloc.map(|alloc| alloc as usize) == ours) {
        served.sqlite.set_mutexes(&served.setup.mutexes.original.get());
    }
    served.setup.mutexes.replaced.set(ptr::null_mut());
}

/// Stands in for `xMutexEnter`. A connection's mutex, which is taken in every call, costs a comparison or two.
///
/// # Safety
/// As for that.
#[inline(always)]
pub unsafe fn enter(served: &Served, mutex: *mut c_void) {
    let mutexes = &served.setup.mutexes;
    if mutex >= mutexes.lowest.get() {
        // The fence is no instruction. It keeps the two comparisons apart, which halves the cost.
        compiler_fence(SeqCst);
        if mutex <= mutexes.highest.get() {
            // SAFETY: SQLite's call, passed on.
            return unsafe { enter_watched(mutex, served) };
        }
    }
    // SAFETY: as above.
    unsafe { mutexes.enter.get()(mutex) }
}

#[cold]
#[inline(never)]
unsafe extern "C" fn enter_watched(mutex: *mut c_void, served: &Served) {
    let mutexes = &served.setup.mutexes;
    // SAFETY: SQLite's call, passed on once.
    let enter = || unsafe { mutexes.enter.get()(mutex) };
    if mutex == mutexes.replaced.get() {
        let memory = memory_to_show(served);
        served.malloc_mutex.enter();
        memory.into_iter().for_each(|memory| status::show_memory(served, memory));
    } else if mutex == mutexes.pages.get() {
        enter();
        status::show_pages(served);
    } else {
        // We can't see how much it was asked to release. `sqalloc_sqlite3.c` has told us already.
        if mutex == mutexes.idle_list.get() && served.setup.replacement.get() != Some(Replacement::Current) {
            status::release_memory(served, -1);
        }
        enter();
    }
}

/// They are read before the malloc mutex is entered, so that no thread waits for the ledger while it holds that.
#[inline(always)]
fn memory_to_show(served: &Served) -> Option<status::Memory> {
    if this_thread().is_setting_limits.get() {
        // When we set a limit, SQLite must not act on a use that it doesn't count.
        return Some(status::Memory::default());
    }
    // A fork handler of the program's may run while this thread holds the ledger.
    (this_thread().forks.get() == 0).then(|| status::memory(served))
}

/// Stands in for `xMutexLeave`.
///
/// # Safety
/// As for that.
#[inline(always)]
pub unsafe fn leave(served: &Served, mutex: *mut c_void) {
    let mutexes = &served.setup.mutexes;
    // SAFETY: SQLite's call, passed on.
    unsafe { if mutex == mutexes.replaced.get() { leave_memory(mutex, served) } else { mutexes.leave.get()(mutex) } }
}

#[cold]
#[inline(never)]
unsafe extern "C" fn leave_memory(mutex: *mut c_void, served: &Served) {
    if !served.malloc_mutex.is_held() {
        // SAFETY: SQLite's call, passed on. The program entered it before SQLite was initialized.
        return unsafe { served.setup.mutexes.own_leave.get()(mutex) };
    }
    let (resets, [(in_use, _), ..]) = (status::take_resets(served), served.setup.shown.memory.get());
    let limits_need_attention = limits::need_attention(served, in_use);
    served.malloc_mutex.leave();
    if resets != 0 || limits_need_attention {
        pass_on_changes(served, resets, in_use);
    }
}

#[inline(never)]
fn pass_on_changes(served: &Served, resets: u8, shown_use: i64) {
    if this_thread().forks.get() == 0 {
        status::reset(served, resets);
        limits::follow(served);
        limits::lower_the_alarm(served, shown_use);
    }
}

/// # Safety
/// As for `xMutexEnter`.
#[inline(always)]
pub unsafe fn enter_tracked(mutex: *mut c_void, served: &Served) {
    if this_thread().reentered_mutex.get() != mutex {
        // SAFETY: SQLite's call, passed on.
        unsafe { served.setup.mutexes.own_enter.get()(mutex) };
        connections::entered(served, mutex);
    }
}

/// # Safety
/// As for `xMutexLeave`.
#[inline(always)]
pub unsafe fn leave_tracked(mutex: *mut c_void, served: &Served) {
    #[inline(never)]
    unsafe extern "C" fn slowly(mutex: *mut c_void, served: &Served) {
        connections::leaving(served, mutex);
        // SAFETY: SQLite's call, passed on.
        unsafe { served.setup.mutexes.own_leave.get()(mutex) }
    }
    let thread = this_thread();
    if thread.reentered_mutex.get() != mutex {
        let is_done = connections::try_leaving(thread, served, mutex);
        // SAFETY: SQLite's call, passed on.
        unsafe { if is_done { served.setup.mutexes.own_leave.get()(mutex) } else { slowly(mutex, served) } }
    }
}

/// # Safety
/// As for `xMutexTry`.
pub unsafe fn try_enter(served: &Served, mutex: *mut c_void) -> c_int {
    let mutexes = &served.setup.mutexes;
    if mutex == mutexes.replaced.get() {
        return if served.malloc_mutex.try_enter() { SQLITE_OK } else { SQLITE_BUSY };
    }
    // SAFETY: SQLite's call, passed on.
    let result = mutexes.original.get().xMutexTry.map_or(SQLITE_OK, |try_enter| unsafe { try_enter(mutex) });
    if result == SQLITE_OK && mutexes.enter.get() as usize == served.callbacks.tracked_enter as usize {
        connections::entered(served, mutex);
    }
    result
}

/// Stands in for `xMutexHeld`, or for `xMutexNotheld`. SQLite's assertions call them.
///
/// # Safety
/// As for those.
pub unsafe fn check(served: &Served, mutex: *mut c_void, should_be_held: bool) -> c_int {
    let mutexes = &served.setup.mutexes;
    if mutex == mutexes.replaced.get() {
        return (served.malloc_mutex.is_held() == should_be_held).into();
    }
    let MutexMethods { xMutexHeld: held, xMutexNotheld: not_held, .. } = mutexes.original.get();
    // SAFETY: SQLite's call, passed on.
    if should_be_held { held } else { not_held }.map_or(1, |check| unsafe { check(mutex) })
}

/// # Safety
/// As for `xMutexFree`.
pub unsafe fn free(served: &Served, mutex: *mut c_void) {
    connections::freeing(served, mutex);
    if let Some(free) = served.setup.mutexes.original.get().xMutexFree {
        // SAFETY: SQLite's call, passed on.
        unsafe { free(mutex) };
    }
}
