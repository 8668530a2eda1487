//! The short way: while nothing counts or wraps between a library and our allocator, its callers'
//! malloc, realloc and free skip the library.

use super::copies;
use super::serving;
use super::shared::Sqlite;
use crate::allocator::calls;
use crate::backends::block::Block;
use crate::config::slot;
use crate::ffi::MAX_REQUEST;
use crate::os::lock::{ForkLock, Lock};
use core::ffi::c_void;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicUsize};

/// A shared SQLite's index, or one of the values below.
pub type LibraryId = u8;
pub const ALONE: LibraryId = 254;
pub const NOBODY: LibraryId = 255;

/// The library whose callers may allocate directly, and the same if it is a shared SQLite.
static LIBRARY: AtomicU8 = AtomicU8::new(NOBODY);
static SQLITE: AtomicPtr<Sqlite> = AtomicPtr::new(ptr::null_mut());
static FREES: AtomicBool = AtomicBool::new(false);

static REFRESHING: Lock<()> = Lock::new(());

pub fn fork_lock() -> &'static dyn ForkLock {
    &REFRESHING
}

/// The program's addresses, and its library as of its last routed call. Like a SQLite, and unlike any
/// other module, the program is never unloaded.
static PROGRAM_START: AtomicUsize = AtomicUsize::new(0);
static PROGRAM_LEN: AtomicUsize = AtomicUsize::new(0);
static PROGRAM_LIBRARY: AtomicU8 = AtomicU8::new(UNKNOWN);
const UNKNOWN: LibraryId = 253;

pub fn set_program(range: &Range<usize>) {
    PROGRAM_START.store(range.start, Relaxed);
    PROGRAM_LEN.store(range.len(), Release);
}

#[inline(always)]
fn is_program(caller: usize) -> bool {
    let len = PROGRAM_LEN.load(Acquire);
    caller.wrapping_sub(PROGRAM_START.load(Relaxed)) < len
}

pub fn note_caller(caller: usize, library: LibraryId) {
    if is_program(caller) && PROGRAM_LIBRARY.load(Relaxed) != library {
        PROGRAM_LIBRARY.store(library, Relaxed);
    }
}

#[inline(always)]
pub fn library() -> LibraryId {
    LIBRARY.load(Acquire)
}

/// Whether the caller is known to belong to the library that allocates directly.
#[inline(always)]
pub fn serves(caller: usize) -> bool {
    sqlite_at(caller).is_some() || (is_program(caller) && PROGRAM_LIBRARY.load(Relaxed) == library())
}

/// That library, if it is a shared SQLite and `caller` is inside it.
#[inline(always)]
pub fn sqlite_at(caller: usize) -> Option<&'static Sqlite> {
    // SAFETY: null, or a `&'static` that `refresh` stored.
    unsafe { SQLITE.load(Acquire).as_ref() }.filter(|sqlite| sqlite.range.contains(&caller))
}

/// Whether a block that is ours may be resized directly. That must not skip an initialization.
#[inline(always)]
pub fn resizes_our_blocks() -> bool {
    takes_our_blocks() && library() != NOBODY
}

/// Whether a block that is ours may be freed directly, whoever the caller is.
#[inline(always)]
pub fn takes_our_blocks() -> bool {
    FREES.load(Acquire)
}

/// To be called when a library is found, is configured, starts or stops.
pub fn refresh() {
    let _one_at_a_time = REFRESHING.lock();
    let slot_is_plain = slot::custom().is_none();
    let (library, frees) = if serving::host().is_some() {
        let uncounted = serving::host_does_not_count();
        let served = copies::served().filter(|_| uncounted && serving::is_running());
        SQLITE.store(served.map_or(ptr::null(), ptr::from_ref).cast_mut(), Release);
        (served.map_or(NOBODY, |sqlite| sqlite.id), uncounted && slot_is_plain)
    } else {
        let ready = slot_is_plain && slot::is_initialized();
        (if ready { ALONE } else { NOBODY }, ready)
    };
    LIBRARY.store(library, Release);
    // With another library's blocks about, not every pointer has a prefix that can be read.
    let has_strangers = copies::all().any(|sqlite| !sqlite.host.as_ref().is_some_and(serving::is_host));
    FREES.store(frees && !has_strangers, Release);
}

#[inline(always)]
pub fn malloc(size: u64) -> *mut c_void {
    if size > MAX_REQUEST as u64 { ptr::null_mut() } else { Block::raw(calls::allocate(size as usize)) }
}

/// # Safety
/// As for `sqlite3_realloc64`, with a block of ours.
#[inline]
pub unsafe fn realloc(block: Block, size: u64) -> *mut c_void {
    if size == 0 {
        // SAFETY: a size of 0 gives the block up.
        unsafe { calls::free(block) };
        return ptr::null_mut();
    }
    if size > MAX_REQUEST as u64 {
        return ptr::null_mut();
    }
    // SAFETY: the caller's promise.
    Block::raw(unsafe { calls::resize(block, size as usize, |size| size) })
}
