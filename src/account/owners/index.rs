//! Finds a connection's row by its mutex, with no lock. A handle is opaque, so it is only hashed and compared.
//!
//! This is an open-addressed table whose entries never move. A thread looks up only a mutex that it is using, which
//! is neither added nor removed meanwhile. When the table grows, the old one stays for those who are still reading it.

use super::OWNERS;
use super::row::Row;
use super::table::NOBODYS;
use crate::account::ledger::Domain;
use crate::os::memory;
use core::ffi::c_void;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::{ptr, slice};

type Slot = AtomicPtr<Row>;

const FIRST_LEN: usize = 256;
/// There are at least this many slots for each row, so most searches for another kind of mutex end at once.
const SPARSENESS: usize = 4;
/// Stands where a row was removed. It has no mutex.
const REMOVED: *mut Row = (&raw const NOBODYS).cast_mut();

#[inline(always)]
fn slots_of(table: *mut usize) -> &'static [Slot] {
    // SAFETY: null, or a table that `grow` made, which is never unmapped.
    unsafe { if table.is_null() { &[] } else { slice::from_raw_parts(table.add(1).cast(), table.read()) } }
}

/// Every place, in the order in which that mutex is looked for.
#[inline(always)]
fn places(slots: &[Slot], mutex: *mut c_void) -> impl Iterator<Item = usize> + use<> {
    let (len, hash) = (slots.len(), ((mutex.addr() as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) as usize);
    (hash..hash + len).map(move |place| place & (len - 1))
}

#[inline(always)]
fn row_in(slot: &Slot) -> Option<&'static Row> {
    // SAFETY: null, or a row, and those are never freed.
    unsafe { slot.load(Acquire).as_ref() }
}

/// Two copies of SQLite may number their mutexes alike.
#[inline(always)]
pub fn find(domain: Domain, mutex: *mut c_void) -> Option<&'static Row> {
    let slots = slots_of(OWNERS.index.load(Acquire));
    places(slots, mutex).map_while(|place| row_in(slots.get(place)?)).find(|row| row.has_mutex(domain, mutex))
}

fn put(slots: &[Slot], row: &Row) {
    let is_free = |slot: &&Slot| [ptr::null_mut(), REMOVED].contains(&slot.load(Relaxed));
    let free = places(slots, row.mutex.load(Relaxed)).map(|place| &slots[place]).find(is_free);
    debug_assert!(free.is_some());
    if let Some(slot) = free {
        slot.store(ptr::from_ref(row).cast_mut(), Release);
    }
}

/// For a row that has its mutex. Returns false if the OS has no memory.
pub fn add(row: &'static Row) -> bool {
    let mut table = OWNERS.table.lock();
    let slots = slots_of(OWNERS.index.load(Relaxed));
    let is_crowded = (table.indexed + 1) * SPARSENESS > slots.len();
    let Some(slots) = (if is_crowded { grow(slots) } else { Some(slots) }) else { return false };
    put(slots, row);
    table.indexed += 1;
    true
}

#[cold]
fn grow(old: &[Slot]) -> Option<&'static [Slot]> {
    let len = FIRST_LEN.max(2 * old.len());
    let table = memory::map_zeroed((1 + len) * size_of::<usize>())?.cast::<usize>().as_ptr();
    // SAFETY: the mapping is new, and has room for that word.
    unsafe { table.write(len) };
    old.iter().filter_map(row_in).filter(|&row| !ptr::eq(row, REMOVED)).for_each(|row| put(slots_of(table), row));
    OWNERS.index.store(table, Release);
    Some(slots_of(table))
}

/// For a row that was added, and still has its mutex.
pub fn remove(row: &Row) {
    let mut table = OWNERS.table.lock();
    let slots = slots_of(OWNERS.index.load(Relaxed));
    let holds = |place: usize, wanted: *const Row| ptr::eq(slots[place % slots.len()].load(Relaxed), wanted);
    let Some(mut place) = places(slots, row.mutex.load(Relaxed)).find(|&place| holds(place, row)) else { return };
    slots[place].store(REMOVED, Relaxed);
    table.indexed -= 1;
    // No search passes through those that come just before an empty slot.
    while holds(place, REMOVED) && holds(place + 1, ptr::null()) {
        slots[place].store(ptr::null_mut(), Relaxed);
        place = place.wrapping_sub(1) & (slots.len() - 1);
    }
}
