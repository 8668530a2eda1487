//! Finds the table from which `sqlite3_status` answers, so that we can keep our figures in it.
//!
//! The table has ten current values and then their high-water marks. We have SQLite count two blocks of an odd
//! size, and look for a table that reads as `sqlite3_status64` does. Nothing is written there until it has also
//! followed their release, and it is used only if `sqlite3_status64` then returns what we write.

use crate::account::ledger::{DOMAINS, STATUS_CODES, Status};
use crate::alloc::methods::for_domain;
use crate::ffi::{SQLITE_CONFIG_MEMSTATUS, SQLITE_OK, SQLITE_STATUS_MEMORY_USED, sqlite3_mem_methods};
use crate::sqlite::instance::Instance;
use crate::sqlite::symbols::Sqlite;
use core::ffi::{c_int, c_void};
use core::ops::Range;
use core::ptr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

const CODES: Range<c_int> = 0..10;
/// The size that each block of the trial claims to have.
const MARK: c_int = 0x1_5EED;

/// It is used only while that SQLite is loaded, by a thread that holds the mutex which guards the code or that
/// is starting or stopping it.
#[derive(Clone, Copy)]
pub struct StatusTable(pub(super) usize);

impl StatusTable {
    /// SQLite's values are as wide as a pointer.
    fn places(self, code: c_int) -> [*mut usize; 2] {
        debug_assert!(CODES.contains(&code) && self.0.is_multiple_of(align_of::<usize>()));
        [code, code + CODES.end].map(|index| (self.0 as *mut usize).wrapping_add(index as usize))
    }

    pub fn get(self, code: c_int) -> Status {
        // SAFETY: `find` checked the whole table, and the type's terms keep other threads away.
        self.places(code).map(|place| unsafe { place.read_volatile() } as i64).into()
    }

    pub fn set(self, code: c_int, (now, most): Status) {
        for (place, value) in self.places(code).into_iter().zip([now, most]) {
            // SAFETY: as in `get`.
            unsafe { place.write_volatile(value as usize) };
        }
    }

    /// SQLite is initializing on this thread, and has not started its page cache. MEMSTATUS is left off.
    pub(super) fn find(instance: &Instance) -> Option<Self> {
        let sqlite = &instance.sqlite;
        let methods = sqlite.allocator()?;
        let in_use = || sqlite.status(SQLITE_STATUS_MEMORY_USED, false).map(|(now, _)| now);
        let before = in_use()?;
        sqlite.set_allocator(&for_domain!(trial_methods, instance.domain));
        sqlite.switch(SQLITE_CONFIG_MEMSTATUS, true);
        let found = while_allocated(instance, || Self::locate(instance, in_use().filter(|&now| now > before)?));
        sqlite.switch(SQLITE_CONFIG_MEMSTATUS, false);
        let stops_counting = while_allocated(instance, in_use) == Some(before);
        sqlite.set_allocator(&methods);
        for (code, _) in STATUS_CODES {
            sqlite.status(code, true);
        }
        found.filter(|table| stops_counting && table.agrees_with(sqlite) && table.is_read_by(sqlite))
    }

    fn locate(instance: &Instance, in_use: i64) -> Option<Self> {
        let sqlite = &instance.sqlite;
        if let Some(named) = sqlite.status_table {
            return Some(Self(named)).filter(|table| table.agrees_with(sqlite));
        }
        let module = instance.module?;
        let is_the_table = |start: usize| {
            let last = Self(start).places(CODES.end - 1)[1];
            super::is_variable(module, last.addr()) && Self(start).agrees_with(sqlite)
        };
        // A static mutex is likely to be one of its variables too.
        let near = instance.starting.get().memory.addr();
        super::scan(module, near, in_use as usize, is_the_table).map(Self)
    }

    fn agrees_with(self, sqlite: &Sqlite) -> bool {
        CODES.into_iter().all(|code| sqlite.status(code, false) == Some(self.get(code)))
    }

    fn is_read_by(self, sqlite: &Sqlite) -> bool {
        CODES.into_iter().all(|code| {
            let (before, trial) = (self.get(code), (MARK.into(), i64::from(MARK + code + 1)));
            self.set(code, trial);
            let answer = sqlite.status(code, false);
            self.set(code, before);
            answer == Some(trial)
        })
    }
}

/// Runs `look` while SQLite has allocated. `sqlite3_malloc` would wait for the initialization that is under way,
/// but its default page cache can be started, and creating a cache allocates.
fn while_allocated<T>(instance: &Instance, look: impl FnOnce() -> Option<T>) -> Option<T> {
    let cache = instance.sqlite.default_page_cache()?;
    let (init, create, destroy, shutdown) = (cache.xInit?, cache.xCreate?, cache.xDestroy?, cache.xShutdown?);
    TRIAL_HEAPS[instance.domain.index()].taken.store(0, Relaxed);
    // SAFETY: the cache is not started, and these are the calls that SQLite would make, in its order.
    unsafe {
        if init(cache.pArg) != SQLITE_OK {
            return None;
        }
        let (created, mut result) = (create(512, 8, 0), None);
        if !created.is_null() {
            result = look();
            destroy(created);
        }
        shutdown(cache.pArg);
        result
    }
}

/// The trial's blocks come from here, so that the ledger and an injected fault never see them. Each copy has its own,
/// since several may be starting at once.
struct TrialHeap {
    words: [AtomicUsize; 512],
    taken: AtomicUsize,
}

static TRIAL_HEAPS: [TrialHeap; DOMAINS] =
    [const { TrialHeap { words: [const { AtomicUsize::new(0) }; _], taken: AtomicUsize::new(0) } }; _];

fn trial_methods<const DOMAIN: usize>() -> sqlite3_mem_methods {
    extern "C" fn malloc<const DOMAIN: usize>(size: c_int) -> *mut c_void {
        // Each block has readable bytes before it, as one from any allocator has, and is aligned to 8.
        let words = (size as usize).next_multiple_of(8) / size_of::<usize>() + 4;
        let start = TRIAL_HEAPS[DOMAIN].taken.fetch_add(words, Relaxed);
        let Some(block) = TRIAL_HEAPS[DOMAIN].words.get(start..start.saturating_add(words)) else {
            return ptr::null_mut();
        };
        block[2..].as_ptr().cast_mut().map_addr(|address| address.next_multiple_of(8)).cast()
    }
    extern "C" fn free(_: *mut c_void) {}
    extern "C" fn realloc(_: *mut c_void, _: c_int) -> *mut c_void {
        ptr::null_mut()
    }
    extern "C" fn size(_: *mut c_void) -> c_int {
        MARK
    }
    extern "C" fn round_up(size: c_int) -> c_int {
        size
    }
    sqlite3_mem_methods {
        xMalloc: Some(malloc::<DOMAIN>),
        xFree: Some(free),
        xRealloc: Some(realloc),
        xSize: Some(size),
        xRoundup: Some(round_up),
        ..Default::default()
    }
}
