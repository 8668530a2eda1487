//! What the model tests and the fuzzer drive without a SQLite.

use crate::account::ledger::Domain;
use crate::alloc::hooks::HOOKS;
use crate::ffi::PageCacheMethods;
use crate::pcache::native::cache;
use crate::pcache::pool::reclaim;
use core::ffi::{c_int, c_void};

pub use crate::pcache::pool::quota::add_up as quotas_add_up;

/// Starts the allocator, and gives out our page cache's methods.
///
/// # Safety
/// `table` has room for a `sqlite3_pcache_methods2`.
pub unsafe fn page_cache_methods(table: *mut c_void) {
    crate::standalone::initialize();
    HOOKS.reclaim.set(Some(reclaim::for_request));
    extern "C" fn create(page_size: c_int, extra: c_int, purgeable: c_int) -> *mut c_void {
        cache::create(Domain::STANDALONE, page_size, extra, purgeable)
    }
    let methods = cache::over(PageCacheMethods { xCreate: Some(create), ..Default::default() });
    // SAFETY: the caller's promise.
    unsafe { table.cast::<PageCacheMethods>().write(methods) }
}
