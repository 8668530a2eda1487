//! Gives the child of a fork the whole size and limit, whatever the parent's other threads were doing.

use super::member::{Handle, SEIZING};
use super::{quota, registry};
use crate::os::lock::ForkLock;
use core::sync::atomic::Ordering::Relaxed;

pub fn lock() -> &'static dyn ForkLock {
    &SEIZING
}

/// # Safety
/// The caller is the process's only thread, and the parent held [`lock`] for the fork.
pub unsafe fn forget_other_threads() {
    SEIZING.reset();
    // Only what has to change is written, since that copies its memory.
    for entry in (0..registry::len()).filter_map(registry::entry) {
        entry.claim.release_if_claimed();
        if entry.freeing.load(Relaxed) > 0 {
            entry.freeing.store(0, Relaxed);
        }
    }
    for entry in registry::entries() {
        // SAFETY: it is occupied, and no other thread is left to close it.
        let handle = unsafe { Handle::of(entry) };
        if handle.member().lock.is_busy() {
            handle.strand(entry);
        }
    }
    quota::recount(registry::entries().map(|entry| &entry.quota));
}
