//! What the program chose with `sqlite3_config`, in options that SQLite has no call to read back.
//!
//! On some routes we intercept the program's calls. On all, we can look: SQLite keeps its options in one struct,
//! beside its allocator's methods. Its layout is private and changes, so none is assumed. We copy the bytes
//! round the methods, set an option to two values in turn, and see where those values appear.

use crate::ffi::{SQLITE_CONFIG_MEMSTATUS, SQLITE_CONFIG_PAGECACHE, SQLITE_CONFIG_SMALL_MALLOC, sqlite3_mem_methods};
use crate::os::loader::Module;
use crate::sqlite::instance::Instance;
use crate::sqlite::symbols::Sqlite;
use core::ffi::{c_int, c_void};
use core::ptr;

/// How far the struct may reach before the methods, and in all.
const BEFORE: usize = 96;
const WINDOW: usize = 640;
/// SQLITE_DEFAULT_PCACHE_INITSZ.
const DEFAULT_BULK_PAGES: c_int = 20;

#[derive(Clone, Copy)]
pub struct Options {
    pub memstatus: bool,
    /// What that is unless the program sets it, and whether we saw the program do so.
    pub default_memstatus: bool,
    pub has_set_memstatus: bool,
    pub small_malloc: bool,
    /// The size of a slot in the program's page buffer; 0 if there is none.
    pub buffer_slot: c_int,
    /// The pages that SQLite's cache takes in one allocation, at first.
    pub bulk_pages: c_int,
}

impl Options {
    pub fn new(memstatus: bool) -> Self {
        Self {
            memstatus,
            default_memstatus: memstatus,
            has_set_memstatus: false,
            small_malloc: false,
            buffer_slot: 0,
            bulk_pages: DEFAULT_BULK_PAGES,
        }
    }

    /// Takes note of a call, of which we get only the first argument.
    pub fn after(self, option: c_int, value: c_int) -> Self {
        match option {
            SQLITE_CONFIG_MEMSTATUS => Self { memstatus: value != 0, has_set_memstatus: true, ..self },
            SQLITE_CONFIG_SMALL_MALLOC => Self { small_malloc: value != 0, ..self },
            SQLITE_CONFIG_PAGECACHE => Self { buffer_slot: if value != 0 { c_int::MAX } else { 0 }, ..self },
            _ => self,
        }
    }
}

/// A copy's options, corrected by looking where the struct can be found. SQLite is initializing on this thread, or
/// can't come to.
pub fn options(instance: &Instance) -> Options {
    let (sqlite, mut options) = (&instance.sqlite, instance.options.get());
    let Some(window) = instance.module.and_then(|module| Window::find(sqlite, module)) else { return options };
    let switch = |option: c_int, assumed: bool| {
        let found = window.read_back(|on| sqlite.switch(option, on), [&[0], &[1]], |bytes| bytes[0] != 0);
        sqlite.switch(option, found.unwrap_or(assumed));
        found.unwrap_or(assumed)
    };
    options.memstatus = switch(SQLITE_CONFIG_MEMSTATUS, options.memstatus);
    options.small_malloc = switch(SQLITE_CONFIG_SMALL_MALLOC, options.small_malloc);
    match window.page_buffer(sqlite) {
        Some(PageBuffer { start: 0, slots, .. }) => Options { buffer_slot: 0, bulk_pages: slots, ..options },
        Some(PageBuffer { slot, .. }) => Options { buffer_slot: slot, ..options },
        None => options,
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
    fn bytes(self) -> [u8; size_of::<Self>()] {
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
        let found = super::scan(module, 0, mark, |_| true);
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
        let try_one = |is_second: bool| _ = set(trials[usize::from(is_second)]);
        let found = self.read_back(try_one, [&trials[0].bytes(), &trials[1].bytes()], read)?;
        set(found);
        Some(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use core::cell::Cell;

    #[test]
    fn a_call_changes_only_its_own_option() {
        for (option, value, expected) in [
            (SQLITE_CONFIG_MEMSTATUS, 0, (false, true, false, 0)),
            (SQLITE_CONFIG_MEMSTATUS, 7, (true, true, false, 0)),
            (SQLITE_CONFIG_SMALL_MALLOC, 1, (true, false, true, 0)),
            (SQLITE_CONFIG_PAGECACHE, 4096, (true, false, false, c_int::MAX)),
            (SQLITE_CONFIG_PAGECACHE, 0, (true, false, false, 0)),
        ] {
            let new = Options::new(true).after(option, value);
            assert_eq!((new.memstatus, new.has_set_memstatus, new.small_malloc, new.buffer_slot), expected);
            assert!(new.default_memstatus);
        }
    }

    #[test]
    fn the_byte_that_follows_both_values_is_read_as_it_was() {
        let bytes = [0, 1, 7, 9].map(Cell::<u8>::new);
        let window = Window { start: bytes.as_ptr().expose_provenance(), len: 3 };
        let read_back = |at: usize| window.read_back(|on| bytes[at].set(on.into()), [&[0], &[1]], |found| found[0]);
        assert_eq!(read_back(2), Some(7));
        assert_eq!(read_back(3), None);
    }
}
