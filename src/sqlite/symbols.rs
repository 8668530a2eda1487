//! The functions of one copy of SQLite, and what its build is like.

use crate::account::ledger::{Limit, Limits, Status};
use crate::ffi::{
    MutexMethods, PageCacheMethods, SQLITE_CONFIG_GETMALLOC, SQLITE_CONFIG_GETMUTEX, SQLITE_CONFIG_GETPCACHE2,
    SQLITE_CONFIG_MALLOC, SQLITE_CONFIG_MUTEX, SQLITE_CONFIG_PCACHE2, SQLITE_MUTEX_STATIC_MAIN, SQLITE_OK,
    SQLITE_STATUS_MALLOC_COUNT, sqalloc_host, sqlite3_mem_methods,
};
use crate::os::loader::{self, Module, weak};
use core::ffi::{CStr, c_char, c_int, c_void};
use core::{mem, ptr};
use memchr::memmem;

/// A function that every SQLite has, that no other library does, and that we never wrap.
pub const MARKER: &CStr = c"sqlite3_libversion";

/// Its methods may be called only while that copy is loaded.
#[derive(Clone, Copy)]
pub struct Sqlite {
    pub host: sqalloc_host,
    /// Built with SQLITE_ENABLE_MEMORY_MANAGEMENT, or may have been.
    pub manages_memory: bool,
    /// Not built with SQLITE_DEFAULT_MEMSTATUS=0. `None` if it does not say.
    pub counts_by_default: Option<bool>,
    /// The address of its `sqlite3Stat`, where that is known by name.
    pub status_table: Option<usize>,
    pub functions: Functions,
}

/// Gives the address of one of a SQLite's functions or variables.
pub type Lookup<'a> = &'a dyn Fn(&CStr) -> Option<usize>;

/// Each row has a field, a name and the type that sqlite3.h gives it. We refer to the `linked` ones through the linker
/// too, and the C libraries define the `exported` ones themselves.
macro_rules! functions {
    ($($field:ident: $name:literal $parameters:tt $(-> $result:ty)? $(, linked($($exported:ident)?))?;)+) => {
        /// Those that a copy has.
        #[derive(Clone, Copy, Default)]
        pub struct Functions {
            $(pub $field: Option<unsafe extern "C" fn $parameters $(-> $result)?>,)+
        }

        /// All that we look for in a symbol table: three variables, and the functions.
        pub const NAMES: [&str; 28] = ["sqlite3Apis", "sqlite3Config", "sqlite3Stat", $($name),+];

        impl Functions {
            /// # Safety
            /// `lookup` gives the functions of one SQLite.
            pub unsafe fn find(lookup: Lookup<'_>) -> Self {
                let address = |name: &str| lookup(CStr::from_bytes_with_nul(name.as_bytes()).ok()?);
                // SAFETY: each field has the type that sqlite3.h gives its name.
                unsafe { Self { $($field: address(concat!($name, "\0")).map(|found| function_at(found))),+ } }
            }

            fn linked() -> Self {
                let mut functions = Self::default();
                $($(let address = weak!($($exported)? $name as unsafe extern "C" fn()).map(|found| found as usize);
                // SAFETY: the linker gave the name its function.
                functions.$field = address.map(|found| unsafe { function_at(found) });)?)+
                functions
            }
        }
    };
}

