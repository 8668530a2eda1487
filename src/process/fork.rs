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

/// Outermost first. The backends' come after these, and are known only while the last of these is held.
fn locks() -> impl Iterator<Item = &'static dyn ForkLock> {
    let [life_cycle, serial, limits, custom_ledger] = standalone::fork_locks();
    let attaching = [life_cycle, serial, registry::fork_lock(), loader::fork_lock(), limits, custom_ledger];
    let settings = [control::fork_lock(), stats_file::fork_lock(), coverage::fork_lock(), pressure::fork_lock()];
    let accounts = [&LEDGER, table::fork_lock(), refusal::fork_lock()];
    attaching.into_iter().chain([pool::fork::lock()]).chain(settings).chain(accounts).chain([heap::membership_lock()])
}

extern "C" fn prepare() {
    let holds = !interrupted_us();
    this_thread().forks.update(|forks| forks << 1 | usize::from(holds));
    if holds {
        locks().for_each(ForkLock::hold);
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
        // SAFETY: `prepare` held these very locks.
        backends::fork_locks().chain(locks()).for_each(|lock| unsafe { lock.release() });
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
