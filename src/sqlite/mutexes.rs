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

use super::instance::{Counting, Embedding, Instance};
use super::malloc_mutex::MallocMutex;
use super::{connections, limits, status};
use crate::account::thread_state::this_thread;
use crate::ffi::{
    MutexMethods, SQLITE_BUSY, SQLITE_MUTEX_STATIC_LRU, SQLITE_MUTEX_STATIC_MEM, SQLITE_MUTEX_STATIC_PMEM, SQLITE_OK,
};
use crate::os::cell::FnCell;
use core::cell::Cell;
use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

type MutexFn = unsafe extern "C" fn(*mut c_void);

/// A copy's own mutex methods, and what our wrappers of them go by.
pub struct Mutexes {
    pub original: Cell<MutexMethods>,
    /// Its own `xMutexEnter` and `xMutexLeave`.
    own_enter: Cell<MutexFn>,
    own_leave: Cell<MutexFn>,
    /// What our wrappers go on to: those two, or once a connection is tracked, the callbacks for that.
    enter: FnCell<MutexFn>,
    leave: FnCell<MutexFn>,
    pub handles: Handles,
    pub malloc_mutex: MallocMutex,
}

/// The three static mutexes.
#[derive(Default)]
pub struct Handles {
    /// Null if it runs without mutexes.
    pub memory: Cell<*mut c_void>,
    pages: Cell<*mut c_void>,
    idle_list: Cell<*mut c_void>,
    /// Of those three, if we watch them being entered; otherwise null.
    lowest: Cell<*mut c_void>,
    highest: Cell<*mut c_void>,
    /// The malloc mutex, if ours takes its place; otherwise null.
    replaced: Cell<*mut c_void>,
}

impl Mutexes {
    pub fn new() -> Self {
        extern "C" fn nothing(_: *mut c_void) {}
        Self {
            original: Cell::default(),
            own_enter: Cell::new(nothing),
            own_leave: Cell::new(nothing),
            enter: FnCell::new(nothing),
            leave: FnCell::new(nothing),
            handles: Handles::default(),
            malloc_mutex: MallocMutex::default(),
        }
    }
}

/// Has our callbacks called in place of `xMutexAlloc` and `xMutexEnd`.
pub fn hook(instance: &Instance) {
    instance.mutexes.handles.memory.take();
    if let Some(original) = instance.sqlite.mutexes() {
        instance.mutexes.original.set(original);
        instance.sqlite.set_mutexes(&hooked(instance));
    }
}

fn hooked(instance: &Instance) -> MutexMethods {
    let (alloc, end) = (instance.callbacks.mutex_alloc, instance.callbacks.mutex_end);
    MutexMethods { xMutexAlloc: Some(alloc), xMutexEnd: Some(end), ..instance.mutexes.original.get() }
}

/// Its own `xMutexAlloc`.
///
/// # Safety
/// As for that.
pub unsafe fn allocate(instance: &Instance, kind: c_int) -> *mut c_void {
    // SAFETY: the caller's call, passed on.
    instance.mutexes.original.get().xMutexAlloc.map_or(ptr::null_mut(), |alloc| unsafe { alloc(kind) })
}

/// Learns the three mutexes, for a copy that has just asked for another.
pub fn identify(instance: &Instance) {
    let (mutexes, original) = (&instance.mutexes, instance.mutexes.original.get());
    let kinds = [SQLITE_MUTEX_STATIC_MEM, SQLITE_MUTEX_STATIC_PMEM, SQLITE_MUTEX_STATIC_LRU];
    // SAFETY: a static mutex can be had at any time.
    let [memory, pages, idle_list] = kinds.map(|kind| unsafe { allocate(instance, kind) });
    // Mutexes that do nothing are all the same.
    if let (Some(enter), Some(leave), true) = (original.xMutexEnter, original.xMutexLeave, memory != pages) {
        mutexes.own_enter.set(enter);
        mutexes.own_leave.set(leave);
        mutexes.enter.set(enter);
        mutexes.leave.set(leave);
        mutexes.handles.memory.set(memory);
        mutexes.handles.pages.set(pages);
        mutexes.handles.idle_list.set(idle_list);
    }
}

/// Sets the methods that it runs with. Held mutexes stay valid, as every call ends in SQLite's own.
pub fn wrap(instance: &Instance) {
    let (handles, callbacks) = (&instance.mutexes.handles, &instance.callbacks);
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
    if instance.is_uncounted() {
        let (memory, pages, idle_list) = (handles.memory.get(), handles.pages.get(), handles.idle_list.get());
        handles.lowest.set(memory.min(pages).min(idle_list));
        handles.highest.set(memory.max(pages).max(idle_list));
    } else {
        handles.lowest.take();
        handles.highest.take();
    }
    handles.replaced.set(if instance.counting.get() == Counting::Ledger {
        handles.memory.get()
    } else {
        ptr::null_mut()
    });
    instance.sqlite.set_mutexes(&methods);
}

/// Has its mutexes lead to [`enter_tracked`] and [`leave_tracked`]. A thread that gets to the first is sure to get to
/// the second.
pub fn track_connections(instance: &Instance) {
    instance.mutexes.leave.set(instance.callbacks.tracked_leave);
    instance.mutexes.enter.set(instance.callbacks.tracked_enter);
}

