//! Shuts down a SQLite that is initialized but not in use, so that it can start again on our allocator.

use super::binding;
use crate::account::ledger::Limit;
use crate::ffi::SQLITE_STATUS_MEMORY_USED;
use crate::os::loader::{self, Module};
use crate::os::process;
use crate::sqlite::symbols::{self, Functions, Lookup, Sqlite};
use core::ptr;

/// A mutex and one small block.
const MOST_FOR_INITIALIZING: i64 = 96;

/// Whether the threads that the caller can't see, if there are any, have no way to that SQLite. Libraries such as
/// OpenBLAS start threads of their own, which need not stand in the way.
pub fn is_beyond_other_threads(sqlite: &Sqlite, module: Module) -> bool {
    if process::thread_count() == Some(1) {
        return true;
    }
    let own = loader::own_module().map(|own| own.index);
    let mut users = 0;
    loader::for_each(|other| {
        let is_user = other.index != module.index && Some(other.index) != own && !symbols::is_in(other);
        users += usize::from(is_user && binding::has_imports(other));
    });
    // One could also have got its functions from `dlsym`, but would by now have done more than initialize it.
    let most_bytes = sqlite.status(SQLITE_STATUS_MEMORY_USED, false).map_or(i64::MAX, |(_, most)| most);
    users <= 1 && most_bytes <= MOST_FOR_INITIALIZING
}

/// Runs `work` while it is shut down, unless it may have a block live, as any connection would. It keeps its
/// limits and its default VFS.
///
/// # Safety
/// `lookup` gives its functions, and no other thread is in any of them or can come to be.
pub unsafe fn while_shut_down<T>(sqlite: &Sqlite, lookup: Lookup<'_>, work: impl FnOnce() -> T) -> Option<T> {
    // SAFETY: the caller's promise.
    let functions = unsafe { Functions::find(lookup) };
    let (malloc, free) = (functions.malloc?, functions.free?);
    let (shutdown, initialize) = (functions.shutdown?, functions.initialize?);
    let (vfs_find, vfs_register) = (functions.vfs_find?, functions.vfs_register?);
    // With MEMSTATUS off it counts no block, so a count of 0 proves nothing. A count of just our one does.
    // SAFETY: the block goes back to where it came from.
    let is_idle = unsafe {
        let block = malloc(1);
        let is_the_only_one = !block.is_null() && sqlite.blocks().0 == 1;
        free(block);
        is_the_only_one && sqlite.blocks().0 == 0
    };
    let limits = sqlite.limits().filter(|_| is_idle)?;
    // SAFETY: nothing is open, and the rest is the caller's promise. A VFS outlasts a shutdown.
    let result = unsafe {
        let default_vfs = vfs_find(ptr::null());
        shutdown();
        let result = work();
        initialize();
        if !default_vfs.is_null() {
            vfs_register(default_vfs, 1);
        }
        result
    };
    for which in [Limit::Hard, Limit::Soft] {
        if limits.get(which) > 0 {
            sqlite.set_limit(which, limits.get(which));
        }
    }
    Some(result)
}
