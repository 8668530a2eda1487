//! malloc, realloc and free: the chosen backend, counted and limited by the ledger.
//!
//! A call tries the [`fast`] path, and otherwise takes the [`slow`] one, by way of the [`instrumented`] one while owners
//! are tracked or memory is [`wipe`]d. Under [`pressure`] from a limit, it has pages [`reclaim`]ed before it fails.
//! [`threads`] gives each thread an account, [`control`] chooses and starts the backend, and [`methods`] are its
//! `sqlite3_mem_methods`. [`hooks`] has the only calls from here to the layers above.

pub mod control;
mod fast;
pub mod hooks;
mod instrumented;
pub mod methods;
pub mod pressure;
pub mod reclaim;
mod slow;
pub mod threads;
pub mod uncounted_block;
pub mod wipe;

pub use crate::account::thread_state::Priority;
pub use fast::{allocate, allocate_with, deferring_frees, free, free_cached, resize};
pub use instrumented::{allocate_for_nobody, count_as_connection, payer};
pub use slow::{charge, round_up};

use crate::account::ledger::{DOMAINS, Domain, Ledger};
use crate::account::thread_state::{scoped, this_thread};
use crate::heap::ThreadCache;
use crate::os::cell::EnumCell;
use crate::os::lock::Lock;
use crate::os::sync::AtomicU64;
use crate::os::thread::ExitHook;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use std::sync::OnceLock;

pub static LEDGER: Ledger<ThreadCache> = Ledger::new();

/// What many calls read comes first, and a lock's alignment keeps the rest off its cache line.
#[repr(C)]
struct Allocator {
    backend: EnumCell<control::BackendKind>,
    is_wiping: AtomicBool,
    /// The byte that glibc was asked to fill freed memory with; 0 if it was not. New memory gets its complement.
    perturb: AtomicU8,
    /// Whether the ledger sends larger requests to the slow path, so that the memory which the heap keeps can decay.
    is_decaying: AtomicBool,
    /// `None` inside if this system cannot support accounts.
    exit_hook: OnceLock<Option<ExitHook>>,
    /// The capacity of all threads' caches after idle ones were last emptied, and when that was.
    swept_capacity: AtomicUsize,
    swept_at: AtomicU64,
    /// Starts that no stop has matched. A process can use us alone and under SQLite at once.
    starts: Lock<usize>,
    uncounted_blocks: [uncounted_block::Place; DOMAINS],
}

static ALLOCATOR: Allocator = Allocator {
    backend: EnumCell::new(control::BackendKind::Heap),
    is_wiping: AtomicBool::new(false),
    perturb: AtomicU8::new(0),
    is_decaying: AtomicBool::new(false),
    exit_hook: OnceLock::new(),
    swept_capacity: AtomicUsize::new(0),
    swept_at: AtomicU64::new(0),
    starts: Lock::new(0),
    uncounted_blocks: [const { uncounted_block::Place::new() }; _],
};

/// Whose limits a request goes by, and how much it matters.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct AllocFlags {
    pub domain: Domain,
    pub priority: Priority,
}

impl AllocFlags {
    pub fn ordinary(domain: Domain) -> Self {
        Self { domain, priority: Priority::Ordinary }
    }

    pub fn optional(domain: Domain) -> Self {
        Self { domain, priority: Priority::Optional }
    }

    /// For a request that came through SQLite.
    #[inline(always)]
    fn from_thread(domain: Domain) -> Self {
        Self { domain, priority: this_thread().priority.get() }
    }

    /// Whether a failure is nobody's concern but the caller's.
    fn fails_quietly(self) -> bool {
        matches!(self.priority, Priority::Optional | Priority::Library)
    }
}

/// For a call to SQLite that allocates on our behalf, and so can't be passed [`AllocFlags`].
#[inline]
pub fn with_priority<T>(priority: Priority, call: impl FnOnce() -> T) -> T {
    scoped(|thread| &thread.priority, priority, call)
}
