//! Finds a connection's row by its mutex, with no lock. A handle is opaque, so it is only hashed and compared.
//!
//! This is an open-addressed table whose entries never move. A thread looks up only a mutex that it is using, which
//! is neither added nor removed meanwhile. When the table grows, the old one stays for those who are still reading it.

use super::row::Row;
use super::table::{self, NOBODYS};
use crate::account::ledger::Domain;
use crate::os::memory;
use core::ffi::c_void;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};
use core::{ptr, slice};

type Slot = AtomicPtr<Row>;

const FIRST_LEN: usize = 256;
/// There are at least this many slots for each row, so most searches for another kind of mutex end at once.
const SPARSENESS: usize = 4;
/// Stands where a row was removed. It has no mutex.
const REMOVED: *mut Row = (&raw const NOBODYS).cast_mut();

/// Its first word is the count of slots that follow, which is a power of two.
static TABLE: AtomicPtr<usize> = AtomicPtr::new(ptr::null_mut());
/// The lock of [`table`] guards it.
static ROWS: AtomicUsize = AtomicUsize::new(0);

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
    let slots = slots_of(TABLE.load(Acquire));
    places(slots, mutex).map_while(|place| row_in(slots.get(place)?)).find(|row| row.has_mutex(domain, mutex))
}

fn put(slots: &[Slot], row: &Row) {
    let is_free = |slot: &&Slot| [ptr::null_mut(), REMOVED].contains(&slot.load(Relaxed));
    let free = places(slots, row.mutex.load(Relaxed)).map(|place| &slots[place]).find(is_free);
    debug_assert!(free.is_some());
    free.into_iter().for_each(|slot| slot.store(ptr::from_ref(row).cast_mut(), Release));
}

/// For a row that has its mutex. Returns false if the OS has no memory.
pub fn add(row: &'static Row) -> bool {
    table::exclusively(|| {
        let (slots, rows) = (slots_of(TABLE.load(Relaxed)), ROWS.load(Relaxed) + 1);
        let Some(slots) = (if rows * SPARSENESS > slots.len() { grow(slots) } else { Some(slots) }) else {
            return false;
        };
        put(slots, row);
        ROWS.store(rows, Relaxed);
        true
    })
}

#[cold]
fn grow(old: &[Slot]) -> Option<&'static [Slot]> {
    let len = FIRST_LEN.max(2 * old.len());
    let table = memory::map((1 + len) * size_of::<usize>())?.cast::<usize>().as_ptr();
    // SAFETY: the mapping is new and has that room. Not every platform's starts as zeros.
    unsafe {
        table.write_bytes(0, 1 + len);
        table.write(len);
    }
    old.iter().filter_map(row_in).filter(|&row| !ptr::eq(row, REMOVED)).for_each(|row| put(slots_of(table), row));
    TABLE.store(table, Release);
    Some(slots_of(table))
}

/// For a row that was added, and still has its mutex.
pub fn remove(row: &Row) {
    table::exclusively(|| {
        let slots = slots_of(TABLE.load(Relaxed));
        let holds = |place: usize, wanted: *const Row| ptr::eq(slots[place % slots.len()].load(Relaxed), wanted);
        let Some(mut place) = places(slots, row.mutex.load(Relaxed)).find(|&place| holds(place, row)) else { return };
        slots[place].store(REMOVED, Relaxed);
        ROWS.store(ROWS.load(Relaxed) - 1, Relaxed);
        // No search passes through those that come just before an empty slot.
        while holds(place, REMOVED) && holds(place + 1, ptr::null()) {
            slots[place].store(ptr::null_mut(), Relaxed);
            place = place.wrapping_sub(1) & (slots.len() - 1);
        }
    });
}
