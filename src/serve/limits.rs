//! Keeps the ledger's limits equal to those of the copy that it counts for, and every copy under the caps.
//!
//! SQLite goes on storing both limits, so they clamp each other and read back as always. Its PRAGMAs may
//! pass us by, but with MEMSTATUS off its malloc mutex is taken for little else: whenever that mutex is
//! left, we read the limits again.

use super::served::{self, Mode, Phase, Served};
use super::sqlite::Sqlite;
use crate::allocator::pressure;
use crate::ledger::{Limit, Limits};
use crate::os::tls::READING_LIMITS;
use crate::settings;
use core::ffi::c_void;
use core::ptr;

/// Stands in for `xMutexLeave`.
///
/// # Safety
/// As for that.
#[inline(always)]
pub unsafe fn leave_mutex(served: &Served, mutex: *mut c_void) {
    #[cold]
    #[inline(never)]
    unsafe extern "C" fn leave_and_follow(mutex: *mut c_void, served: &Served) {
        // SAFETY: SQLite's call, passed on.
        served.setup.mutexes.get().xMutexLeave.inspect(|leave| unsafe { leave(mutex) });
        follow(served);
    }
    // SAFETY: SQLite's call, passed on.
    unsafe {
        match served.setup.mutexes.get().xMutexLeave {
            Some(leave) if mutex != served.setup.malloc_mutex.get() => leave(mutex),
            _ => leave_and_follow(mutex, served),
        }
    }
}

/// To be called when its limits may have changed. It repeats until they hold still, so that of two threads
/// that race here the last leaves the newest.
pub fn follow(served: &Served) {
    if !READING_LIMITS.get().is_null()
        || matches!(served.phase.get(), Phase::Starting | Phase::Settled | Phase::Stalled)
    {
        return;
    }
    READING_LIMITS.set(ptr::dangling_mut());
    let mut applied = None;
    while let Some(limits) = tighten(&served.sqlite, settings::get().caps).filter(|&limits| applied != Some(limits)) {
        if served.is_first() && served.mode.get() == Mode::Ledger {
            pressure::set_limits(limits);
        }
        applied = Some(limits);
    }
    READING_LIMITS.set(ptr::null_mut());
}

/// For a copy that is starting: gives it the limits that were set before any did, and reads those that
/// it was built with.
pub fn hand_over(served: &Served) {
    if served.is_first() || served::first().is_none() {
        tighten(&served.sqlite, pressure::limits());
        if !served.is_first() {
            // It enforces them itself, and the program can lift them there.
            pressure::set_limits(Limits::NONE);
        }
    }
    served.phase.set(Phase::Running);
    follow(served);
}

/// As SQLite's limit functions, but the limit holds even where the program turned MEMSTATUS off.
pub fn set(served: &Served, which: Limit, limit: i64) -> i64 {
    let prior = served.sqlite.set_limit(which, limit);
    if limit >= 0 {
        follow(served);
        if served.is_first() && served.mode.get() == Mode::Off {
            served.sqlite.limits().inspect(|&limits| pressure::set_limits(limits));
        }
    }
    prior
}

/// Lowers its limits to `caps`, and returns them.
fn tighten(sqlite: &Sqlite, caps: Limits) -> Option<Limits> {
    let found = sqlite.limits()?;
    let capped = found.capped(caps);
    if caps != Limits::NONE && capped != found {
        sqlite.set_limit(Limit::Hard, capped.hard);
        sqlite.set_limit(Limit::Soft, capped.soft);
    }
    Some(capped)
}
