//! A shared SQLite that our symbols stand in front of, and the forwarding of calls to it.

use super::library::{ConfigArguments, Library, Limit, Open, Status};
use super::main_mutex::MainMutex;
use super::{attach, direct, limits, serving};
use crate::ffi::{SQLITE_CONFIG_HEAP, SQLITE_CONFIG_MALLOC, SQLITE_ERROR, SQLITE_MISUSE, SQLITE_OK, sqalloc_host};
use crate::os::loader;
use core::ffi::{c_char, c_int, c_void};
use core::mem;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

type OpenFn = unsafe extern "C" fn(*const c_void, *mut *mut c_void) -> c_int;
type LimitFn = unsafe extern "C" fn(i64) -> i64;

/// One copy of SQLite, which stays loaded for good. An old or trimmed build may lack any function.
pub struct Sqlite {
    pub id: u8,
    pub range: Range<usize>,
    /// `None` if it lacks something that serving it needs.
    pub host: Option<sqalloc_host>,
    pub main_mutex: Option<MainMutex>,
    /// Whether the program gave it an allocator, whose blocks may have anything or nothing before them.
    has_own_allocator: AtomicBool,
    /// Whether any module links to a SQLite. If not, all its callers pass us by, with `dlsym`.
    has_linked_callers: bool,
    considered: AtomicBool,
    capped: AtomicBool,
    config: Option<unsafe extern "C" fn(c_int, ...) -> c_int>,
    initialize: Option<unsafe extern "C" fn() -> c_int>,
    shutdown: Option<unsafe extern "C" fn() -> c_int>,
    open: Option<OpenFn>,
    open16: Option<OpenFn>,
    open_v2: Option<unsafe extern "C" fn(*const c_void, *mut *mut c_void, c_int, *const c_char) -> c_int>,
    malloc: Option<unsafe extern "C" fn(c_int) -> *mut c_void>,
    realloc: Option<unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void>,
    free: Option<unsafe extern "C" fn(*mut c_void)>,
    msize: Option<unsafe extern "C" fn(*mut c_void) -> u64>,
    status: Option<serving::StatusFn>,
    soft_limit: Option<LimitFn>,
    hard_limit: Option<LimitFn>,
}

impl Sqlite {
    pub fn look_up(range: Range<usize>, has_linked_callers: bool) -> Self {
        macro_rules! function {
            ($name:literal) => {
                // SAFETY: the field that this fills has the type that sqlite3.h gives the name.
                loader::defined_at(range.start, $name).map(|found| unsafe { as_function(found) })
            };
        }
        let (config, status) = (function!(c"sqlite3_config"), function!(c"sqlite3_status64"));
        let soft_limit = function!(c"sqlite3_soft_heap_limit64");
        let hard_limit = function!(c"sqlite3_hard_heap_limit64");
        let host = || {
            Some(sqalloc_host {
                libversion: function!(c"sqlite3_libversion")?,
                config: config?,
                status64: status?,
                soft_heap_limit64: soft_limit?,
                hard_heap_limit64: hard_limit?,
                release_memory: function!(c"sqlite3_release_memory")?,
            })
        };
        let main_mutex = || {
            let (enter, leave) = (function!(c"sqlite3_mutex_enter")?, function!(c"sqlite3_mutex_leave")?);
            Some(MainMutex { alloc: function!(c"sqlite3_mutex_alloc")?, enter, leave })
        };
        Self {
            id: 0,
            host: host(),
            main_mutex: main_mutex(),
            has_own_allocator: AtomicBool::new(false),
            has_linked_callers,
            considered: AtomicBool::new(false),
            capped: AtomicBool::new(false),
            config,
            initialize: function!(c"sqlite3_initialize"),
            shutdown: function!(c"sqlite3_shutdown"),
            open: function!(c"sqlite3_open"),
            open16: function!(c"sqlite3_open16"),
            open_v2: function!(c"sqlite3_open_v2"),
            malloc: function!(c"sqlite3_malloc"),
            realloc: function!(c"sqlite3_realloc"),
            free: function!(c"sqlite3_free"),
            msize: function!(c"sqlite3_msize"),
            status,
            soft_limit,
            hard_limit,
            range,
        }
    }

    /// Attaches, if that is still possible. It comes before every call that could initialize this copy.
    #[inline]
    pub fn consider(&self) {
        if self.considered.load(Acquire) {
            return;
        }
        match self.main_mutex.filter(|_| serving::host().is_none() && !self.is_initialized()) {
            // Other threads may be initializing it, by calls that pass us by.
            Some(mutex) => {
                attach::prepare(mutex);
                mutex.around(|| self.consider_alone());
            }
            None => self.consider_alone(),
        }
    }

    /// The same for `sqlite3_config`, which may overlap no other call, but which SQLite itself makes with
    /// its main mutex held.
    fn consider_alone(&self) {
        if !self.considered.load(Acquire) && attach::automatically(self.host.as_ref(), self.has_linked_callers) {
            self.considered.store(true, Release);
        }
    }

    fn is_initialized(&self) -> bool {
        // SAFETY: no such option exists, so it takes no argument. Only the error differs.
        self.config.is_some_and(|config| unsafe { config(c_int::MAX) } == SQLITE_MISUSE)
    }

