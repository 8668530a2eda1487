//! The list of the shared SQLite libraries found so far. Reading it takes no lock.

use super::shared::Sqlite;
use super::{direct, serving};
use crate::os::lock::{ForkLock, Lock};
use crate::os::stderr;
use core::ops::Range;
use std::sync::OnceLock;

const MAX_COPIES: usize = 32;

static COPIES: [OnceLock<Sqlite>; MAX_COPIES] = [const { OnceLock::new() }; _];
static REGISTERING: Lock<()> = Lock::new(());

pub fn fork_lock() -> &'static dyn ForkLock {
    &REGISTERING
}

pub fn all() -> impl Iterator<Item = &'static Sqlite> {
    COPIES.iter().map_while(OnceLock::get)
}

pub fn by_id(id: u8) -> Option<&'static Sqlite> {
    COPIES.get(usize::from(id))?.get()
}

pub fn holding(address: usize) -> Option<&'static Sqlite> {
    all().find(|sqlite| sqlite.range.contains(&address))
}

/// The copy that has our methods, if it is a shared one.
pub fn served() -> Option<&'static Sqlite> {
    holding(serving::host()?.release_memory as usize)
}

/// Adds the SQLite of a module that will stay loaded, unless it is known.
pub fn register(range: Range<usize>, has_linked_callers: bool) -> &'static Sqlite {
    let mut new = Sqlite::look_up(range, has_linked_callers);
    let _held = REGISTERING.lock();
    let sqlite = holding(new.range.start).unwrap_or_else(|| {
        let id = all().count();
        // Guessing where a pointer belongs would corrupt a heap.
        let slot = COPIES.get(id).unwrap_or_else(|| stderr::fatal(format_args!("over {MAX_COPIES} copies of SQLite")));
        new.id = id as u8;
        slot.get_or_init(|| new)
    });
    direct::refresh();
    sqlite
}
