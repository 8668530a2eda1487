//! What the program chose with `sqlite3_config`, in options that SQLite has no call to read back.
//!
//! On some routes we hear the program's calls. On all, we can look: SQLite keeps its options in one struct,
//! beside its allocator's methods. Its layout is private and changes, so none is assumed. We copy the bytes
//! round the methods, set an option to two values in turn, and see where those values appear.

use super::symbols::Sqlite;
use super::variables;
use crate::ffi::{SQLITE_CONFIG_MEMSTATUS, SQLITE_CONFIG_PAGECACHE, SQLITE_CONFIG_SMALL_MALLOC, sqlite3_mem_methods};
use crate::os::loader::Module;
use core::ffi::{c_int, c_void};
use core::ptr;

/// How far the struct may reach before the methods, and in all.
const BEFORE: usize = 96;
const WINDOW: usize = 640;
/// SQLITE_DEFAULT_PCACHE_INITSZ.
const DEFAULT_BULK_PAGES: c_int = 20;

#[derive(Clone, Copy)]
pub struct Choices {
    pub memstatus: bool,
    pub small_malloc: bool,
    /// The size of a slot in the program's page buffer; 0 if there is none.
    pub buffer_slot: c_int,
    /// The pages that SQLite's cache takes in one allocation, at first.
    pub bulk_pages: c_int,
}

impl Choices {
    pub fn defaults(sqlite: &Sqlite) -> Self {
        Self {
            memstatus: sqlite.counts_by_default.unwrap_or(true),
            small_malloc: false,
            buffer_slot: 0,
            bulk_pages: DEFAULT_BULK_PAGES,
        }
    }

    /// Takes note of a call, of which we hear only the first argument.
    pub fn after(self, option: c_int, value: c_int) -> Self {
        match option {
            SQLITE_CONFIG_MEMSTATUS => Self { memstatus: value != 0, ..self },
            SQLITE_CONFIG_SMALL_MALLOC => Self { small_malloc: value != 0, ..self },
            SQLITE_CONFIG_PAGECACHE => Self { buffer_slot: if value != 0 { c_int::MAX } else { 0 }, ..self },
            _ => self,
        }
    }

    /// Corrects them by looking, where the struct can be found. SQLite is initializing on this thread, or can't
    /// come to.
    pub fn verified(self, sqlite: &Sqlite, module: Option<Module>) -> Self {
        let Some(window) = module.and_then(|module| Window::find(sqlite, module)) else { return self };
        let switch = |option: c_int, assumed: bool| {
            let found = window.read_back(|on: bool| sqlite.switch(option, on), [&[0], &[1]], |bytes| bytes[0] != 0);
            sqlite.switch(option, found.unwrap_or(assumed));
            found.unwrap_or(assumed)
        };
        let memstatus = switch(SQLITE_CONFIG_MEMSTATUS, self.memstatus);
        let verified = Self { memstatus, small_malloc: switch(SQLITE_CONFIG_SMALL_MALLOC, self.small_malloc), ..self };
        match window.page_buffer(sqlite) {
            Some(PageBuffer { start: 0, slots, .. }) => Self { buffer_slot: 0, bulk_pages: slots, ..verified },
            Some(PageBuffer { slot, .. }) => Self { buffer_slot: slot, ..verified },
            None => verified,
        }
    }
}

/// The arguments of SQLITE_CONFIG_PAGECACHE, which SQLite stores in this order.
#[derive(Clone, Copy)]
#[repr(C)]
struct PageBuffer {
    start: usize,
    slot: c_int,
    slots: c_int,
}

impl PageBuffer {
    const SIZE: usize = size_of::<Self>();

    fn bytes(self) -> [u8; Self::SIZE] {
        // SAFETY: integers, with no padding.
        unsafe { core::mem::transmute(self) }
    }
}

/// Readable bytes that hold SQLite's struct of options.
struct Window {
    start: usize,
    len: usize,
}

impl Window {
    /// Puts a mark in the methods for a moment, and looks for it among the module's variables.
    fn find(sqlite: &Sqlite, module: Module) -> Option<Self> {
        let methods = sqlite.allocator()?;
        // A stack address, scrambled so that no variable holds it by chance.
        let mark = !(&raw const methods).addr();
        sqlite.set_allocator(&sqlite3_mem_methods { pAppData: ptr::without_provenance_mut(mark), ..methods });
        let found = variables::find(module, 0, mark, |_| true);
        sqlite.set_allocator(&methods);
        let found = found?;
        let range = module.variables().find(|range| range.contains(&found))?;
        let start = found.saturating_sub(BEFORE + size_of::<sqlite3_mem_methods>()).max(range.start);
        Some(Self { start, len: WINDOW.min(range.end - start) })
    }

    fn byte(&self, offset: usize) -> Option<u8> {
        if offset >= self.len {
            return None;
        }
        // SAFETY: inside the segment that `find` searched.
        Some(unsafe { ((self.start + offset) as *const u8).read_volatile() })
    }

    /// Finds the place that follows `set` from one value to the other and back, and reads what it held.
    fn read_back<T>(&self, set: impl Fn(bool), values: [&[u8]; 2], read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let before: [u8; WINDOW] = core::array::from_fn(|offset| self.byte(offset).unwrap_or(0));
        let mut places = [true; WINDOW];
        for on in [false, true, false, true] {
            set(on);
            let holds = |place: usize| {
                values[usize::from(on)].iter().zip(place..).all(|(&byte, at)| self.byte(at) == Some(byte))
            };
            for (place, follows) in places.iter_mut().enumerate() {
                *follows = *follows && holds(place);
            }
        }
        places.iter().position(|&follows| follows).map(|place| read(&before[place..]))
    }

    fn page_buffer(&self, sqlite: &Sqlite) -> Option<PageBuffer> {
        // SAFETY: the option takes a pointer and two `int`s, and only stores them until pages are needed.
        let set = |buffer: PageBuffer| unsafe {
            (sqlite.host.config)(SQLITE_CONFIG_PAGECACHE, buffer.start as *mut c_void, buffer.slot, buffer.slots)
        };
        // Without a start they name no buffer, and so are harmless even if the place is not found.
        let trials = [0x5EED, 0].map(|slot| PageBuffer { start: 0, slot, slots: DEFAULT_BULK_PAGES });
        // SAFETY: the place held a whole trial, so that many bytes follow it.
        let read = |bytes: &[u8]| unsafe { bytes.as_ptr().cast::<PageBuffer>().read_unaligned() };
        let found = self.read_back(
            |second| _ = set(trials[usize::from(second)]),
            [&trials[0].bytes(), &trials[1].bytes()],
            read,
        )?;
        set(found);
        Some(found)
    }
}