functions! {
    auto_extension: "sqlite3_auto_extension" (*const c_void) -> c_int, linked();
    compileoption_used: "sqlite3_compileoption_used" (*const c_char) -> c_int, linked();
    config: "sqlite3_config" (c_int, ...) -> c_int, linked(exported);
    data_count: "sqlite3_data_count" (*mut c_void) -> c_int, linked();
    db_filename: "sqlite3_db_filename" (*mut c_void, *const c_char) -> *const c_char, linked();
    db_mutex: "sqlite3_db_mutex" (*mut c_void) -> *mut c_void, linked();
    db_status: "sqlite3_db_status" (*mut c_void, c_int, *mut c_int, *mut c_int, c_int) -> c_int, linked();
    free: "sqlite3_free" (*mut c_void);
    hard_heap_limit64: "sqlite3_hard_heap_limit64" (i64) -> i64, linked(exported);
    initialize: "sqlite3_initialize" () -> c_int;
    libversion: "sqlite3_libversion" () -> *const c_char, linked();
    malloc: "sqlite3_malloc" (c_int) -> *mut c_void;
    malloc64: "sqlite3_malloc64" (u64) -> *mut c_void;
    mutex_alloc: "sqlite3_mutex_alloc" (c_int) -> *mut c_void, linked();
    next_stmt: "sqlite3_next_stmt" (*mut c_void, *mut c_void) -> *mut c_void, linked();
    realloc64: "sqlite3_realloc64" (*mut c_void, u64) -> *mut c_void;
    release_memory: "sqlite3_release_memory" (c_int) -> c_int, linked();
    shutdown: "sqlite3_shutdown" () -> c_int;
    soft_heap_limit64: "sqlite3_soft_heap_limit64" (i64) -> i64, linked(exported);
    sql: "sqlite3_sql" (*mut c_void) -> *const c_char, linked();
    status64: "sqlite3_status64" (c_int, *mut i64, *mut i64, c_int) -> c_int, linked(exported);
    stmt_busy: "sqlite3_stmt_busy" (*mut c_void) -> c_int, linked();
    stmt_status: "sqlite3_stmt_status" (*mut c_void, c_int, c_int) -> c_int, linked();
    vfs_find: "sqlite3_vfs_find" (*const c_char) -> *mut c_void;
    vfs_register: "sqlite3_vfs_register" (*mut c_void, c_int) -> c_int;
}

pub fn is_in(module: Module) -> bool {
    module.symbol(MARKER).is_some() && module.symbol(c"sqlite3_release_memory").is_some()
}

/// For a module that exports a SQLite: whether that is older than 3.31, or hides its functions for limits.
pub fn lacks_limits(module: Module) -> bool {
    module.symbol(c"sqlite3_hard_heap_limit64").is_none()
}

/// Whether it holds this library.
pub fn is_own(module: Module) -> bool {
    loader::own_module().is_some_and(|own| own.index == module.index)
}

/// Whether it imports or exports a name that ends so.
pub fn mentions(module: Module, name: &CStr) -> bool {
    module.search_names(|names| memmem::find(names, name.to_bytes_with_nul()).is_some())
}

/// An address in the SQLite that the linker or the loader bound this library to.
#[inline(always)]
pub fn linked_address() -> Option<usize> {
    weak!("sqlite3_libversion" as unsafe extern "C" fn() -> *const c_char).map(|function| function as usize)
}

/// Whether SQLite is in the same module as we are, so that its functions won over ours. A program without
/// PIE may have the address of a shared SQLite's function in its own code too, but then as an import.
pub fn is_beside_us() -> bool {
    let is_imported = |own: Module| !is_in(own) && mentions(own, MARKER);
    let found = linked_address().zip(loader::own_module());
    found.is_some_and(|(address, own)| own.range().contains(&address) && !is_imported(own))
}

/// # Safety
/// `F` is a function pointer, of the type of the function at `address`.
pub unsafe fn function_at<F>(address: usize) -> F {
    const { assert!(size_of::<F>() == size_of::<usize>()) };
    // SAFETY: the caller's promise.
    unsafe { mem::transmute_copy(&address) }
}

impl Sqlite {
    /// For a copy whose build is known.
    ///
    /// # Safety
    /// `host` and `lookup` give the functions of one SQLite.
    pub unsafe fn new(host: sqalloc_host, lookup: Lookup<'_>, manages_memory: bool, memstatus: bool) -> Self {
        // SAFETY: the caller's promise.
        let functions = Functions { mutex_alloc: None, ..unsafe { Functions::find(lookup) } };
        let status_table = lookup(c"sqlite3Stat");
        Self { host, manages_memory, counts_by_default: Some(memstatus), status_table, functions }
    }