/// Unless the program has put in others since.
pub fn restore(instance: &Instance) {
    if instance.sqlite.mutexes().is_some_and(|found| found.xMutexAlloc == Some(instance.callbacks.mutex_alloc)) {
        instance.sqlite.set_mutexes(&instance.mutexes.original.get());
    }
    instance.mutexes.handles.replaced.take();
}

/// Wraps `xMutexEnter`. A connection's mutex, which is taken in every call, costs a comparison or two.
///
/// # Safety
/// As for that.
#[inline(always)]
pub unsafe fn enter(instance: &Instance, mutex: *mut c_void) {
    let mutexes = &instance.mutexes;
    if mutex >= mutexes.handles.lowest.get() {
        // The fence is no instruction. It keeps the two comparisons apart, which halves the cost.
        compiler_fence(SeqCst);
        if mutex <= mutexes.handles.highest.get() {
            // SAFETY: SQLite's call, passed on.
            return unsafe { enter_watched(mutex, instance) };
        }
    }
    // SAFETY: as above.
    unsafe { mutexes.enter.get()(mutex) }
}

#[cold]
#[inline(never)]
unsafe extern "C" fn enter_watched(mutex: *mut c_void, instance: &Instance) {
    let mutexes = &instance.mutexes;
    // SAFETY: SQLite's call, passed on once.
    let enter = || unsafe { mutexes.enter.get()(mutex) };
    if mutex == mutexes.handles.replaced.get() {
        let memory = memory_to_mirror(instance);
        mutexes.malloc_mutex.enter();
        if let Some(memory) = memory {
            status::mirror_memory(instance, memory);
        }
    } else if mutex == mutexes.handles.pages.get() {
        enter();
        status::mirror_pages(instance);
    } else {
        // We can't see how much it was asked to release. `sqalloc_sqlite3.c` has notified us already.
        if mutex == mutexes.handles.idle_list.get() && instance.route.embedding.get() != Some(Embedding::Current) {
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
    let mutexes = &instance.mutexes;
    // SAFETY: SQLite's call, passed on.
    unsafe {
        if mutex == mutexes.handles.replaced.get() { leave_memory(mutex, instance) } else { mutexes.leave.get()(mutex) }
    }
}

#[cold]
#[inline(never)]
unsafe extern "C" fn leave_memory(mutex: *mut c_void, instance: &Instance) {
    let mutexes = &instance.mutexes;
    if !mutexes.malloc_mutex.is_held() {
        // SAFETY: SQLite's call, passed on. The program entered it before SQLite was initialized.
        return unsafe { mutexes.own_leave.get()(mutex) };
    }
    let resets = status::take_resets(instance);
    let [(in_use, _), ..] = instance.mirror.memory.get();
    let limits_need_attention = limits::need_attention(instance, in_use);
    mutexes.malloc_mutex.leave();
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
        unsafe { instance.mutexes.own_enter.get()(mutex) };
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
        unsafe { instance.mutexes.own_leave.get()(mutex) }
    }
    let thread = this_thread();
    if thread.reentered_mutex.get() != mutex {
        let is_done = connections::try_leaving(thread, instance, mutex);
        // SAFETY: SQLite's call, passed on.
        unsafe { if is_done { instance.mutexes.own_leave.get()(mutex) } else { slowly(mutex, instance) } }
    }
}

/// # Safety
/// As for `xMutexTry`.
pub unsafe fn try_enter(instance: &Instance, mutex: *mut c_void) -> c_int {
    let mutexes = &instance.mutexes;
    if mutex == mutexes.handles.replaced.get() {
        return if mutexes.malloc_mutex.try_enter() { SQLITE_OK } else { SQLITE_BUSY };
    }
    // SAFETY: SQLite's call, passed on.
    let result = mutexes.original.get().xMutexTry.map_or(SQLITE_OK, |try_enter| unsafe { try_enter(mutex) });
    if result == SQLITE_OK && mutexes.enter.get() == instance.callbacks.tracked_enter {
        connections::entered(instance, mutex);
    }
    result
}

/// Wraps `xMutexHeld`, or for `xMutexNotheld`. SQLite's assertions call them.
///
/// # Safety
/// As for those.
pub unsafe fn check<const HELD: bool>(instance: &Instance, mutex: *mut c_void) -> c_int {
    let mutexes = &instance.mutexes;
    if mutex == mutexes.handles.replaced.get() {
        return (mutexes.malloc_mutex.is_held() == HELD).into();
    }
    let MutexMethods { xMutexHeld: held, xMutexNotheld: not_held, .. } = mutexes.original.get();
    // SAFETY: SQLite's call, passed on.
    if HELD { held } else { not_held }.map_or(1, |check| unsafe { check(mutex) })
}

/// # Safety
/// As for `xMutexFree`.
pub unsafe fn free(instance: &Instance, mutex: *mut c_void) {
    connections::freeing(instance, mutex);
    if let Some(free) = instance.mutexes.original.get().xMutexFree {
        // SAFETY: SQLite's call, passed on.
        unsafe { free(mutex) };
    }
}
