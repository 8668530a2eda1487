//! All that a thread keeps between calls, and what it must remember while a call passes through SQLite.

use super::ledger::Account;
use super::owners::row::{Meter, Row};
use crate::heap::ThreadCache;
use crate::heap::block::Block;
use crate::os::tls;
use core::cell::Cell;
use core::ffi::c_void;
use core::mem::offset_of;
use core::ptr::NonNull;

/// A thread's account in the ledger, with its cache of free blocks.
pub type ThreadAccount = Account<ThreadCache>;

/// How much a request matters.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Priority {
    Ordinary = 0,
    /// The caller does as well without, so a failure takes nobody's pages and is no refusal.
    Optional,
    /// A cache can't go on without this page.
    Page,
    /// SQLite is allocating for our own sake.
    Library,
}

/// A reclaimer evicts at most this many pages at a time.
pub const BATCH_PAGES: usize = 64;

/// Room for the blocks of one such batch, and for the cache's own arrays.
pub struct DeferredFrees {
    pub blocks: [Cell<Option<Block>>; BATCH_PAGES + 8],
    pub count: Cell<usize>,
}

/// Each field starts as zeros. The first eight fill one cache line, and are all that a fast path reads.
#[repr(C)]
pub struct ThreadState {
    /// Its account, unless the thread has to take the instrumented paths.
    pub fast_account: Cell<Option<NonNull<ThreadAccount>>>,
    pub account: Cell<Option<NonNull<ThreadAccount>>>,
    /// The last size that SQLite asked us to round up.
    pub last_request: Cell<usize>,
    /// The meter on which its owner pays, if it has one at hand.
    pub meter: Cell<Option<&'static Meter>>,
    /// The last connection that it has entered, the budget that it is in, and its own row among the owners.
    pub connection: Cell<Option<&'static Row>>,
    pub budget: Cell<Option<&'static Row>>,
    pub own_row: Cell<Option<&'static Row>>,
    /// The mutex of a connection that we are calling SQLite about, while the thread holds it already.
    pub reentered_mutex: Cell<*mut c_void>,
    /// A recursive mutex that it has just made, which is a connection's if a page cache comes next.
    pub new_mutex: Cell<*mut c_void>,
    /// Where its frees wait while it is in another connection's cache. They lie on its stack.
    pub deferred_frees: Cell<Option<NonNull<DeferredFrees>>>,
    /// The bytes of pages that it has added and that others can evict.
    pub evictable_bytes: Cell<isize>,
    /// The time in milliseconds at which it last waited in vain for others to free memory.
    pub waited_in_vain_at: Cell<usize>,
    /// A bit for each fork under way on this thread, the latest lowest: whether that one holds our locks.
    pub forks: Cell<usize>,
    /// How many calls it has made without an account.
    pub early_calls: Cell<usize>,
    /// That of the requests which SQLite makes during a call of ours.
    pub priority: Cell<Priority>,
    /// Whether we are calling SQLite's limit functions.
    pub is_setting_limits: Cell<bool>,
    pub has_exited: Cell<bool>,
}

#[inline(always)]
pub fn this_thread() -> &'static ThreadState {
    // SAFETY: this is the only call. Each field is a cell, in which zeros are `None`, null, 0, false or `Ordinary`.
    unsafe { tls::state() }
}

/// Reads [`ThreadState::fast_account`] in the fewest instructions.
#[inline(always)]
pub fn fast_account() -> Option<NonNull<ThreadAccount>> {
    // SAFETY: that field is a cell of a pointer.
    NonNull::new(unsafe { tls::read_word::<{ offset_of!(ThreadState, fast_account) }>() }.cast())
}

/// Writes [`ThreadState::last_request`] in the fewest instructions.
#[inline(always)]
pub fn set_last_request(size: usize) {
    // SAFETY: that field is a cell of a `usize`.
    unsafe { tls::write_word::<{ offset_of!(ThreadState, last_request) }>(size) }
}

/// Runs `work` with a field of the thread's state set to `value`.
#[inline(always)]
pub fn scoped<T, R>(field: fn(&ThreadState) -> &Cell<T>, value: T, work: impl FnOnce() -> R) -> R {
    let outer = field(this_thread()).replace(value);
    let result = work();
    field(this_thread()).set(outer);
    result
}
