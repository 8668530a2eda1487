//! What the dynamic loader knows: which modules there are, and the call stack.
//!
//! `dlopen`, `dlsym` and `dladdr` take a lock that is held while constructors run, and a constructor may
//! call us. So none of our locks may be held round [`pin`], [`global_symbol`], [`next_symbol`],
//! [`finished_modules`], [`with_held`] or [`Frame`].

pub use super::elf::Module;
use super::link_map;
pub use super::link_map::is_readable;
pub(crate) use super::symbols::weak;
use super::sys::c_str;
#[cfg(feature = "interpose")]
pub use super::{elf::Import, elf_file::Symbol, lookups::DlsymHook, rebind::Rebinder};
use crate::os::lock::{ForkLock, ReentrantLock};
use core::ffi::{CStr, c_char, c_int, c_void};
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;
use core::{fmt, mem, slice};

struct Walks {
    /// A forked child inherits the lock that `dl_iterate_phdr` takes, so walks are kept apart from forks.
    lock: ReentrantLock,
    /// Whether a thread that is gone may hold the loader's lock for ever.
    may_deadlock: AtomicBool,
}

static WALKS: Walks = Walks { lock: ReentrantLock::new(), may_deadlock: AtomicBool::new(false) };

/// For the child of a fork. If another thread of the parent was walking the modules, glibc's lock stays taken.
pub fn note_fork() {
    if cfg!(target_env = "gnu") && super::thread::may_have_others() {
        WALKS.may_deadlock.store(true, Relaxed);
    }
}

/// For when a module was loaded, which the loader can't do without that lock.
#[inline(always)]
pub fn note_load() {
    WALKS.may_deadlock.store(false, Relaxed);
}

pub fn fork_lock() -> &'static dyn ForkLock {
    WALKS.lock.fork_lock()
}

/// Calls `visit` for each module until it returns true.
fn iterate(mut visit: &mut dyn FnMut(&libc::dl_phdr_info) -> bool) {
    unsafe extern "C" fn step(info: *mut libc::dl_phdr_info, _: usize, visit: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, and the pointer that `iterate` gave it.
        unsafe { (*visit.cast::<&mut dyn FnMut(&libc::dl_phdr_info) -> bool>())(&*info) }.into()
    }
    // SAFETY: `visit` outlives the call.
    WALKS.lock.with(|| unsafe { libc::dl_iterate_phdr(Some(step), (&raw mut visit).cast()) });
}

/// The first module, in load order, that is wanted. No module is unloaded meanwhile; walks may nest.
pub fn walk(is_wanted: &mut dyn FnMut(Module) -> bool) -> Option<Module> {
    if WALKS.may_deadlock.load(Relaxed) {
        return link_map::modules().find(|&module| is_wanted(module));
    }
    let (mut found, mut index) = (None, 0);
    iterate(&mut |info| {
        let (start, count) = (info.dlpi_phdr, info.dlpi_phnum.into());
        // SAFETY: the record describes this many headers, which last as long as the module.
        let headers = if start.is_null() { &[] } else { unsafe { slice::from_raw_parts(start, count) } };
        // SAFETY: null, or a C string that lasts as long as the module.
        let path = unsafe { c_str(info.dlpi_name) }.unwrap_or_default();
        let module = Module { index, bias: info.dlpi_addr as usize, headers, path };
        found = is_wanted(module).then_some(module);
        index += 1;
        found.is_some()
    });
    found
}

pub fn module_at(address: usize) -> Option<Module> {
    walk(&mut |module| module.range().contains(&address))
}

/// A number that changes whenever a module is loaded or unloaded.
pub fn generation() -> u64 {
    if WALKS.may_deadlock.load(Relaxed) {
        let mix = |sum: u64, module: Module| sum.wrapping_mul(31).wrapping_add(module.bias as u64);
        return link_map::modules().fold(1, mix);
    }
    let mut changes = 0;
    iterate(&mut |info| {
        changes = info.dlpi_adds + info.dlpi_subs;
        true
    });
    changes
}

/// How many modules, from the first, are fully relocated; and the generation at which that held. The
/// loader lists a module before it is.
pub fn finished_modules() -> (usize, u64) {
    loop {
        let (before, mut count) = (generation(), 0);
        crate::os::loader::for_each(|_| count += 1);
        // It waits for any load under way on another thread.
        global_symbol(c"malloc");
        if generation() == before {
            return (count, before);
        }
    }
}

/// Takes a reference to a module that is loaded.
fn open_again(path: &CStr) -> Option<NonNull<c_void>> {
    // SAFETY: the path is a C string, and RTLD_NOLOAD loads nothing new.
    checked(unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) })
}

