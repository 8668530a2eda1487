//! Keeps the limits on each copy's domain of the ledger equal to its own, and every copy under the caps.
//!
//! SQLite goes on storing both limits, so they clamp each other and read back as always. We look at them again
//! whenever its malloc mutex is left.

use super::instance::{Counting, Instance};
use super::page_cache::CacheKind;
use super::phase::History;
use super::probe::{self, LimitVariables};
use super::symbols::Sqlite;
use crate::account::ledger::{Limit, Limits};
use crate::account::thread_state::{scoped, this_thread};
use crate::alloc::pressure;
use crate::os::sync::AtomicI64;
use crate::settings;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// The limits that the program asked of sqalloc, for the copies that start afterwards.
struct Asked {
    soft: AtomicI64,
    hard: AtomicI64,
    /// How often it has.
    count: AtomicU32,
}

static ASKED: Asked = Asked { soft: AtomicI64::new(0), hard: AtomicI64::new(0), count: AtomicU32::new(0) };

pub fn asked() -> Limits {
    Limits { soft: ASKED.soft.load(Relaxed), hard: ASKED.hard.load(Relaxed) }
}

/// Returns them as they were, and as they are.
pub fn ask_of_later_copies(which: Limit, limit: i64) -> (Limits, Limits) {
    let (prior, new) = (asked(), asked().with(which, limit));
    ASKED.soft.store(new.soft, Relaxed);
    ASKED.hard.store(new.hard, Relaxed);
    ASKED.count.fetch_add((limit >= 0).into(), Relaxed);
    (prior, new)
}

/// SQLite forgets its limits as it shuts down, so it gets those again only if the program asks again.
pub fn note_shutdown(instance: &Instance) {
    instance.history.set(History {
        has_run: true,
        may_have_old_blocks: true,
        asks_at_shutdown: ASKED.count.load(Relaxed),
    });
}

/// Runs `work`, which calls SQLite's limit functions, so that the mutex wrappers can tell those calls from the
/// program's. It does nothing if the thread is in such a call already.
fn as_own_call(work: impl FnOnce()) {
    if !this_thread().is_setting_limits.get() {
        scoped(|thread| &thread.is_setting_limits, true, work);
    }
}

/// Whether [`follow`] or [`clear_nearly_full`] may have anything to do. Its malloc mutex is held.
#[inline]
pub fn need_attention(instance: &Instance, mirrored_use: i64) -> bool {
    debug_assert!(instance.malloc_mutex.is_held());
    let Some(limits) = instance.limit_variables.get().map(LimitVariables::get) else { return true };
    instance.mirror.limits.replace(Some(limits)) != Some(limits)
        || instance.cache_kind.get() != CacheKind::Sqalloc && (1..=mirrored_use).contains(&limits.soft)
}

/// To be called when its limits may have changed. It repeats until they hold still, so that of two threads
/// that race here the last leaves the newest.
pub fn follow(instance: &Instance) {
    // Its limit functions would wait for it to start.
    if instance.phase().is_initializing() {
        return;
    }
    as_own_call(|| {
        let mut applied = None;
        while let Some(limits) = tighten(&instance.sqlite, settings::get().caps).filter(|&new| applied != Some(new)) {
            if instance.is_running_as(Counting::Ledger) {
                pressure::set_limits(instance.domain, limits);
            }
            applied = Some(limits);
        }
    });
}

/// If a soft limit is set below the use that SQLite was shown, it sets its `nearlyFull` flag. Only its own
/// accounting would clear that, so its page cache would never grow again. Setting the limit once more does.
pub fn clear_nearly_full(instance: &Instance, mirrored_use: i64) {
    if instance.cache_kind.get() == CacheKind::Sqalloc || instance.phase().is_initializing() {
        return;
    }
    as_own_call(|| {
        let soft = instance.sqlite.set_limit(Limit::Soft, -1);
        if (1..=mirrored_use).contains(&soft) {
            let prior = instance.sqlite.set_limit(Limit::Soft, soft);
            if prior != soft {
                // Another thread came in between.
                instance.sqlite.set_limit(Limit::Soft, prior);
                copy_to_ledger(instance);
            }
        }
    });
}

fn copy_to_ledger(instance: &Instance) {
    if let Some(limits) = instance.sqlite.limits() {
        pressure::set_limits(instance.domain, limits);
    }
}

/// For a copy whose page cache has just started: gives it the limits that were set before it did.
pub fn start(instance: &Instance) {
    as_own_call(|| {
        probe::find_limit_variables(instance);
        instance.history.update(|history| History { has_run: true, ..history });
        if instance.history.get().asks_at_shutdown != ASKED.count.load(Relaxed) {
            tighten(&instance.sqlite, asked());
        }
    });
}

/// As SQLite's limit functions, but never above the caps.
#[inline(never)]
pub fn set(instance: &Instance, which: Limit, limit: i64) -> i64 {
    let prior = instance.sqlite.set_limit(which, limit);
    if limit >= 0 {
        follow(instance);
    }
    prior
}

/// The same, and the limit holds even where the program turned MEMSTATUS off.
pub fn enforce(instance: &Instance, which: Limit, limit: i64) -> i64 {
    let prior = set(instance, which, limit);
    if limit >= 0 && instance.is_running_as(Counting::Off) {
        copy_to_ledger(instance);
    }
    prior
}

/// Lowers its limits to `caps`, and returns them.
fn tighten(sqlite: &Sqlite, caps: Limits) -> Option<Limits> {
    let found = sqlite.limits()?;
    let capped = found.capped(caps);
    if caps != Limits::NONE && capped != found {
        sqlite.set_limits(capped);
    }
    Some(capped)
}
