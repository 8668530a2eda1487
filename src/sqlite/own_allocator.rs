//! A SQLite that starts with an allocator of the program's, which may or may not be a wrapper of ours.

use super::coverage::{self, Coverage};
use super::instance::Instance;
use super::page_cache::CacheObstacle;
use super::phase::{History, Phase};
use super::{limits, probe};
use crate::alloc::LEDGER;
use core::sync::atomic::Ordering::Relaxed;

pub const OWN_ALLOCATOR: &str = "the program has its own allocator; limit the whole process instead, as with a cgroup";
const WITHOUT_MEMSTATUS: &str =
    "the program has its own allocator, with MEMSTATUS off; limit the whole process instead, as with a cgroup";
const NOT_STARTED: &str = "the program wraps the allocator, and does not call its xInit; set only a hard limit";

/// Whether its blocks come from us. SQLite is initializing on this thread.
fn is_a_wrapper(instance: &Instance) -> bool {
    let blocks = || LEDGER.figures(Some(instance.domain)).blocks;
    let (before, history) = (blocks(), instance.history.get());
    instance.history.set(History { may_have_old_blocks: true, ..history });
    // SQLite's own mutexes show it, unless the blocks may be from an earlier start. Otherwise we have to ask for one.
    if !history.may_have_old_blocks && before > 0 {
        return true;
    }
    let methods = instance.sqlite.allocator().unwrap_or_default();
    let (Some(malloc), Some(free), Some(round_up)) = (methods.xMalloc, methods.xFree, methods.xRoundup) else {
        return false;
    };
    // SAFETY: these are the calls that SQLite would make, and their `xInit` has succeeded.
    unsafe {
        let block = malloc(round_up(8));
        let is_ours = blocks() > before;
        if !block.is_null() {
            free(block);
        }
        is_ours
    }
}

/// For one whose table has called our `xInit`. Returns false if it is a wrapper, or nobody asks.
pub fn note_if_only_started_by_us(instance: &Instance) -> bool {
    let is_own = coverage::is_watched() && !is_a_wrapper(instance);
    if is_own {
        note(instance, instance.options.get().memstatus);
    }
    is_own
}

/// For one that has not. If it counts, it can enforce the operator's limits, provided that we would detect the program
/// lifting them.
pub fn cap(instance: &Instance) {
    instance.set_phase(Phase::Configuring);
    let counts = probe::options(instance).memstatus;
    let is_a_wrapper = is_a_wrapper(instance);
    if instance.intercepts_config() || is_a_wrapper {
        limits::follow(instance);
    }
    instance.set_phase(Phase::Idle);
    instance.cache_obstacle.set(Some(CacheObstacle::OwnAllocator));
    if is_a_wrapper {
        coverage::note(&instance.path, Coverage::CapsOnly, NOT_STARTED);
    } else if instance.intercepts_config() {
        note(instance, counts);
    } else {
        coverage::note(&instance.path, Coverage::None, OWN_ALLOCATOR);
    }
}

fn note(instance: &Instance, counts: bool) {
    instance.is_capped.store(counts, Relaxed);
    if counts {
        coverage::note(&instance.path, Coverage::CapsOnly, OWN_ALLOCATOR);
    } else {
        coverage::note(&instance.path, Coverage::None, WITHOUT_MEMSTATUS);
    }
}
