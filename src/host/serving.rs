//! The one SQLite that allocates from us, and who does its accounting.
//!
//! That is decided in our `xInit`. SQLite calls it when the program has made all its choices, and still
//! accepts `sqlite3_config` then. A program that replaced our methods never gets here, and so keeps
//! SQLite's mutex round its own. `xShutdown` undoes every change.

use super::library::{Status, ledger_status};
use super::{direct, limits, page_cache};
use crate::allocator::methods::{self, METHODS};
use crate::allocator::{LEDGER, control, pressure};
use crate::config::settings::{self, Accounting};
use crate::ffi::{
    SQLITE_CONFIG_GETMALLOC, SQLITE_CONFIG_MEMSTATUS, SQLITE_NOMEM, SQLITE_OK, sqalloc_host, sqlite3_mem_methods,
};
use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::OnceLock;

pub type StatusFn = unsafe extern "C" fn(c_int, *mut i64, *mut i64, c_int) -> c_int;

/// Who counts, and if not the ledger, why.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// SQLite has not initialized our methods since they were last changed.
    Unused,
    Ledger,
    /// The program turned MEMSTATUS off.
    Off,
    Asked,
    /// The program wrapped our methods, and SQLite's mutex serializes the wrapper.
    Wrapped,
    /// With no mutex to watch we would miss the limit PRAGMAs; and there is no lock to avoid.
    NoMutexes,
    /// With SQLITE_CONFIG_SMALL_MALLOC the sorter heeds SQLite's own count.
    SmallMalloc,
    /// No caller comes through our symbols, so all would read SQLite's own counters.
    Bypassed,
}

impl Mode {
    const ALL: [Self; 8] = [
        Self::Unused,
        Self::Ledger,
        Self::Off,
        Self::Asked,
        Self::Wrapped,
        Self::NoMutexes,
        Self::SmallMalloc,
        Self::Bypassed,
    ];
}

struct ModeCell(AtomicU8);

impl ModeCell {
    const fn new(mode: Mode) -> Self {
        Self(AtomicU8::new(mode as u8))
    }

    fn get(&self) -> Mode {
        Mode::ALL[usize::from(self.0.load(Acquire))]
    }

    fn set(&self, mode: Mode) {
        self.0.store(mode as u8, Release);
    }
}

static HOST: OnceLock<sqalloc_host> = OnceLock::new();
/// It outlasts a shutdown, as SQLite's statistics do.
static MODE: ModeCell = ModeCell::new(Mode::Unused);
/// What the route or the install call asked for.
static WANTED: ModeCell = ModeCell::new(Mode::Ledger);
/// What the program's own MEMSTATUS call asked for; `Ledger` if it made none.
static MEMSTATUS: ModeCell = ModeCell::new(Mode::Ledger);
static SMALL_MALLOC: AtomicBool = AtomicBool::new(false);
static RUNNING: AtomicBool = AtomicBool::new(false);

pub static HOST_METHODS: sqlite3_mem_methods =
    sqlite3_mem_methods { xInit: Some(init), xShutdown: Some(shutdown), ..METHODS };

pub fn host() -> Option<&'static sqalloc_host> {
    HOST.get()
}

pub fn is_host(candidate: &sqalloc_host) -> bool {
    host().is_some_and(|host| host.release_memory as usize == candidate.release_memory as usize)
}

/// Makes `candidate` the host, unless another copy is. The caller keeps this apart from forks.
pub fn claim(candidate: &sqalloc_host) -> bool {
    HOST.get_or_init(|| *candidate);
    is_host(candidate)
}

pub fn want(mode: Mode) {
    WANTED.set(mode);
}

pub fn wanted() -> Mode {
    WANTED.get()
}

pub fn mode() -> Mode {
    MODE.get()
}

pub fn is_running() -> bool {
    RUNNING.load(Acquire)
}

pub fn has_started() -> bool {
    mode() != Mode::Unused
}

pub fn host_does_not_count() -> bool {
    matches!(mode(), Mode::Ledger | Mode::Off)
}

pub fn note_memstatus(on: bool) {
    // While running, the only call that succeeds is our own.
    if !is_running() {
        MEMSTATUS.set(if on { Mode::Asked } else { Mode::Off });
    }
}

pub fn note_small_malloc(on: bool) {
    SMALL_MALLOC.store(on, Relaxed);
}

pub fn note_new_methods() {
    MODE.set(Mode::Unused);
    direct::refresh();
}

