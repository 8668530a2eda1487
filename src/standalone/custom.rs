//! Calls a program's own methods as SQLite would: with MEMSTATUS on, one at a time and counted.

use crate::account::ledger::{Change, Domain, Ledger};
use crate::ffi::sqlite3_mem_methods;
use crate::os::lock::Lock;
use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

pub static MEMSTATUS: AtomicBool = AtomicBool::new(true);
pub static SERIAL: Lock<()> = Lock::new(());
/// Apart from the allocator's, since the methods may wrap ours.
pub static CUSTOM_LEDGER: Ledger<()> = Ledger::new();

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

    fn rounded(&self, request: usize) -> Option<c_int> {
        // SAFETY: the methods keep SQLite's contract.
        Some(unsafe { (self.round_up)(request as c_int) }).filter(|&size| size > 0)
    }

    pub unsafe fn size(&self, block: NonNull<c_void>) -> i64 {
        // SAFETY: the block is live, and from these methods.
        unsafe { (self.size)(block.as_ptr()) }.into()
    }

    /// Allocates if `old` is `None`. `request` is from 1 to the largest allowed.
    pub unsafe fn resize(&self, old: Option<NonNull<c_void>>, request: usize) -> *mut c_void {
        let serial = MEMSTATUS.load(Relaxed).then(|| SERIAL.lock());
        let Some(size) = self.rounded(request) else { return ptr::null_mut() };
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
        let change = Change {
            domain: Domain::STANDALONE,
            bytes: i64::from(size) - old_size,
            blocks: old.is_none().into(),
            request: request as i64,
        };
        // SAFETY: the block just came from these methods.
        let measured = || NonNull::new(call()).map(|new| (new.as_ptr(), unsafe { self.size(new) } - old_size));
        CUSTOM_LEDGER.attempt(None, change, measured).unwrap_or(ptr::null_mut())
    }

    pub unsafe fn free(&self, block: NonNull<c_void>) {
        let serial = MEMSTATUS.load(Relaxed).then(|| SERIAL.lock());
        if serial.is_some() {
            // SAFETY: the block is live, and from these methods.
            let bytes = -unsafe { self.size(block) };
            CUSTOM_LEDGER.charge(None, Change { domain: Domain::STANDALONE, bytes, blocks: -1, request: 0 });
        }
        // SAFETY: as above, and the caller gives it up.
        unsafe { (self.free)(block.as_ptr()) }
    }
}
