//! Finds a SQLite that its module does not export, by the symbol table in the module's file.
//!
//! A function is called only if all of this holds:
//!
//! 1. Exactly one function has its exact name. A compiler's altered copy has a suffix.
//! 2. The file has the segments and the build id of the module, and the very code that is mapped there.
//! 3. It still takes its public arguments. An optimizer may change those of a local function without renaming it,
//!    but not of one whose address is in SQLite's table for extensions, or that has none or a variable number.
//!
//! The copy is served only if those functions then answer as SQLite's do.

use crate::ffi::{
    PageCacheMethods, SQLITE_CONFIG_GETMALLOC, SQLITE_ERROR, SQLITE_MISUSE, SQLITE_OK, SQLITE_STATUS_MALLOC_COUNT,
    sqlite3_mem_methods,
};
use crate::os::loader::{Module, Symbol};
use crate::sqlite::symbols::{MARKER, NAMES, Sqlite, function_at};
use core::ffi::{CStr, c_int, c_void};
use core::ops::Range;
use core::ptr;

const WITHOUT_FIXED_ARGUMENTS: [&str; 3] = ["sqlite3_config", "sqlite3_initialize", "sqlite3_shutdown"];
/// In the names of this crate's functions. A module that has its own sqalloc is left to that.
const ANOTHER_SQALLOC: &str = "7sqalloc";
const COUNTERS_SIZE: usize = 20 * size_of::<usize>();

/// Where each of the [`NAMES`] is, if it was proved.
pub struct HiddenSymbols([Option<Range<usize>>; NAMES.len()]);

fn place_of(name: &[u8]) -> Option<usize> {
    NAMES.iter().position(|each| each.as_bytes() == name)
}

impl HiddenSymbols {
    /// The module is relocated.
    pub fn of(module: Module) -> Option<Self> {
        module.with_file(|file| {
            let found = file.symbols("sq", NAMES, ANOTHER_SQALLOC)?;
            let table = found[place_of(b"sqlite3Apis")?].and_then(|table| module.place_of(&table));
            let table = table.and_then(|place| module.words(place)).unwrap_or(&[]);
            let mut prove = |name: &str, symbol: Symbol| {
                let place = module.place_of(&symbol).filter(|_| symbol.is_function == name.contains('_'))?;
                if !symbol.is_function {
                    return Some(place);
                }
                let is_intact =
                    !symbol.is_local || table.contains(&place.start) || WITHOUT_FIXED_ARGUMENTS.contains(&name);
                (is_intact && module.agrees_with(file, place.clone())).then_some(place)
            };
            Some(Self(core::array::from_fn(|index| prove(NAMES[index], found[index]?))))
        })
    }

    fn place(&self, name: &CStr) -> Option<Range<usize>> {
        self.0[place_of(name.to_bytes())?].clone()
    }

    pub fn address(&self, name: &CStr) -> Option<usize> {
        self.place(name).map(|place| place.start)
    }

    /// `None` unless all that we need is there, and answers as it should.
    pub fn sqlite(&self, module: Module) -> Option<Sqlite> {
        // Another library with SQLite's interface would not have its variables.
        let is_variable =
            |place: &Range<usize>| module.variables().any(|all| all.start <= place.start && place.end <= all.end);
        let options = self.place(c"sqlite3Config").filter(is_variable)?;
        self.place(c"sqlite3Stat").filter(|place| is_variable(place) && place.len() == COUNTERS_SIZE)?;
        // SAFETY: each function was proved, as the top of this file says, and this one takes no argument.
        let version = unsafe { function_at::<unsafe extern "C" fn() -> usize>(self.address(MARKER)?)() };
        module.bytes(version..version.saturating_add(2)).filter(|start| start == b"3.")?;
        // SAFETY: as above.
        let sqlite = unsafe { Sqlite::from_names(&|name| self.address(name)) }?;
        let has_counters = sqlite.status(SQLITE_STATUS_MALLOC_COUNT, false).is_some();
        (has_counters && can_be_configured(&sqlite, module, options)).then_some(sqlite)
    }
}

/// An optimizer that saw all of its callers may have left `sqlite3_config` only the options that they use.
fn can_be_configured(sqlite: &Sqlite, module: Module, options: Range<usize>) -> bool {
    const NO_SUCH_OPTION: c_int = 12;
    // One that is initialized would log each call as a misuse. Nothing is configured until it is shut down.
    if sqlite.has_counted() {
        return true;
    }
    let mut room = [0_usize; 32];
    // SAFETY: the room is larger than any option's table, and as an argument of another option it is empty.
    let mut ask = |option: c_int| unsafe { (sqlite.host.config)(option, room.as_mut_ptr(), 0_usize, 0_usize) };
    match ask(SQLITE_CONFIG_GETMALLOC) {
        // The same, with MEMSTATUS off.
        SQLITE_MISUSE => return true,
        SQLITE_OK if ask(NO_SUCH_OPTION) == SQLITE_ERROR => {}
        _ => return false,
    }
    let (Some(methods), Some(cache)) = (sqlite.allocator(), sqlite.page_cache()) else { return false };
    if methods.xMalloc.is_none() || cache.xCreate.is_none() {
        return false;
    }
    let mark: *mut c_void = ptr::without_provenance_mut(!options.start);
    let marks =
        || module.words(options.clone()).map_or(0, |words| words.iter().filter(|&&word| word == mark.addr()).count());
    sqlite.set_allocator(&sqlite3_mem_methods { pAppData: mark, ..methods });
    sqlite.set_page_cache(&PageCacheMethods { pArg: mark, ..cache });
    let keeps_both = marks() == 2
        && sqlite.allocator().is_some_and(|found| found.pAppData == mark)
        && sqlite.page_cache().is_some_and(|found| found.pArg == mark);
    sqlite.set_allocator(&methods);
    sqlite.set_page_cache(&cache);
    keeps_both && marks() == 0
}