    /// `None` if it is older than 3.31, or lacks a function that we need.
    ///
    /// # Safety
    /// `lookup` gives the functions of one SQLite, which can be called.
    pub unsafe fn from_names(lookup: Lookup<'_>) -> Option<Self> {
        // SAFETY: the caller's promise.
        Self::from_functions(unsafe { Functions::find(lookup) }, lookup(c"sqlite3Stat"))
    }

    /// Asks it how it was built.
    fn from_functions(functions: Functions, status_table: Option<usize>) -> Option<Self> {
        let host = sqalloc_host {
            libversion: functions.libversion?,
            config: functions.config?,
            status64: functions.status64?,
            soft_heap_limit64: functions.soft_heap_limit64?,
            hard_heap_limit64: functions.hard_heap_limit64?,
            release_memory: functions.release_memory?,
        };
        // SAFETY: it takes a C string, and initializes nothing.
        let has = |option: &CStr| functions.compileoption_used.map(|used| unsafe { used(option.as_ptr()) } != 0);
        let manages_memory = has(c"ENABLE_MEMORY_MANAGEMENT").unwrap_or(true);
        let counts_by_default = has(c"DEFAULT_MEMSTATUS=0").map(|is_off| !is_off);
        let mut sqlite = Self { host, manages_memory, counts_by_default, status_table, functions };
        if counts_by_default == Some(true) && sqlite.version() < b"3.36".as_slice() {
            // Some of these releases leave that option out of their list.
            sqlite.counts_by_default = None;
        }
        if has(c"ENABLE_API_ARMOR") != Some(false) {
            // It would log a misuse when we ask about a connection that the program has closed, and has no quiet way
            // to show that.
            sqlite.functions.stmt_status = None;
        }
        if has(c"OMIT_AUTOINIT") != Some(false) {
            // We have a use for it only before initialization.
            sqlite.functions.mutex_alloc = None;
        }
        Some(sqlite)
    }

    /// The one that a module exports. The module is relocated.
    pub fn in_module(module: Module) -> Option<Self> {
        // SAFETY: an exported function has its public type.
        unsafe { Self::from_names(&|name| module.symbol(name)) }
    }

    /// The one at [`linked_address`], provided that our own symbols have not taken its functions' names.
    pub fn linked() -> Option<Self> {
        Self::from_functions(Functions::linked(), None)
    }

    /// The first that a module exports, which then stays loaded.
    pub fn first_loaded() -> Option<Self> {
        let module = loader::find(is_in)?;
        loader::pin(module);
        Self::in_module(module)
    }

    /// An address that tells it from other copies.
    pub fn id(&self) -> usize {
        self.host.libversion as usize
    }

    pub fn version(&self) -> &[u8] {
        // SAFETY: it returns a constant string.
        unsafe { CStr::from_ptr((self.host.libversion)()) }.to_bytes()
    }

    /// Has it fill in its mutex methods now. It does that without a lock, so of two threads that race to
    /// initialize it, the slower could otherwise undo our change to them.
    pub fn choose_mutexes(&self) {
        if let Some(alloc) = self.functions.mutex_alloc {
            // SAFETY: a static mutex can be had before initialization, and getting it takes no lock.
            unsafe { alloc(SQLITE_MUTEX_STATIC_MAIN) };
        }
    }

