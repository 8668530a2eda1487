//! What the dynamic loader knows: which modules there are, and the call stack.
//!
//! `dlopen`, `dlsym` and `dladdr` take a lock that is held while constructors run, and a constructor may
//! call us. So none of our locks may be held round [`pin`], [`global_symbol`], [`next_symbol`],
//! [`finished_modules`], [`with_held`] or [`Frame`].

pub use super::elf::Module;
pub use super::library::backtrace;
use super::link_map;
pub use super::link_map::is_readable;
pub(crate) use super::weak::weak;
#[cfg(feature = "interpose")]
pub use super::{elf_file::Symbol, imports::Import, rebind::Rebinder};
use crate::os::lock::{ForkLock, ReentrantLock};
use core::ffi::{CStr, c_char, c_int, c_void};
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;
use core::{fmt, mem, slice};

/// A forked child inherits the lock that `dl_iterate_phdr` takes, so walks are kept apart from forks.
static WALKING: ReentrantLock = ReentrantLock::new();

static MAY_BE_LOCKED_FOR_EVER: AtomicBool = AtomicBool::new(false);

/// For the child of a fork. If another thread of the parent was walking the modules, glibc's lock stays taken.
pub fn note_fork() {
    if cfg!(target_env = "gnu") && !super::thread::is_the_only_thread() {
        MAY_BE_LOCKED_FOR_EVER.store(true, Relaxed);
    }
}

/// For when a module was loaded, which the loader can't do without that lock.
#[cfg(feature = "interpose")]
#[inline(always)]
pub fn note_load() {
    MAY_BE_LOCKED_FOR_EVER.store(false, Relaxed);
}

pub fn fork_lock() -> &'static dyn ForkLock {
    WALKING.fork_lock()
}

/// Calls `visit` for each module until it returns true.
fn iterate(mut visit: &mut dyn FnMut(&libc::dl_phdr_info) -> bool) {
    unsafe extern "C" fn step(info: *mut libc::dl_phdr_info, _: usize, visit: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, and the pointer that `iterate` gave it.
        unsafe { (*visit.cast::<&mut dyn FnMut(&libc::dl_phdr_info) -> bool>())(&*info) }.into()
    }
    // SAFETY: `visit` outlives the call.
    WALKING.with(|| unsafe { libc::dl_iterate_phdr(Some(step), (&raw mut visit).cast()) });
}

/// The first module, in load order, that is wanted. No module is unloaded meanwhile; walks may nest.
pub fn walk(is_wanted: &mut dyn FnMut(Module) -> bool) -> Option<Module> {
    if MAY_BE_LOCKED_FOR_EVER.load(Relaxed) {
        return link_map::modules().find(|&module| is_wanted(module));
    }
    let (mut found, mut index) = (None, 0);
    iterate(&mut |info| {
        let (start, count) = (info.dlpi_phdr, info.dlpi_phnum.into());
        // SAFETY: the record describes this many headers, which last as long as the module.
        let headers = if start.is_null() { &[] } else { unsafe { slice::from_raw_parts(start, count) } };
        // SAFETY: null, or a C string that lasts as long as the module.
        let path = if info.dlpi_name.is_null() { c"" } else { unsafe { CStr::from_ptr(info.dlpi_name) } };
        found =
            Some(Module { index, bias: info.dlpi_addr as usize, headers, path }).filter(|&module| is_wanted(module));
        index += 1;
        found.is_some()
    });
    found
}

pub fn module_at(address: usize) -> Option<Module> {
    walk(&mut |module| module.range().contains(&address))
}

/// A number that changes whenever a module is loaded or unloaded.
#[cfg(feature = "interpose")]
pub fn generation() -> u64 {
    if MAY_BE_LOCKED_FOR_EVER.load(Relaxed) {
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
#[cfg(feature = "interpose")]
pub fn finished_modules() -> (usize, u64) {
    loop {
        let (before, mut count) = (generation(), 0);
        walk(&mut |_| {
            count += 1;
            false
        });
        // It waits for any load under way on another thread.
        global_symbol(c"malloc");
        if generation() == before {
            return (count, before);
        }
    }
}

/// Makes `dlclose` leave a module in place. glibc runs any constructors of it and its dependencies that
/// are still to come.
pub fn pin(module: Module) {
    if module.index > 0 {
        // SAFETY: RTLD_NOLOAD loads nothing new, and the handle is never closed.
        checked(unsafe { libc::dlopen(module.path.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) });
    }
}

/// Finds the first module that is wanted, and runs `work` on it while no other thread can unload it. Returns its place.
#[cfg(feature = "interpose")]
pub fn with_held(is_wanted: impl Fn(Module) -> bool, work: impl Fn(Module)) -> Option<usize> {
    let mut copy = [0_u8; 1024];
    let Module { index, bias, .. } = walk(&mut |module| {
        let (is_it, path) = (is_wanted(module), module.path());
        if is_it && path.len() < copy.len() {
            copy[..path.len()].copy_from_slice(path);
        }
        is_it
    })?;
    // SAFETY: the copy ends in a NUL, and RTLD_NOLOAD loads nothing new.
    if let Some(handle) = checked(unsafe { libc::dlopen(copy.as_ptr().cast(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) }) {
        let path = CStr::from_bytes_until_nul(&copy).unwrap_or_default().to_bytes();
        walk(&mut |module| module.bias == bias && module.path() == path).into_iter().for_each(work);
        // SAFETY: opened above.
        unsafe { libc::dlclose(handle.as_ptr()) };
    }
    Some(index)
}

/// Finds a symbol as the loader would for this library. The module that has it then stays loaded.
#[cfg(feature = "interpose")]
pub fn global_symbol(name: &CStr) -> Option<usize> {
    // SAFETY: `name` is a C string.
    checked(unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) }).map(|found| found.addr().get())
}

/// Finds the definition that comes after this library's, in the order in which the loader searches.
#[cfg(feature = "interpose")]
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
        let text = |name: *const c_char| {
            // SAFETY: `dladdr` gives NULL or a string inside a loaded module.
            NonNull::new(name.cast_mut()).and_then(|name| unsafe { CStr::from_ptr(name.as_ptr()) }.to_str().ok())
        };
        let (function, file) = (text(info.dli_sname).unwrap_or("?"), text(info.dli_fname).unwrap_or("?"));
        write!(out, "{function} ({file}+{:#x})", call - info.dli_fbase.addr())
    }
}