/// The ledger's answer, if it keeps this figure for this SQLite.
pub fn status(candidate: &sqalloc_host, code: c_int, reset: bool) -> Option<Status> {
    let answers = is_host(candidate) && mode() == Mode::Ledger;
    answers.then(|| ledger_status(code, reset, |mark| LEDGER.figures(mark)))?
}

pub fn ask_status(status64: StatusFn, code: c_int, reset: bool) -> Result<Status, c_int> {
    let (mut current, mut highwater) = (0, 0);
    // SAFETY: it initializes nothing, and both results are writable.
    match unsafe { status64(code, &mut current, &mut highwater, reset.into()) } {
        SQLITE_OK => Ok((current, highwater)),
        error => Err(error),
    }
}

/// The methods in the host's slot, or `None` once it is initialized.
pub fn current_methods(host: &sqalloc_host) -> Option<sqlite3_mem_methods> {
    let mut current = sqlite3_mem_methods::default();
    // SAFETY: the option takes room for a table.
    (unsafe { (host.config)(SQLITE_CONFIG_GETMALLOC, &raw mut current) } == SQLITE_OK).then_some(current)
}

fn choose_mode(host: &sqalloc_host, in_slot: &sqlite3_mem_methods) -> Mode {
    let wanted = match (settings::get().accounting, wanted()) {
        (Some(Accounting::Sqlite), _) => Mode::Asked,
        (Some(Accounting::Ledger), Mode::Bypassed) => Mode::Ledger,
        (_, wanted) => wanted,
    };
    // Without our `xShutdown`, MEMSTATUS would stay off under whatever allocator came next.
    let will_undo = in_slot.xShutdown.map(|f| f as usize) == HOST_METHODS.xShutdown.map(|f| f as usize);
    match (MEMSTATUS.get(), wanted) {
        _ if !methods::are_ours(in_slot) || !will_undo => Mode::Wrapped,
        (Mode::Ledger, Mode::Ledger) if SMALL_MALLOC.load(Relaxed) => Mode::SmallMalloc,
        // SAFETY: called from `xInit`.
        (Mode::Ledger, Mode::Ledger) if !unsafe { limits::watch(host) } => Mode::NoMutexes,
        (Mode::Ledger, mode) | (mode, _) => mode,
    }
}

fn set_host_memstatus(host: &sqalloc_host, on: bool) {
    // SAFETY: the option takes an int.
    unsafe { (host.config)(SQLITE_CONFIG_MEMSTATUS, c_int::from(on)) };
}

unsafe extern "C" fn init(_: *mut c_void) -> c_int {
    if !control::start() {
        return SQLITE_NOMEM;
    }
    // Not there if a program took our methods for another use.
    let Some((host, in_slot)) = host().filter(|_| !is_running()).and_then(|host| Some((host, current_methods(host)?)))
    else {
        return SQLITE_OK;
    };
    RUNNING.store(true, Release);
    let mode = choose_mode(host, &in_slot);
    match mode {
        Mode::Ledger => set_host_memstatus(host, false),
        // Someone has to count, even in a build whose default is not to.
        Mode::Asked | Mode::NoMutexes | Mode::SmallMalloc => set_host_memstatus(host, true),
        _ => {}
    }
    MODE.set(mode);
    if host_does_not_count() {
        // SAFETY: with MEMSTATUS off it holds no lock round an allocation that this function takes, and
        // `shutdown` withdraws it.
        unsafe { pressure::set_reclaimer(Some(host.release_memory)) };
    }
    // SAFETY: called from `xInit`.
    unsafe { page_cache::wrap(host, host_does_not_count(), on_host_ready) };
    direct::refresh();
    SQLITE_OK
}

/// The first moment at which the host's limit functions can be called without deadlock.
fn on_host_ready() {
    host().inspect(|host| limits::hand_over(host, mode()));
}

unsafe extern "C" fn shutdown(_: *mut c_void) {
    if let Some(host) = host().filter(|host| is_running() && current_methods(host).is_some()) {
        // SAFETY: called from `xShutdown`.
        unsafe { page_cache::unwrap(host) };
        if mode() == Mode::Ledger {
            // SAFETY: called from `xShutdown`, after a `watch` that succeeded.
            unsafe { limits::unwatch(host) };
            set_host_memstatus(host, true);
        }
        // SAFETY: none is set.
        unsafe { pressure::set_reclaimer(None) };
        RUNNING.store(false, Release);
        pressure::set_limits(settings::get().caps);
        direct::refresh();
    }
    control::stop();
}
