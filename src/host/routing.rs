//! Decides which library a call to one of our `sqlite3_` symbols is for.
//!
//! The return address names the calling module, and the loader knows that module's SQLite. A call that
//! passes a block goes by the block first, because a tail call or a destructor pointer hides the caller.

use super::alone::Alone;
use super::direct::{self, ALONE, LibraryId, NOBODY};
use super::library::Library;
use super::{discovery, serving, shared};
use crate::allocator::control;
use crate::backends::block::Block;
use crate::config::slot;
use crate::os::loader;
use core::ffi::c_void;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A module's identity, with its SQLite's id (or `NOBODY`) as the low byte. An address range would not
/// do as the key: a module with another SQLite may be loaded where an earlier one was.
static KNOWN: [[AtomicU64; 8]; 32] = [const { [const { AtomicU64::new(0) }; _] }; _];

fn library(id: LibraryId) -> &'static dyn Library {
    shared::by_id(id).map_or(&Alone, |sqlite| sqlite)
}

#[inline]
pub fn for_caller(caller: usize) -> &'static dyn Library {
    library(id_for(caller))
}

fn id_for(caller: usize) -> LibraryId {
    if let Some(sqlite) = direct::sqlite_at(caller) {
        return sqlite.id;
    }
    let key = loader::identity(caller) | 0x1FF;
    let row = &KNOWN[(key >> 32) as usize % KNOWN.len()];
    let known = row.iter().map(|entry| entry.load(Relaxed)).find(|entry| entry | 0xFF == key);
    let found = known.map_or_else(|| discover(caller, key, row), |entry| entry as LibraryId);
    let id = if found == NOBODY { default_id() } else { found };
    direct::note_caller(caller, id);
    id
}

#[cold]
fn discover(caller: usize, key: u64, row: &[AtomicU64; 8]) -> LibraryId {
    let module = loader::module_at(caller);
    let id = discovery::for_caller(module.as_ref()).map_or(NOBODY, |sqlite| sqlite.id);
    module.filter(|module| module.index == 0).inspect(|program| direct::set_program(&program.range));
    let entry = row.iter().find(|entry| entry.load(Relaxed) == 0).unwrap_or(&row[(key >> 16) as usize % row.len()]);
    entry.store(key & !0xFF | u64::from(id), Relaxed);
    id
}

/// Where callers with no SQLite of their own go.
fn default_id() -> LibraryId {
    let sqlite = shared::served().or_else(|| shared::all().next()).filter(|_| slot::custom().is_none());
    sqlite.map_or(ALONE, |sqlite| sqlite.id)
}

/// The library that `block` came from.
///
/// # Safety
/// `block` is live.
pub unsafe fn for_block(block: NonNull<c_void>, caller: usize) -> &'static dyn Library {
    let by_caller = id_for(caller);
    let served = shared::served().filter(|_| serving::has_started()).map(|sqlite| sqlite.id);
    let on_our_heap = served.or((slot::is_initialized() && slot::custom().is_none()).then_some(ALONE));
    let other = on_our_heap.and_then(|ours| shared::all().map(|sqlite| sqlite.id).find(|&id| id != ours));
    let (Some(ours), Some(other)) = (on_our_heap, other) else { return library(by_caller) };
    // SAFETY: SQLite's own allocators all leave a readable word before a block.
    let is_ours = control::owns(unsafe { Block::at(block) });
    library(match (is_ours, by_caller == ours) {
        (true, _) => ours,
        (false, true) => other,
        (false, false) => by_caller,
    })
}