/// Makes `dlclose` leave a module in place. glibc runs any constructors of it and its dependencies that
/// are still to come.
pub fn pin(module: Module) {
    if module.index > 0 {
        open_again(module.path);
    }
}

/// Finds the first module that is wanted, and runs `work` on it while no other thread can unload it. Returns its place.
pub fn with_held(is_wanted: impl Fn(Module) -> bool, work: impl Fn(Module)) -> Option<usize> {
    let mut path = crate::text::Text::<1024>::EMPTY;
    let Module { index, bias, .. } = walk(&mut |module| {
        let is_it = is_wanted(module);
        if is_it {
            _ = path.push(module.path());
        }
        is_it
    })?;
    if let Some(handle) = open_again(path.as_c_str()) {
        if let Some(module) = walk(&mut |module| module.bias == bias && *module.path() == *path) {
            work(module);
        }
        // SAFETY: opened above.
        unsafe { libc::dlclose(handle.as_ptr()) };
    }
    Some(index)
}

/// Finds a symbol as the loader would for this library. The module that has it then stays loaded.
pub fn global_symbol(name: &CStr) -> Option<usize> {
    // SAFETY: `name` is a C string.
    checked(unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) }).map(|found| found.addr().get())
}

/// Finds the definition that comes after this library's, in the order in which the loader searches.
pub fn next_symbol(name: &CStr) -> Option<usize> {
    // SAFETY: `name` is a C string.
    checked(unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) }).map(|found| found.addr().get())
}

/// Whether the program runs under a sanitizer that has to see each block, and each pointer in one.
pub fn has_sanitizer() -> bool {
    type Marker = unsafe extern "C" fn();
    let markers = [
        weak!("__asan_init" as Marker),
        weak!("__lsan_do_leak_check" as Marker),
        weak!("__msan_init" as Marker),
        weak!("__tsan_init" as Marker),
    ];
    markers.iter().any(Option::is_some)
}

/// Clears the message of a failed call, which the program would take for its own.
fn checked(result: *mut c_void) -> Option<NonNull<c_void>> {
    if result.is_null() {
        // SAFETY: no preconditions.
        unsafe { libc::dlerror() };
    }
    NonNull::new(result)
}

/// Fills `frames` with return addresses, innermost first, and leaves the rest as it is.
#[cfg(target_env = "gnu")]
pub fn backtrace(frames: &mut [usize]) {
    // SAFETY: `frames` has room for this many pointers.
    unsafe { libc::backtrace(frames.as_mut_ptr().cast(), frames.len() as c_int) };
}

/// musl has no such function, but std links an unwinder.
#[cfg(target_env = "musl")]
pub fn backtrace(frames: &mut [usize]) {
    const GO_ON: c_int = 0;
    const END_OF_STACK: c_int = 5;
    unsafe extern "C" {
        fn _Unwind_Backtrace(step: unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int, data: *mut c_void)
        -> c_int;
        fn _Unwind_GetIP(context: *mut c_void) -> usize;
    }
    unsafe extern "C" fn step(context: *mut c_void, places: *mut c_void) -> c_int {
        // SAFETY: the unwinder passes a frame's context, and the pointer that it was given below.
        let (address, places) = unsafe { (_Unwind_GetIP(context), &mut *places.cast::<slice::IterMut<'_, usize>>()) };
        let Some(place) = places.next() else { return END_OF_STACK };
        *place = address;
        GO_ON
    }
    let mut places = frames.iter_mut();
    // SAFETY: `places` outlives the call.
    unsafe { _Unwind_Backtrace(step, (&raw mut places).cast()) };
}

/// Prints a return address as `function (file+offset)`, the offset being one for `addr2line`.
pub struct Frame(pub usize);

impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let call = self.0 - 1;
        // SAFETY: all zeros is a valid `Dl_info`.
        let mut info: libc::Dl_info = unsafe { mem::zeroed() };
        // SAFETY: the address is only compared, and `info` is writable.
        if unsafe { libc::dladdr(ptr::without_provenance(call), &mut info) } == 0 {
            return write!(out, "{call:#x}");
        }
        // SAFETY: `dladdr` gives NULL or a string inside a loaded module.
        let text = |name: *const c_char| unsafe { c_str(name) }.and_then(|name| name.to_str().ok()).unwrap_or("?");
        let (function, file) = (text(info.dli_sname), text(info.dli_fname));
        write!(out, "{function} ({file}+{:#x})", call - info.dli_fbase.addr())
    }
}
