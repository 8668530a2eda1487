//! A SQLite that starts with an allocator of the program's, which may or may not be a wrapper of ours.

use super::coverage::{self, Escapes};
use super::instance::{NotOurs, Phase, Served};
use super::limits;
use crate::alloc::LEDGER;
use core::sync::atomic::Ordering::Relaxed;

pub const OWN_ALLOCATOR: &str = "the program has its own allocator; limit the whole process instead, as with a cgroup";
const WITHOUT_MEMSTATUS: &str =
    "the program has its own allocator, with MEMSTATUS off; limit the whole process instead, as with a cgroup";
const NOT_STARTED: &str = "the program wraps the allocator, and does not call its xInit; set only a hard limit";

/// Whether its blocks come from us. SQLite is initializing on this thread.
fn is_a_wrapper(served: &Served) -> bool {
    let blocks = || LEDGER.figures(Some(served.domain())).blocks;
    let before = blocks();
    // SQLite's own mutexes show it, unless the blocks may be from an earlier start. Otherwise we have to ask for one.
    !served.setup.may_have_old_blocks.replace(true) && before > 0
        || served.sqlite.allocator().is_some_and(|methods| {
            let (Some(malloc), Some(free), Some(round_up)) = (methods.xMalloc, methods.xFree, methods.xRoundup) else {
                return false;
            };
            // SAFETY: these are the calls that SQLite would make, and their `xInit` has succeeded.
            unsafe {
                let (block, is_ours) = (malloc(round_up(8)), blocks() > before);
                if !block.is_null() {
                    free(block);
                }
                is_ours
            }
        })
}

/// For one whose table has called our `xInit`. Returns false if it is a wrapper, or nobody asks.
pub fn note_if_only_started_by_us(served: &Served) -> bool {
    let is_own = coverage::is_watched() && !is_a_wrapper(served);
    if is_own {
        note(served, served.setup.choices.get().memstatus);
    }
    is_own
}

/// For one that has not. If it counts, it can enforce the operator's limits, provided that we would hear of the program
/// lifting them.
pub fn cap(served: &Served) {
    served.phase.set(Phase::Attaching);
    let counts = served.setup.choices.get().verified(&served.sqlite, served.setup.module).memstatus;
    let is_a_wrapper = is_a_wrapper(served);
    if served.hears_config() || is_a_wrapper {
        limits::follow(served);
    }
    served.phase.set(Phase::Idle);
    served.why_not_our_cache.set(Some(NotOurs::OwnAllocator));
    if is_a_wrapper {
        coverage::note(&served.module, Escapes::AllButTheCaps, NOT_STARTED);
    } else if served.hears_config() {
        note(served, counts);
    } else {
        coverage::note(&served.module, Escapes::All, OWN_ALLOCATOR);
    }
}

fn note(served: &Served, counts: bool) {
    served.is_capped.store(counts, Relaxed);
    let (escapes, why) =
        if counts { (Escapes::AllButTheCaps, OWN_ALLOCATOR) } else { (Escapes::All, WITHOUT_MEMSTATUS) };
    coverage::note(&served.module, escapes, why);
}
