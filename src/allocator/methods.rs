//! The allocator as a `sqlite3_mem_methods`.

use super::threads::LEDGER;
use super::{calls, control};
use crate::backends::block::Block;
use crate::ffi::{MAX_REQUEST, SQLITE_NOMEM, SQLITE_OK, sqlite3_mem_methods};
use crate::os::tls::LAST_REQUEST;
use core::ffi::{c_int, c_void};
use core::ptr;

pub static METHODS: sqlite3_mem_methods = sqlite3_mem_methods {
    xMalloc: Some(malloc),
    xFree: Some(free),
    xRealloc: Some(realloc),
    xSize: Some(size),
    xRoundup: Some(round_up),
    xInit: Some(init),
    xShutdown: Some(shutdown),
    pAppData: ptr::null_mut(),
};

/// The same for a SQLite that keeps its own figures and limits. Its bytes are set aside in the ledger, so
/// that they count against the operator's limits, but not against another SQLite's.
pub static METHODS_ASIDE: sqlite3_mem_methods = sqlite3_mem_methods {
    xMalloc: Some(malloc_aside),
    xFree: Some(free_aside),
    xRealloc: Some(realloc_aside),
    ..METHODS
};

/// Whether `methods` allocates through us and nothing else.
pub fn are_ours(methods: &sqlite3_mem_methods) -> bool {
    let addresses = |m: &sqlite3_mem_methods| {
        let sizing = (m.xSize.map(|f| f as usize), m.xRoundup.map(|f| f as usize));
        (m.xMalloc.map(|f| f as usize), m.xFree.map(|f| f as usize), m.xRealloc.map(|f| f as usize), sizing)
    };
    [&METHODS, &METHODS_ASIDE].map(addresses).contains(&addresses(methods))
}

/// A negative size becomes one that is too large.
#[inline(always)]
fn widen(size: c_int) -> usize {
    size as u32 as usize
}

extern "C" fn malloc(size: c_int) -> *mut c_void {
    Block::raw(calls::allocate(widen(size)))
}

unsafe extern "C" fn free(block: *mut c_void) {
    // SAFETY: SQLite passes a block that it got from these methods, and gives it up.
    if let Some(block) = unsafe { Block::from_raw(block) } {
        // SAFETY: as above.
        unsafe { calls::free(block) }
    }
}

unsafe extern "C" fn realloc(block: *mut c_void, size: c_int) -> *mut c_void {
    // SAFETY: SQLite passes a block that it got from these methods.
    let Some(block) = (unsafe { Block::from_raw(block) }) else { return malloc(size) };
    // SAFETY: as above; it gives the block up on success.
    Block::raw(unsafe { calls::resize(block, widen(size), request_behind) })
}

/// Runs a call that may turn a block of `old` bytes into one that holds `size`.
fn setting_aside(old: c_int, size: c_int, call: impl FnOnce() -> *mut c_void) -> *mut c_void {
    let growth = calls::round_up(widen(size)) as i64 - i64::from(old);
    LEDGER.set_aside(growth);
    let block = call();
    if block.is_null() {
        LEDGER.set_aside(-growth);
    }
    block
}

extern "C" fn malloc_aside(size: c_int) -> *mut c_void {
    setting_aside(0, size, || malloc(size))
}

unsafe extern "C" fn realloc_aside(block: *mut c_void, new_size: c_int) -> *mut c_void {
    // SAFETY: the same terms.
    unsafe { setting_aside(size(block), new_size, || realloc(block, new_size)) }
}

unsafe extern "C" fn free_aside(block: *mut c_void) {
    // SAFETY: the same terms.
    let bytes = unsafe { size(block) };
    // SAFETY: the same terms.
    unsafe { free(block) };
    LEDGER.set_aside(-i64::from(bytes));
}

#[inline(never)]
fn request_behind(size: usize) -> usize {
    let last = LAST_REQUEST.get().addr();
    if calls::round_up(last) == size { last } else { size }
}

unsafe extern "C" fn size(block: *mut c_void) -> c_int {
    // SAFETY: SQLite passes a block that it got from these methods.
    unsafe { Block::from_raw(block) }.map_or(0, |block| block.size() as c_int)
}

extern "C" fn round_up(size: c_int) -> c_int {
    const { assert!(MAX_REQUEST < c_int::MAX as usize) };
    // SQLite passes `xRealloc` only the result, but `SQLITE_STATUS_MALLOC_SIZE` reports the request.
    LAST_REQUEST.set(ptr::without_provenance_mut(widen(size)));
    calls::round_up(widen(size)) as c_int
}

extern "C" fn init(_: *mut c_void) -> c_int {
    if control::start() { SQLITE_OK } else { SQLITE_NOMEM }
}

extern "C" fn shutdown(_: *mut c_void) {
    control::stop();
}