    /// Runs `work` while no other thread can begin to initialize it. `None` if one may be in the middle of that, unless
    /// its count of blocks would show so. A module that we detected late may have started threads of its own.
    pub fn under_main_mutex<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        if !crate::os::thread::may_have_others() {
            return Some(work());
        }
        // Filling in these methods is the first step of initializing.
        if self.mutexes().is_some_and(|methods| methods.xMutexAlloc.is_some()) && self.counts_by_default != Some(true) {
            return None;
        }
        self.choose_mutexes();
        let methods = self.mutexes().unwrap_or_default();
        let (Some(alloc), Some(try_enter), Some(leave)) = (methods.xMutexAlloc, methods.xMutexTry, methods.xMutexLeave)
        else {
            return Some(work());
        };
        // SAFETY: a static mutex can be had before initialization, and it is left only if it was entered. Its holder
        // may be waiting for us, so we don't wait.
        unsafe {
            let main = alloc(SQLITE_MUTEX_STATIC_MAIN);
            let result = (try_enter(main) == SQLITE_OK).then(work)?;
            leave(main);
            Some(result)
        }
    }

    /// The calls below to `sqlite3_config` are made while it initializes or shuts down, or from a call that
    /// may overlap no other. Once it is initialized they fail, and it logs a misuse.
    fn get<T: Default>(&self, option: c_int) -> Option<T> {
        let mut table = T::default();
        // SAFETY: each option passed here takes room for a table of the type that its caller names.
        (unsafe { (self.host.config)(option, &raw mut table) } == SQLITE_OK).then_some(table)
    }

    fn set<T>(&self, option: c_int, table: &T) {
        // SAFETY: each option passed here takes a table of the type that its caller names.
        unsafe { (self.host.config)(option, ptr::from_ref(table)) };
    }

    pub fn allocator(&self) -> Option<sqlite3_mem_methods> {
        self.get(SQLITE_CONFIG_GETMALLOC)
    }

    pub fn set_allocator(&self, methods: &sqlite3_mem_methods) {
        self.set(SQLITE_CONFIG_MALLOC, methods);
    }

    pub fn mutexes(&self) -> Option<MutexMethods> {
        self.get(SQLITE_CONFIG_GETMUTEX)
    }

    pub fn set_mutexes(&self, methods: &MutexMethods) {
        self.set(SQLITE_CONFIG_MUTEX, methods);
    }

    pub fn page_cache(&self) -> Option<PageCacheMethods> {
        self.get(SQLITE_CONFIG_GETPCACHE2)
    }

    pub fn set_page_cache(&self, methods: &PageCacheMethods) {
        self.set(SQLITE_CONFIG_PCACHE2, methods);
    }

    /// The page cache that it comes with, which it shows when its table is emptied.
    pub fn default_page_cache(&self) -> Option<PageCacheMethods> {
        let current = self.page_cache()?;
        self.set_page_cache(&PageCacheMethods::default());
        let default = self.page_cache();
        self.set_page_cache(&current);
        default
    }

    /// For the options that take an `int`.
    pub fn switch(&self, option: c_int, on: bool) {
        // SAFETY: see above.
        unsafe { (self.host.config)(option, c_int::from(on)) };
    }

    pub fn status(&self, code: c_int, reset: bool) -> Option<Status> {
        let (mut current, mut highwater) = (0, 0);
        // SAFETY: it initializes nothing, and both results are writable.
        let result = unsafe { (self.host.status64)(code, &mut current, &mut highwater, reset.into()) };
        (result == SQLITE_OK).then_some((current, highwater))
    }

    /// The blocks that it has counted: now, and at most.
    pub fn blocks(&self) -> Status {
        self.status(SQLITE_STATUS_MALLOC_COUNT, false).unwrap_or((0, 0))
    }

    /// Whether it has ever counted a block, which shows that it has been initialized.
    pub fn has_counted(&self) -> bool {
        self.blocks().1 > 0
    }

    /// Initializes it, unless its build leaves that to the program. `None` if that fails.
    pub fn limits(&self) -> Option<Limits> {
        // A negative limit changes nothing.
        let limits = Limits { soft: self.set_limit(Limit::Soft, -1), hard: self.set_limit(Limit::Hard, -1) };
        (limits.soft >= 0 && limits.hard >= 0).then_some(limits)
    }

    pub fn set_limit(&self, which: Limit, limit: i64) -> i64 {
        let function = if which == Limit::Soft { self.host.soft_heap_limit64 } else { self.host.hard_heap_limit64 };
        // SAFETY: they take no pointer.
        unsafe { function(limit) }
    }

    pub fn set_limits(&self, limits: Limits) {
        // The hard limit clamps the soft one.
        self.set_limit(Limit::Hard, limits.hard);
        self.set_limit(Limit::Soft, limits.soft);
    }

    pub fn release_memory(&self, bytes: c_int) -> c_int {
        // SAFETY: it takes no pointer.
        unsafe { (self.host.release_memory)(bytes) }
    }
}
