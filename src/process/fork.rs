//! Holds every lock across `fork`, in the one order that the library takes them.

use crate::allocator::{LEDGER, control, pressure, threads};
use crate::backends::{self, heap};
use crate::config::slot;
use crate::host;
use crate::os::lock::ForkLock;
use crate::os::{loader, thread};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The sooner the better: a handler registered before ours runs while we hold every lock.
#[inline(always)]
pub fn register() {
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    if !REGISTERED.swap(true, Relaxed) {
        thread::at_fork(prepare, resume, resume_child);
    }
}

fn locks_above_ledger() -> impl Iterator<Item = &'static dyn ForkLock> {
    let [life_cycle, serial, limits, custom_ledger] = slot::fork_locks();
    let outer = [life_cycle, serial].into_iter().chain(host::fork_locks());
    outer.chain([loader::fork_lock(), limits, custom_ledger, control::fork_lock(), pressure::fork_lock()])
}

extern "C" fn prepare() {
    locks_above_ledger().for_each(ForkLock::hold);
    LEDGER.hold_for_fork();
    heap::membership_lock().hold();
    backends::fork_locks().for_each(ForkLock::hold);
}

unsafe extern "C" fn resume() {
    let rest = [heap::membership_lock(), LEDGER.fork_lock()].into_iter().chain(locks_above_ledger());
    // SAFETY: `prepare` held these very locks, on this thread or the one it is a copy of.
    backends::fork_locks().chain(rest).for_each(|lock| unsafe { lock.release() });
}

unsafe extern "C" fn resume_child() {
    // SAFETY: follows `prepare`.
    unsafe { resume() };
    // SAFETY: this is the child, and has only this thread.
    unsafe { threads::drop_others() };
}
