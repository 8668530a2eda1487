//! The phases of an instance's [life cycle](super::lifecycle), and the value that each one establishes.
//!
//! A phase replaces its value whole. No shutdown drops one, because SQLite still calls our callbacks afterwards:
//! `xMutexEnd` comes last, a connection may outlive the shutdown, and a program's wrapper may keep our functions.

use crate::ffi::MutexMethods;
use crate::settings::Accounting;
use core::cell::Cell;
use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::AtomicBool;

/// Where an instance is in its [life cycle](super::lifecycle).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// It is shut down, or runs on an allocator that did not call our `xInit`.
    Idle,
    /// We are calling its `sqlite3_config`, which may come back to us.
    Configuring,
    /// Our `xInit` has run.
    Starting,
    /// We have decided who counts, and wrapped its mutexes.
    Decided,
    /// Its page cache did not start, and is no longer hooked. The program may give it another, and try again.
    CacheFailed,
    /// It `is_direct` while nothing counts or wraps between its functions and our allocator.
    Running {
        is_direct: bool,
    },
    Unloaded,
}

impl Phase {
    /// Whether it is in the middle of `sqlite3_initialize`, or has failed there.
    pub fn is_initializing(self) -> bool {
        matches!(self, Self::Starting | Self::Decided | Self::CacheFailed)
    }

    pub fn may_lead_to(self, next: Self) -> bool {
        match next {
            Self::Idle => self == Self::Configuring,
            Self::Configuring => self != Self::Unloaded,
            Self::Starting => self == Self::Idle,
            Self::Decided => matches!(self, Self::Starting | Self::CacheFailed),
            Self::CacheFailed | Self::Running { is_direct: true } => self == Self::Decided,
            Self::Running { is_direct: false } => matches!(self, Self::Decided | Self::Running { .. }),
            Self::Unloaded => true,
        }
    }
}

/// Which `sqalloc_sqlite3.c` it was compiled from.
#[derive(Clone, Copy, PartialEq)]
pub enum Embedding {
    /// It does not notify us of `sqlite3_release_memory`, or of a `sqlite3_config` call that is about to be made.
    FirstRelease,
    Current,
}

/// How we came to it, which is settled before it starts. More than one way may apply.
#[derive(Default)]
pub struct Route {
    pub embedding: Cell<Option<Embedding>>,
    /// What an install call asked for.
    pub installed_as: Cell<Option<Accounting>>,
    /// Its default `xMalloc`, where we take the default's place.
    pub default_malloc: Cell<Option<unsafe extern "C" fn(c_int) -> *mut c_void>>,
    /// Whether other modules' calls to it were bound to our wrappers, and to our shortcuts too.
    pub has_wrappers: Cell<bool>,
    pub has_shortcuts: Cell<bool>,
    /// Whether its module's `_init` has called us. A second call is a new load.
    pub was_announced: AtomicBool,
}

pub type MutexFn = unsafe extern "C" fn(*mut c_void);

/// SQLite's own mutexes, as they are found while it is `Starting`.
#[derive(Clone, Copy)]
pub struct Starting {
    pub methods: MutexMethods,
    /// Two of those methods, in a form that needs no test before a call.
    pub enter: MutexFn,
    pub leave: MutexFn,
    /// Its malloc mutex, which is null if it runs without mutexes; and those of its page memory and its idle pages.
    pub memory: *mut c_void,
    pub pages: *mut c_void,
    pub idle_list: *mut c_void,
}

/// Which mutexes our wrappers intercept, once it is `Decided` who counts. Null stands for none.
#[derive(Clone, Copy, Default)]
pub struct Decided {
    /// The range of the three static mutexes, if we watch them being entered.
    pub lowest: *mut c_void,
    pub highest: *mut c_void,
    /// The malloc mutex, if ours takes its place.
    pub replaced: *mut c_void,
}

/// What having been `Running` leaves for the next start.
#[derive(Clone, Copy, Default)]
pub struct History {
    pub has_run: bool,
    pub may_have_old_blocks: bool,
    /// How many limits the program had asked of sqalloc when it was last shut down.
    pub asks_at_shutdown: u32,
}

impl Default for Starting {
    fn default() -> Self {
        extern "C" fn nothing(_: *mut c_void) {}
        let [memory, pages, idle_list] = [ptr::null_mut(); _];
        Self { methods: MutexMethods::default(), enter: nothing, leave: nothing, memory, pages, idle_list }
    }
}

#[cfg(test)]
mod tests {
    use super::Phase::{self, *};
    use crate::os::cell::EnumCell;

    const DIRECT: Phase = Running { is_direct: true };
    const INDIRECT: Phase = Running { is_direct: false };

    #[test]
    fn a_life_with_a_failed_start_and_a_late_wrapper_is_legal() {
        let life =
            [Configuring, Idle, Starting, Decided, CacheFailed, Decided, DIRECT, INDIRECT, Configuring, Unloaded];
        let phase = EnumCell::new(Idle);
        for next in life {
            assert!(phase.get().may_lead_to(next), "{next:?}");
            phase.set(next);
            assert_eq!(phase.get(), next);
        }
    }

    #[test]
    fn no_step_may_be_skipped_or_taken_back() {
        let steps = [(Idle, Decided), (Starting, DIRECT), (CacheFailed, INDIRECT), (INDIRECT, DIRECT), (DIRECT, Idle)];
        for (from, to) in steps.into_iter().chain([(DIRECT, Starting), (Unloaded, Configuring)]) {
            assert!(!from.may_lead_to(to), "{from:?} to {to:?}");
        }
    }
}
