//! Keeps the limits on each copy's domain of the ledger equal to its own, and every copy under the caps.
//!
//! SQLite goes on storing both limits, so they clamp each other and read back as always. We look at them again
//! whenever its malloc mutex is left.

use super::instance::{Mode, Pages, Phase, Served};
use super::limit_words::LimitWords;
use super::own_call;
use super::symbols::Sqlite;
use crate::account::ledger::{Limit, Limits};
use crate::alloc::pressure;
use crate::os::sync::AtomicI64;
use crate::settings;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// The soft and the hard limit that the program asked of sqalloc, for the copies that start afterwards.
static ASKED: [AtomicI64; 2] = [const { AtomicI64::new(0) }; _];
/// How often it has.
static ASKS: AtomicU32 = AtomicU32::new(0);

pub fn asked() -> Limits {
    Limits { soft: ASKED[0].load(Relaxed), hard: ASKED[1].load(Relaxed) }
}

/// Returns them as they were, and as they are.
pub fn ask_of_later_copies(which: Limit, limit: i64) -> (Limits, Limits) {
    let (prior, new) = (asked(), asked().with(which, limit));
    ASKED[0].store(new.soft, Relaxed);
    ASKED[1].store(new.hard, Relaxed);
    ASKS.fetch_add((limit >= 0).into(), Relaxed);
    (prior, new)
}

/// SQLite forgets its limits as it shuts down, so it gets those again only if the program asks again.
pub fn note_shutdown(served: &Served) {
    served.setup.asks_at_shutdown.set(ASKS.load(Relaxed));
}

/// Runs `work`, which calls SQLite's limit functions, unless it is inside one already or they would wait for SQLite to
/// start.
fn as_own_call(served: &Served, work: impl FnOnce()) {
    if !matches!(served.phase.get(), Phase::Starting | Phase::Settled | Phase::Stalled) {
        own_call::setting_limits(work);
    }
}

/// Whether [`follow`] or [`lower_the_alarm`] may have anything to do. Its malloc mutex is held.
#[inline]
pub fn need_attention(served: &Served, shown_use: i64) -> bool {
    let Some(limits) = served.setup.limit_words.get().map(LimitWords::get) else { return true };
    served.setup.shown.limits.replace(Some(limits)) != Some(limits)
        || served.pages.get() != Pages::Sqalloc && (1..=shown_use).contains(&limits.soft)
}

/// To be called when its limits may have changed. It repeats until they hold still, so that of two threads
/// that race here the last leaves the newest.
pub fn follow(served: &Served) {
    as_own_call(served, || {
        let mut applied = None;
        while let Some(limits) = tighten(&served.sqlite, settings::get().caps).filter(|&new| applied != Some(new)) {
            if served.is_running_as(Mode::Ledger) {
                pressure::set_limits(served.domain(), limits);
            }
            applied = Some(limits);
        }
    });
}

/// If a soft limit is set below the use that SQLite was shown, it notes that memory is nearly full. Only its own
/// accounting would take that back, so its page cache would never grow again. Setting the limit once more does.
pub fn lower_the_alarm(served: &Served, shown_use: i64) {
    if served.pages.get() == Pages::Sqalloc {
        return;
    }
    as_own_call(served, || {
        let soft = served.sqlite.set_limit(Limit::Soft, -1);
        if (1..=shown_use).contains(&soft) {
            let prior = served.sqlite.set_limit(Limit::Soft, soft);
            if prior != soft {
                // Another thread came in between.
                served.sqlite.set_limit(Limit::Soft, prior);
                served.sqlite.limits().into_iter().for_each(|limits| pressure::set_limits(served.domain(), limits));
            }
        }
    });
}

/// For a copy that is starting: gives it the limits that were set before it did, and reads those that it was built with.
pub fn hand_over(served: &Served) {
    let setup = &served.setup;
    own_call::setting_limits(|| {
        if let (None, Some(counters), Some(module)) = (setup.limit_words.get(), setup.counters.get(), setup.module) {
            setup.limit_words.set(LimitWords::find(&served.sqlite, module, counters.address()));
        }
        setup.has_run.set(true);
        if setup.asks_at_shutdown.get() != ASKS.load(Relaxed) {
            tighten(&served.sqlite, asked());
        }
    });
    served.phase.set(Phase::Running);
    follow(served);
}

/// As SQLite's limit functions, but the limit holds even where the program turned MEMSTATUS off.
pub fn set(served: &Served, which: Limit, limit: i64) -> i64 {
    let prior = served.sqlite.set_limit(which, limit);
    if limit >= 0 {
        follow(served);
        if served.is_running_as(Mode::Off)
            && let Some(limits) = served.sqlite.limits()
        {
            pressure::set_limits(served.domain(), limits);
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
