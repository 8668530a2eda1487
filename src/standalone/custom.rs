//! Calls a program's own methods as SQLite would: with MEMSTATUS on, one at a time and counted.

use super::{DOMAIN, STATE};
use crate::account::ledger::Change;
use crate::ffi::sqlite3_mem_methods;
use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;

/// A program's own methods, none of them missing.
#[derive(Clone, Copy)]
pub struct Custom {
    pub table: sqlite3_mem_methods,
    malloc: unsafe extern "C" fn(c_int) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
    realloc: unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void,
    size: unsafe extern "C" fn(*mut c_void) -> c_int,
    round_up: unsafe extern "C" fn(c_int) -> c_int,
}

/// The unsafe ones are so on the terms of the `sqlite3_` function that each stands behind.
impl Custom {
    pub fn new(table: sqlite3_mem_methods) -> Option<Self> {
        let (_, _, size, round_up) = (table.xInit?, table.xShutdown?, table.xSize?, table.xRoundup?);
        Some(Self { table, malloc: table.xMalloc?, free: table.xFree?, realloc: table.xRealloc?, size, round_up })
    }

    pub unsafe fn size(&self, block: NonNull<c_void>) -> i64 {
        // SAFETY: the block is live, and from these methods.
        unsafe { (self.size)(block.as_ptr()) }.into()
    }

    /// Allocates if `old` is `None`. `request` is from 1 to the largest allowed.
    pub unsafe fn resize(&self, old: Option<NonNull<c_void>>, request: usize) -> *mut c_void {
        debug_assert!((1..=crate::ffi::MAX_REQUEST).contains(&request));
        let serial = STATE.memstatus.load(Relaxed).then(|| STATE.serial.lock());
        // SAFETY: the methods keep SQLite's contract.
        let size @ 1.. = (unsafe { (self.round_up)(request as c_int) }) else { return ptr::null_mut() };
        // SAFETY: the block is live, and from these methods.
        let old_size = old.map_or(0, |old| unsafe { self.size(old) });
        let call = || match old {
            Some(old) if old_size == size.into() => old.as_ptr(),
            // SAFETY: as above, and the size is from `xRoundup`.
            Some(old) => unsafe { (self.realloc)(old.as_ptr(), size) },
            // SAFETY: the methods keep SQLite's contract.
            None => unsafe { (self.malloc)(size) },
        };
        if serial.is_none() || old_size == size.into() {
            return call();
        }
        let bytes = i64::from(size) - old_size;
        let change = Change { domain: DOMAIN, bytes, blocks: old.is_none().into(), request: request as i64 };
        // SAFETY: the block just came from these methods.
        let measured = || NonNull::new(call()).map(|new| (new.as_ptr(), unsafe { self.size(new) } - old_size));
        STATE.custom_ledger.attempt(None, change, measured).unwrap_or(ptr::null_mut())
    }

    pub unsafe fn free(&self, block: NonNull<c_void>) {
        let serial = STATE.memstatus.load(Relaxed).then(|| STATE.serial.lock());
        if serial.is_some() {
            // SAFETY: the block is live, and from these methods.
            let bytes = -unsafe { self.size(block) };
            STATE.custom_ledger.charge(None, Change { domain: DOMAIN, bytes, blocks: -1, request: 0 });
        }
        // SAFETY: as above, and the caller gives it up.
        unsafe { (self.free)(block.as_ptr()) }
    }
}
