//! The allocator as a `sqlite3_mem_methods`. SQLite passes them nothing that would tell which copy calls, so each
//! part of the ledger has a table of its own.

use super::{calls, control};
use crate::backends::block::Block;
use crate::ffi::{MAX_REQUEST, SQLITE_NOMEM, SQLITE_OK, sqlite3_mem_methods};
use crate::ledger::Part;
use crate::os::tls::LAST_REQUEST;
use core::ffi::{c_int, c_void};
use core::ptr;

/// Evaluates `$function::<PART>()` for a part that is known only at run time.
macro_rules! for_part {
    ($function:ident, $part:expr) => {
        $crate::allocator::methods::for_part!($function, $part, 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)
    };
    ($function:ident, $part:expr, $($each:literal)+) => {{
        const { assert!($crate::ledger::PARTS == 17) };
        match $part.index() {
            $($each => $function::<$each>(),)+
            _ => $function::<0>(),
        }
    }};
}

pub(crate) use for_part;

pub fn of(part: Part) -> sqlite3_mem_methods {
    fn table<const PART: usize>() -> sqlite3_mem_methods {
        sqlite3_mem_methods {
            xMalloc: Some(malloc::<PART>),
            xFree: Some(free::<PART>),
            xRealloc: Some(realloc::<PART>),
            xSize: Some(size),
            xRoundup: Some(round_up),
            xInit: Some(init),
            xShutdown: Some(shutdown),
            pAppData: ptr::null_mut(),
        }
    }
    for_part!(table, part)
}

/// Whether `methods` allocates in that part, and does nothing else.
pub fn are_of(part: Part, methods: &sqlite3_mem_methods) -> bool {
    let addresses = |m: &sqlite3_mem_methods| {
        let sizing = (m.xSize.map(|f| f as usize), m.xRoundup.map(|f| f as usize));
        (m.xMalloc.map(|f| f as usize), m.xFree.map(|f| f as usize), m.xRealloc.map(|f| f as usize), sizing)
    };
    addresses(&of(part)) == addresses(methods)
}

/// A negative size becomes one that is too large.
#[inline(always)]
fn widen(size: c_int) -> usize {
    size as u32 as usize
}

extern "C" fn malloc<const PART: usize>(size: c_int) -> *mut c_void {
    Block::raw(calls::allocate(widen(size), Part::new(PART)))
}

unsafe extern "C" fn free<const PART: usize>(block: *mut c_void) {
    // SAFETY: SQLite passes a block that it got from these methods, and gives it up.
    if let Some(block) = unsafe { Block::from_raw(block) } {
        // SAFETY: as above.
        unsafe { calls::free(block, Part::new(PART)) }
    }
}

unsafe extern "C" fn realloc<const PART: usize>(block: *mut c_void, size: c_int) -> *mut c_void {
    // SAFETY: SQLite passes a block that it got from these methods.
    let Some(block) = (unsafe { Block::from_raw(block) }) else { return malloc::<PART>(size) };
    // SAFETY: as above; it gives the block up on success.
    Block::raw(unsafe { calls::resize(block, widen(size), Part::new(PART), request_behind) })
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
