//! Loads the allocators into this process.

use kit::Sqlite;
use kit::workload::{self, Contender, PEERS};
use std::ffi::{CStr, CString, c_int, c_void};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::{env, mem};

const RESTARTED: &str = "BENCH_PEERS_LOADED";

/// Starts this program again with the peers preloaded: they have too much thread-local data for `dlopen`.
pub fn load() {
    if workload::is_smoke_test() || env::var_os(RESTARTED).is_some() {
        return;
    }
    let libraries = Contender::peers().into_iter().filter_map(|peer| match peer {
        Contender::Peer(_, library) => Some(library),
        _ => None,
    });
    let mut again = Command::new(env::current_exe().expect("this program has a path"));
    again.args(env::args_os().skip(1)).env(RESTARTED, "1");
    panic!("{}", again.env("LD_PRELOAD", env::join_paths(libraries).expect("no path has a colon")).exec());
}

pub fn names() -> Vec<&'static str> {
    [&["stock"][..], if workload::is_smoke_test() { &[] } else { &PEERS }, &["sqalloc"]].concat()
}

/// # Safety
/// `T` is a pointer, of the symbol's type.
unsafe fn symbol<T>(library: &str, name: &CStr) -> T {
    let path: PathBuf = match library {
        "stock" => Sqlite::FastNoLookaside.shared("libsqlite3.so.0", false),
        "sqalloc" => kit::shared_library(),
        peer => Contender::peer_library(peer),
    };
    let path = CString::new(path.into_os_string().into_vec()).expect("a path has no NUL");
    // SAFETY: the libraries are ours to run, and are never closed.
    let handle = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW | libc::RTLD_LOCAL) };
    // SAFETY: the handle is open.
    let address = if handle.is_null() { handle } else { unsafe { libc::dlsym(handle, name.as_ptr()) } };
    assert!(!address.is_null(), "{library} has no {name:?}");
    // SAFETY: the caller's promise.
    unsafe { mem::transmute_copy(&address) }
}

/// A library's public functions.
#[derive(Clone, Copy)]
pub struct Exports {
    pub malloc: unsafe extern "C" fn(c_int) -> *mut c_void,
    pub free: unsafe extern "C" fn(*mut c_void),
}

impl Exports {
    pub fn of(library: &str) -> Self {
        // SAFETY: the fields have the types that sqlite3.h declares.
        unsafe { Self { malloc: symbol(library, c"sqlite3_malloc"), free: symbol(library, c"sqlite3_free") } }
    }
}

/// `sqlite3_mem_methods`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Methods {
    pub malloc: unsafe extern "C" fn(c_int) -> *mut c_void,
    pub free: unsafe extern "C" fn(*mut c_void),
    pub realloc: unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void,
    pub size: unsafe extern "C" fn(*mut c_void) -> c_int,
    pub round_up: unsafe extern "C" fn(c_int) -> c_int,
    life_cycle: [usize; 3],
}

impl Methods {
    pub fn of(library: &str) -> Self {
        const SQLITE_CONFIG_GETMALLOC: c_int = 5;
        if PEERS.contains(&library) {
            // SAFETY: a peer exports its table.
            return unsafe { *symbol::<&Self>(library, c"peer_methods") };
        }
        let mut methods = mem::MaybeUninit::<Self>::uninit();
        // SAFETY: the functions have these types, no block is live between benchmarks, and GETMALLOC fills the table.
        unsafe {
            let call = |name: &CStr| assert_eq!(symbol::<unsafe extern "C" fn() -> c_int>(library, name)(), 0);
            let config: unsafe extern "C" fn(c_int, ...) -> c_int = symbol(library, c"sqlite3_config");
            call(c"sqlite3_shutdown");
            assert_eq!(config(SQLITE_CONFIG_GETMALLOC, methods.as_mut_ptr()), 0);
            call(c"sqlite3_initialize");
            methods.assume_init()
        }
    }
}
