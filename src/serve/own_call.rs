//! Tells our own calls to SQLite from the program's, when they come back to us through its mutexes.

use crate::os::tls::OWN_CALL;
use core::ptr;

#[derive(Clone, Copy)]
pub enum OwnCall {
    /// To its limit functions.
    Limits = 1,
    /// About the connection that the thread holds. The program's mutex methods need not run for that, and inside an
    /// allocation they must not.
    Statements,
}

#[inline(always)]
pub fn is(kind: OwnCall) -> bool {
    OWN_CALL.get().addr() == kind as usize
}

/// `None` if the thread is in such a call already.
pub fn run<T>(kind: OwnCall, work: impl FnOnce() -> T) -> Option<T> {
    if !OWN_CALL.get().is_null() {
        return None;
    }
    OWN_CALL.set(ptr::without_provenance_mut(kind as usize));
    let result = work();
    OWN_CALL.set(ptr::null_mut());
    Some(result)
}
