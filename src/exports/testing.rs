//! What the model tests and the fuzzer drive without a SQLite.

use crate::allocator::pressure;
use crate::ffi::PageCacheMethods;
use crate::pagecache::native::methods;
use crate::pagecache::pool::{member, reclaim};
use core::ffi::c_void;

/// Whether the caches' quotas add up to the pool's totals. No other thread may be in a cache.
pub fn quotas_add_up() -> bool {
    member::quotas_add_up()
}

/// Starts the allocator, and gives out our page cache's methods.
///
/// # Safety
/// `table` has room for a `sqlite3_pcache_methods2`.
pub unsafe fn page_cache_methods(table: *mut c_void) {
    crate::slot::initialize();
    pressure::set_relief(reclaim::relieve);
    // SAFETY: the caller's promise.
    unsafe { table.cast::<PageCacheMethods>().write(methods::over(PageCacheMethods::default())) }
}
