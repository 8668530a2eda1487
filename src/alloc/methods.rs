//! The allocator as a `sqlite3_mem_methods`. SQLite passes them nothing that would tell which copy calls, so each
//! domain has a table of its own.

use super::control;
use crate::account::ledger::Domain;
use crate::account::thread_state::{self, this_thread};
use crate::ffi::{MAX_REQUEST, SQLITE_NOMEM, SQLITE_OK, sqlite3_mem_methods};
use crate::heap::block::Block;
use core::ffi::{c_int, c_void};
use core::ptr;

/// Evaluates `$function::<DOMAIN>()` for a domain that is known only at run time.
macro_rules! for_domain {
    ($function:ident, $domain:expr) => {
        $crate::alloc::methods::for_domain!($function, $domain, 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)
    };
    ($function:ident, $domain:expr, $($each:literal)+) => {{
        const { assert!($crate::account::ledger::DOMAINS == 17) };
        match $domain.index() {
            $($each => $function::<$each>(),)+
            _ => $function::<0>(),
        }
    }};
}

pub(crate) use for_domain;

/// Inlined, it could give a function another address in each unit of code, which [`are_of`] would not recognize.
#[inline(never)]
pub fn of(domain: Domain) -> sqlite3_mem_methods {
    fn table<const DOMAIN: usize>() -> sqlite3_mem_methods {
        sqlite3_mem_methods {
            xMalloc: Some(malloc::<DOMAIN>),
            xFree: Some(free::<DOMAIN>),
            xRealloc: Some(realloc::<DOMAIN>),
            xSize: Some(size),
            xRoundup: Some(round_up),
            xInit: Some(init),
            xShutdown: Some(shutdown),
            pAppData: ptr::null_mut(),
        }
    }
    for_domain!(table, domain)
}

/// Whether `methods` allocates in that domain, and does nothing else.
pub fn are_of(domain: Domain, methods: &sqlite3_mem_methods) -> bool {
    let addresses = |m: &sqlite3_mem_methods| {
        let sizing = (m.xSize.map(|f| f as usize), m.xRoundup.map(|f| f as usize));
        (m.xMalloc.map(|f| f as usize), m.xFree.map(|f| f as usize), m.xRealloc.map(|f| f as usize), sizing)
    };
    addresses(&of(domain)) == addresses(methods)
}

/// A negative size becomes one that is too large.
#[inline(always)]
fn widen(size: c_int) -> usize {
    size as u32 as usize
}

extern "C" fn malloc<const DOMAIN: usize>(size: c_int) -> *mut c_void {
    Block::raw(super::allocate(widen(size), Domain::new(DOMAIN)))
}

unsafe extern "C" fn free<const DOMAIN: usize>(block: *mut c_void) {
    // SAFETY: SQLite passes a block that it got from these methods, and gives it up.
    if let Some(block) = unsafe { Block::from_raw(block) } {
        // SAFETY: as above.
        unsafe { super::free(block, Domain::new(DOMAIN)) }
    }
}

unsafe extern "C" fn realloc<const DOMAIN: usize>(block: *mut c_void, size: c_int) -> *mut c_void {
    // SAFETY: SQLite passes a block that it got from these methods.
    let Some(block) = (unsafe { Block::from_raw(block) }) else { return malloc::<DOMAIN>(size) };
    // SAFETY: as above; it gives the block up on success.
    Block::raw(unsafe { super::resize(block, widen(size), Domain::new(DOMAIN), request_behind) })
}

#[inline(never)]
fn request_behind(size: usize) -> usize {
    let last = this_thread().last_request.get();
    if super::round_up(last) == size { last } else { size }
}

unsafe extern "C" fn size(block: *mut c_void) -> c_int {
    // SAFETY: SQLite passes a block that it got from these methods.
    unsafe { Block::from_raw(block) }.map_or(0, |block| block.size() as c_int)
}

extern "C" fn round_up(size: c_int) -> c_int {
    const { assert!(MAX_REQUEST < c_int::MAX as usize) };
    // SQLite passes `xRealloc` only the result, but `SQLITE_STATUS_MALLOC_SIZE` reports the request.
    thread_state::set_last_request(widen(size));
    super::round_up(widen(size)) as c_int
}

extern "C" fn init(_: *mut c_void) -> c_int {
    if control::start() { SQLITE_OK } else { SQLITE_NOMEM }
}

extern "C" fn shutdown(_: *mut c_void) {
    control::stop();
}
