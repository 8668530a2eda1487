//! The safe Rust interface. The `sqalloc_` C functions are thin wrappers of it.

pub mod faults;
pub(crate) mod install;
pub(crate) mod owning;
mod stats;

pub use crate::account::owners::listing::{Owner, OwnerKind};
pub use crate::account::owners::refusal::{Cause, Refusal};
pub use crate::account::owners::statements::Statement;
pub use crate::settings::{Accounting, PageCache};

pub use owning::{Budget, Entered, heaviest_statements, last_refusal, owners, set_connection_limit};
pub use stats::{Stats, reset_peak, stats};

use crate::account::ledger::Limit;
use crate::alloc::control::{self, BackendKind};
use crate::alloc::hooks::{self, Event};
use crate::backends::fixed;
use crate::os;
use crate::pcache::pool::reclaim;
use crate::settings;
use crate::sqlite::{inventory, page_cache, registry};
use core::fmt;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

/// Why a call changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// SQLite, or the allocator, is already in use.
    TooLate,
    /// The program has no SQLite 3.31 or later that sqalloc can reach.
    NoSqlite,
    /// A fixed buffer must be at least 4096 bytes.
    BufferTooSmall,
    /// There are as many owners as can be told apart, or no memory for another.
    TooManyOwners,
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::TooLate => "SQLite is already in use; set sqalloc up before the first connection",
            Self::NoSqlite => "found no SQLite 3.31 or later to install sqalloc in",
            Self::BufferTooSmall => "a fixed buffer must be at least 4096 bytes",
            Self::TooManyOwners => "there is no room for another owner",
        })
    }
}

impl std::error::Error for Error {}

/// Makes the program's SQLite, bundled or system, allocate from sqalloc. Call it before the first
/// connection is opened. Repeating a call that succeeded does no harm.
///
/// # Errors
/// [`Error::TooLate`] if SQLite is already initialized; it then carries on as it was.
pub fn install(accounting: Accounting) -> Result<(), Error> {
    let installed = install::install(accounting);
    inventory::check_coverage();
    installed.ok_or(Error::NoSqlite)?.then_some(()).ok_or(Error::TooLate)
}

/// Where blocks come from.
#[derive(Debug)]
#[non_exhaustive]
pub enum Backend {
    /// The thread-caching heap; the default.
    Heap,
    /// libc's `malloc`, for Valgrind and AddressSanitizer.
    System,
    /// Guard bytes, junk fill and a quarantine. Reports heap mistakes, and leaks at exit.
    Debug,
    /// One buffer of this many bytes, mapped at initialization, with no system call afterwards.
    Fixed(usize),
    /// As `Fixed`, in the caller's buffer.
    FixedBuffer(&'static mut [MaybeUninit<u8>]),
}

/// Chooses the backend, in place of `SQALLOC_BACKEND`.
///
/// # Errors
/// [`Error::TooLate`] once SQLite is initialized or while any block is live.
pub fn set_backend(backend: Backend) -> Result<(), Error> {
    let (kind, buffer, len) = match backend {
        Backend::Heap => (BackendKind::Heap, None, 0),
        Backend::System => (BackendKind::System, None, 0),
        Backend::Debug => (BackendKind::Debug, None, 0),
        Backend::Fixed(len) => (BackendKind::Fixed, None, len),
        Backend::FixedBuffer(buffer) => (BackendKind::Fixed, NonNull::new(buffer.as_mut_ptr().cast()), buffer.len()),
    };
    // SAFETY: the buffer was borrowed mutably for good.
    unsafe { choose_backend(kind, buffer, len) }
}

/// # Safety
/// A buffer is ours alone until another backend or buffer is chosen.
pub(crate) unsafe fn choose_backend(kind: BackendKind, buffer: Option<NonNull<u8>>, len: usize) -> Result<(), Error> {
    if kind == BackendKind::Fixed && len < fixed::MIN_SIZE {
        return Err(Error::BufferTooSmall);
    }
    settings::get();
    // SAFETY: the caller's promise.
    unsafe { control::choose(kind, buffer, len) }.then_some(()).ok_or(Error::TooLate)
}

fn heap_limit(which: Limit, bytes: Option<u64>) -> Option<u64> {
    let prior = install::heap_limit(which, bytes.map_or(0, |bytes| bytes.clamp(1, i64::MAX as u64) as i64));
    u64::try_from(prior).ok().filter(|&prior| prior > 0)
}

/// Sets the use at which allocations fail, and returns the prior limit. As in SQLite, the soft limit is
/// lowered to match, `None` removes both, and the call initializes SQLite.
pub fn set_hard_limit(bytes: Option<u64>) -> Option<u64> {
    heap_limit(Limit::Hard, bytes)
}

/// Sets the use at which page caches stop growing, and returns the prior limit. As in SQLite, it is
/// never above the hard limit, and the call initializes SQLite.
pub fn set_soft_limit(bytes: Option<u64>) -> Option<u64> {
    heap_limit(Limit::Soft, bytes)
}

/// Sets one size for the pages of all file and temporary caches together, in place of `SQALLOC_CACHE_SIZE`. Within
/// it, a cache may borrow beyond its `PRAGMA cache_size` where that saves reads. `None` gives each cache its own size
/// back. Returns the prior size.
/// It may be called at any time, and a lower size takes effect at once.
pub fn set_cache_size(bytes: Option<u64>) -> Option<u64> {
    settings::get();
    let prior = reclaim::set_cache_size(bytes.map_or(0, |bytes| bytes.max(1)));
    inventory::check_coverage();
    hooks::notify(Event::Adjusted);
    Some(prior).filter(|&prior| prior > 0)
}

/// Has every freed block and dropped page cleared from now on, or no longer, in place of `SQALLOC_WIPE`. Returns the
/// prior setting. What was freed before is not cleared, so call it before secrets are read.
pub fn set_wipe(on: bool) -> bool {
    settings::get();
    control::set_wipe(on)
}

/// Gives all free memory back to the OS now, including what idle threads have cached. Returns by how
/// much [`Stats::held`] fell.
pub fn trim() -> u64 {
    let before = stats().held;
    control::trim();
    before.saturating_sub(stats().held)
}

/// Chooses the page cache, in place of `SQALLOC_PAGE_CACHE`.
/// A program's own page cache or page buffer still wins.
///
/// # Errors
/// [`Error::TooLate`] while SQLite is initialized.
pub fn set_page_cache(cache: PageCache) -> Result<(), Error> {
    if registry::running().next().is_some() {
        return Err(Error::TooLate);
    }
    settings::set_page_cache(cache);
    Ok(())
}

/// Drops up to `bytes` of cached pages that are clean and not in use, from any connection, the coldest
/// first. Any thread may call it. Returns the bytes dropped.
pub fn release_pages(bytes: u64) -> u64 {
    page_cache::release_at_most(bytes.try_into().unwrap_or(usize::MAX)) as u64
}

/// The memory that this process may use, for sizing a cache or a limit: on Linux the lowest limit of its cgroup
/// and that one's ancestors, and otherwise the machine's memory. `None` if the system does not say.
pub fn allowed_memory() -> Option<u64> {
    os::allowed_memory()
}
