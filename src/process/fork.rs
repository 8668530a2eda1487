//! Holds every lock across `fork`, in the one order that the library takes them.
//!
//! A signal handler may fork while its own thread is inside the library. Then nothing is held: with one
//! thread the child just finishes the interrupted call, and with more, POSIX lets it do little but exec.

use crate::account::owners::{refusal, table};
use crate::account::thread_state::this_thread;
use crate::alloc::{LEDGER, control, pressure, reclaim, threads};
use crate::os::lock::{self, ForkLock};
use crate::os::{loader, thread};
use crate::pcache::pool;
use crate::sqlite::{coverage, registry};
use crate::{backends, heap, standalone, stats_file};
use core::sync::atomic::Ordering::Relaxed;

/// The sooner the better: a handler registered before ours runs while we hold every lock.
#[inline(always)]
pub fn register() {
    if !super::PROCESS.has_fork_handlers.swap(true, Relaxed) {
        thread::at_fork(prepare, resume, resume_child);
    }
}

/// Whether this is a signal handler, on a thread that is in the middle of a call to us.
pub fn interrupted_us() -> bool {
    lock::any_is_held() || threads::is_in_account()
}

fn locks_above_ledger() -> [&'static dyn ForkLock; 11] {
    let [life_cycle, serial, limits, custom_ledger] = standalone::fork_locks();
    let (registry, loader, caches) = (registry::fork_lock(), loader::fork_lock(), pool::fork::lock());
    let (users, file) = (control::fork_lock(), stats_file::fork_lock());
    let (uncovered, in_force) = (coverage::fork_lock(), pressure::fork_lock());
    [life_cycle, serial, registry, loader, limits, custom_ledger, caches, users, file, uncovered, in_force]
}

extern "C" fn prepare() {
    let holds = !interrupted_us();
    this_thread().forks.update(|forks| forks << 1 | usize::from(holds));
    if holds {
        locks_above_ledger().into_iter().for_each(ForkLock::hold);
        LEDGER.hold_for_fork();
        table::fork_lock().hold();
        refusal::fork_lock().hold();
        heap::membership_lock().hold();
        backends::fork_locks().for_each(ForkLock::hold);
    }
}

/// Returns whether the locks were held.
///
/// # Safety
/// It follows `prepare`, on this thread or the one it is a copy of.
unsafe fn finish() -> bool {
    let held = this_thread().forks.get() & 1 == 1;
    this_thread().forks.update(|forks| forks >> 1);
    if held {
        let rest = [heap::membership_lock(), refusal::fork_lock(), table::fork_lock(), LEDGER.fork_lock()]
            .into_iter()
            .chain(locks_above_ledger());
        // SAFETY: `prepare` held these very locks.
        backends::fork_locks().chain(rest).for_each(|lock| unsafe { lock.release() });
    }
    held
}

unsafe extern "C" fn resume() {
    // SAFETY: follows `prepare`.
    unsafe { finish() };
}

unsafe extern "C" fn resume_child() {
    // SAFETY: follows `prepare`.
    if unsafe { finish() } {
        // SAFETY: this is the child, and has only this thread. The locks were held.
        unsafe {
            threads::forget_other_threads();
            pool::fork::forget_other_threads();
        }
        reclaim::forget_other_threads();
        registry::forget_other_threads();
        loader::note_fork();
        stats_file::leave_parents_file();
    }
}
