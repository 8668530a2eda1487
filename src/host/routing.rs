//! Decides which library a call to one of our `sqlite3_` symbols is for.
//!
//! The return address names the calling module, and the loader knows that module's SQLite. Answers are
//! kept by code page and by module. A call that passes a block goes by the block first, because a tail
//! call or a destructor pointer hides the real caller.

use super::alone::Alone;
use super::direct::{self, ALONE, LibraryId};
use super::library::Library;
use super::{discovery, serving, shared};
use crate::allocator::control;
use crate::backends::block::Block;
use crate::config::slot;
use crate::os::loader;
use crate::os::lock::{ForkLock, Lock};
use core::ffi::c_void;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Modules never share a page, and no page is smaller than this.
const PAGE_SHIFT: u32 = 12;

/// A code page's number above its library's id, in the slot that the number hashes to.
static PAGES: [AtomicUsize; 512] = [const { AtomicUsize::new(0) }; _];
static MODULES: Lock<Modules> = Lock::new(Modules { known: [const { (0..0, None) }; _], added: 0, generation: 0 });

struct Modules {
    /// Each caller's address range, and its SQLite if it has one.
    known: [(Range<usize>, Option<LibraryId>); 32],
    added: usize,
    /// The loader's, when the tables were last emptied.
    generation: u64,
}

pub fn fork_lock() -> &'static dyn ForkLock {
    &MODULES
}

#[inline(always)]
fn page_entry(caller: usize) -> (&'static AtomicUsize, usize) {
    let page = caller >> PAGE_SHIFT;
    (&PAGES[page % PAGES.len()], page << LibraryId::BITS)
}

/// Whether the caller is known to belong to the library that allocates directly.
#[inline(always)]
pub fn is_direct(caller: usize) -> bool {
    let (entry, key) = page_entry(caller);
    entry.load(Relaxed) == key | usize::from(direct::library())
}

fn library(id: LibraryId) -> &'static dyn Library {
    shared::by_id(id).map_or(&Alone, |sqlite| sqlite)
}

#[inline]
fn id_for(caller: usize) -> LibraryId {
    let (entry, key) = page_entry(caller);
    LibraryId::try_from(entry.load(Relaxed) ^ key).unwrap_or_else(|_| look_up(caller))
}

#[inline]
pub fn for_caller(caller: usize) -> &'static dyn Library {
    library(id_for(caller))
}

/// For the calls that a newly loaded module makes first. It may sit where an unloaded one was.
pub fn for_newcomer(caller: usize) -> &'static dyn Library {
    if shared::holding(caller).is_none() {
        forget_if_modules_changed();
    }
    for_caller(caller)
}

fn forget_if_modules_changed() {
    let generation = loader::generation();
    let mut modules = MODULES.lock();
    if modules.generation < generation {
        (modules.generation, modules.known) = (generation, [const { (0..0, None) }; _]);
        PAGES.iter().for_each(|entry| entry.store(0, Relaxed));
    }
}

#[cold]
fn look_up(caller: usize) -> LibraryId {
    let known = MODULES.lock().known.iter().find(|(range, _)| range.contains(&caller)).map(|&(_, id)| id);
    let id = known.unwrap_or_else(|| {
        forget_if_modules_changed();
        let module = loader::module_at(caller);
        let id = discovery::for_caller(module.as_ref()).map(|sqlite| sqlite.id);
        let page = caller >> PAGE_SHIFT << PAGE_SHIFT;
        let range = module.map_or(page..page + (1 << PAGE_SHIFT), |module| module.range);
        let modules = &mut *MODULES.lock();
        modules.known[modules.added % modules.known.len()] = (range, id);
        modules.added += 1;
        id
    });
    let id = id.unwrap_or_else(default_id);
    let (entry, key) = page_entry(caller);
    entry.store(key | usize::from(id), Relaxed);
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
