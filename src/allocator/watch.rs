//! Tells a higher layer when the figures may have changed. No fast path comes here.

use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use core::{mem, ptr};

#[derive(Clone, Copy, PartialEq)]
pub enum Event {
    /// An allocation, resize or free went to the books, or a page cache passed on its counts.
    Booked,
    /// One of the owners' [totals](crate::owners::totals) may have changed, or a connection's census.
    Changed,
    /// A request failed.
    Refused,
    /// Something else changed the figures: a limit, a trim or a reset.
    Adjusted,
    /// A SQLite is beyond our reach, and so may never cause another event.
    Uncovered,
}

type Watcher = fn(Event);

static WATCHER: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

/// The watcher may take a snapshot, but must not allocate.
pub fn set_watcher(watcher: Watcher) {
    WATCHER.store(watcher as *mut (), Relaxed);
}

/// The caller is in no visit, and holds no lock that a snapshot takes.
#[inline(always)]
pub fn tell(event: Event) {
    // SAFETY: `set_watcher` stored null or such a function.
    if let Some(watcher) = unsafe { mem::transmute::<*mut (), Option<Watcher>>(WATCHER.load(Relaxed)) } {
        watcher(event);
    }
}