    pub fn has_own_allocator(&self) -> bool {
        self.has_own_allocator.load(Relaxed)
    }

    /// `sqlite3_initialize` with nothing added, for a copy that is already served.
    #[inline(always)]
    pub fn initialize_again(&self) -> c_int {
        // SAFETY: it takes no pointer, and the program made this very call.
        self.initialize.map_or(SQLITE_ERROR, |initialize| unsafe { initialize() })
    }

    fn served_host(&self) -> Option<&sqalloc_host> {
        self.host.as_ref().filter(|host| serving::is_host(host))
    }

    /// The operator's limits hold even in a copy that does not allocate from us.
    fn cap_once(&self, result: c_int) -> c_int {
        if result == SQLITE_OK && !self.capped.load(Relaxed) && !self.capped.swap(true, Relaxed) {
            self.host.as_ref().inspect(|host| limits::impose_caps(host));
        }
        result
    }
}

/// For the `int` functions, which every release has. What does not fit stays too large.
fn narrow(size: u64) -> c_int {
    size.try_into().unwrap_or(c_int::MAX)
}

/// # Safety
/// `F` is a function pointer, of the type of the function at `address`.
unsafe fn as_function<F>(address: usize) -> F {
    const { assert!(size_of::<F>() == size_of::<usize>()) };
    // SAFETY: the caller's promise.
    unsafe { mem::transmute_copy(&address) }
}

impl Library for Sqlite {
    unsafe fn config(&self, option: c_int, [a, b, c, d]: ConfigArguments, caller: usize) -> c_int {
        if !self.considered.load(Acquire) {
            self.main_mutex.inspect(|&mutex| attach::prepare(mutex));
            self.consider_alone();
        }
        // SAFETY: the caller's arguments, in the registers that they came in.
        let result = self.config.map_or(SQLITE_ERROR, |config| unsafe { config(option, a, b, c, d) });
        if result == SQLITE_OK && matches!(option, SQLITE_CONFIG_MALLOC | SQLITE_CONFIG_HEAP) {
            // A call from inside is SQLite choosing its default.
            self.has_own_allocator.store(!self.range.contains(&caller), Relaxed);
        }
        if let (SQLITE_OK, Some(host)) = (result, self.served_host()) {
            attach::configured(host, option, a.addr() as c_int);
        }
        result
    }

    fn initialize(&self) -> c_int {
        self.consider();
        self.cap_once(self.initialize_again())
    }

    unsafe fn shutdown(&self) -> c_int {
        // SAFETY: the caller's promise.
        let result = self.shutdown.map_or(SQLITE_ERROR, |shutdown| unsafe { shutdown() });
        self.capped.store(false, Relaxed);
        result
    }

    unsafe fn open(&self, how: Open, name: *const c_void, database: *mut *mut c_void) -> c_int {
        self.consider();
        // SAFETY: the caller's arguments.
        let result = unsafe {
            match how {
                Open::Utf8 => self.open.map(|open| open(name, database)),
                Open::Utf16 => self.open16.map(|open| open(name, database)),
                Open::WithFlags(flags, vfs) => self.open_v2.map(|open| open(name, database, flags, vfs)),
            }
        };
        self.cap_once(result.unwrap_or(SQLITE_ERROR))
    }

    fn malloc(&self, size: u64) -> *mut c_void {
        if direct::library() == self.id {
            return direct::malloc(size);
        }
        self.consider();
        // SAFETY: it takes no pointer, and the program made this very call.
        self.malloc.map_or(ptr::null_mut(), |malloc| unsafe { malloc(narrow(size)) })
    }

    unsafe fn realloc(&self, block: NonNull<c_void>, size: u64) -> *mut c_void {
        // SAFETY: the caller's promise.
        self.realloc.map_or(ptr::null_mut(), |realloc| unsafe { realloc(block.as_ptr(), narrow(size)) })
    }

    unsafe fn free(&self, block: NonNull<c_void>) {
        // SAFETY: the caller's promise.
        self.free.inspect(|free| unsafe { free(block.as_ptr()) });
    }

    unsafe fn msize(&self, block: NonNull<c_void>) -> u64 {
        // SAFETY: the caller's promise.
        self.msize.map_or(0, |msize| unsafe { msize(block.as_ptr()) })
    }

    fn status(&self, code: c_int, reset: bool) -> Result<Status, c_int> {
        let ours = self.host.as_ref().and_then(|host| serving::status(host, code, reset));
        ours.map_or_else(|| serving::ask_status(self.status.ok_or(SQLITE_ERROR)?, code, reset), Ok)
    }

    fn heap_limit(&self, which: Limit, limit: i64) -> i64 {
        self.consider();
        let function = match which {
            Limit::Soft => self.soft_limit,
            Limit::Hard => self.hard_limit,
        };
        // SAFETY: it takes no pointer, and the program made this very call.
        let prior = function.map_or(-1, |function| unsafe { function(limit) });
        self.host.as_ref().filter(|_| limit >= 0).inspect(|host| limits::impose_caps(host));
        prior
    }
}
