//! Decides which library a call to one of our `sqlite3_` symbols is for.
//!
//! The return address names the calling module, and the loader knows that module's SQLite. A call that
//! passes a block goes by the block first, because a tail call or a destructor pointer hides the caller.

use super::alone::Alone;
use super::copies;
use super::direct::{self, ALONE, LibraryId, NOBODY};
use super::discovery;
use super::library::Library;
use super::serving::{self, Mode};
use super::shared::Sqlite;
use crate::allocator::control;
use crate::backends::block::{Block, PREFIX};
use crate::config::slot;
use crate::os::{loader, memory};
use core::ffi::c_void;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A module's identity, with its SQLite's id (or `NOBODY`) as the low byte. An address range would not
/// do as the key: a module with another SQLite may be loaded where an earlier one was.
static KNOWN: [[AtomicU64; 8]; 32] = [const { [const { AtomicU64::new(0) }; _] }; _];

fn library(id: LibraryId) -> &'static dyn Library {
    copies::by_id(id).map_or(&Alone, |sqlite| sqlite)
}

#[inline]
pub fn for_caller(caller: usize) -> &'static dyn Library {
    library(id_for(caller))
}

/// For a call that may be the first to a SQLite which the caller's module knows nothing of: it came by a
/// tail call, or from a module that was seen before SQLite was loaded.
pub fn for_newcomer(caller: usize) -> &'static dyn Library {
    if id_for(caller) == ALONE && !slot::is_initialized() && slot::custom().is_none() {
        discovery::any();
    }
    for_caller(caller)
}

/// `None` if that could be any of several. A connection that one copy opened would corrupt another.
pub fn for_opening(caller: usize) -> Option<&'static dyn Library> {
    match own_id(caller) {
        NOBODY if discovery::loaded()[1].is_some() => None,
        NOBODY => Some(library(discovery::any().map_or(ALONE, |sqlite| sqlite.id))),
        id => Some(library(id)),
    }
}

fn id_for(caller: usize) -> LibraryId {
    let id = Some(own_id(caller)).filter(|&id| id != NOBODY).unwrap_or_else(default_id);
    direct::note_caller(caller, id);
    id
}

/// The caller's own SQLite, or `NOBODY`.
fn own_id(caller: usize) -> LibraryId {
    // First, so that SQLite's calls to itself never wait for the loader while we configure it.
    if let Some(sqlite) = copies::holding(caller) {
        return sqlite.id;
    }
    let key = loader::identity(caller) | 0x1FF;
    let row = &KNOWN[(key >> 32) as usize % KNOWN.len()];
    let known = row.iter().map(|entry| entry.load(Relaxed)).find(|entry| entry | 0xFF == key);
    known.map_or_else(|| discover(caller, key, row), |entry| entry as LibraryId)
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
    let sqlite = copies::served().or_else(|| copies::all().next()).filter(|_| slot::custom().is_none());
    sqlite.map_or(ALONE, |sqlite| sqlite.id)
}

/// The library that `block` came from.
///
/// # Safety
/// `block` is live.
pub unsafe fn for_block(block: NonNull<c_void>, caller: usize) -> &'static dyn Library {
    let by_caller = id_for(caller);
    let is_plain = |id: LibraryId| !copies::by_id(id).is_some_and(Sqlite::has_own_allocator);
    let served = copies::served().filter(|_| !matches!(serving::mode(), Mode::Unused | Mode::Wrapped));
    let alone = (slot::is_initialized() && slot::custom().is_none()).then_some(ALONE);
    let on_our_heap = served.map(|sqlite| sqlite.id).or(alone);
    let other = on_our_heap.and_then(|ours| copies::all().map(|sqlite| sqlite.id).find(|&id| id != ours));
    let (Some(ours), Some(other)) = (on_our_heap, other) else { return library(by_caller) };
    if (by_caller != ours && !is_plain(by_caller)) || block.addr().get() % memory::page_size() < PREFIX {
        return library(by_caller);
    }
    // SAFETY: the prefix is in the block's own page, so it can be read.
    let is_ours = control::owns(unsafe { Block::at(block) });
    library(match (is_ours, by_caller == ours) {
        (true, _) => ours,
        (false, true) => other,
        (false, false) => by_caller,
    })
}
