//! What the dynamic loader knows: modules, their symbols, and the call stack.
//!
//! `dlopen`, `dlsym` and `dladdr` take a lock that is held while constructors run, and a constructor may
//! call us. So none of our locks may be held round [`Module::open`], [`Handle`], [`global_symbol`] or [`Frame`].

use super::lock::{ForkLock, Lock};
use super::symbols::{self, Symbols};
use core::ffi::{CStr, c_char, c_int, c_void};
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::{fmt, mem};

/// A forked child inherits the lock that `dl_iterate_phdr` takes, so walks are kept apart from forks.
static WALKING: Lock<()> = Lock::new(());

pub fn fork_lock() -> &'static dyn ForkLock {
    &WALKING
}

/// A function that may not be linked at all. Stable Rust has no weak references.
macro_rules! weak {
    ($name:literal as $type:ty) => {{
        let function: Option<$type>;
        // SAFETY: loads the symbol's GOT entry, which is null or a function of the type given.
        unsafe {
            let address: *const core::ffi::c_void;
            core::arch::asm!(
                concat!(".weak ", $name),
                concat!("mov {}, qword ptr [rip + ", $name, "@GOTPCREL]"),
                out(reg) address,
                options(nostack, preserves_flags, nomem, pure),
            );
            function = core::mem::transmute::<*const core::ffi::c_void, Option<$type>>(address);
        }
        function
    }};
}

pub(crate) use weak;

/// The program or a shared library.
pub struct Module {
    pub range: Range<usize>,
    /// The place in load order; the program is 0.
    pub index: usize,
    /// A copy, because the loader's goes when the module does.
    path: [u8; libc::PATH_MAX as usize],
}

/// Calls `visit` for each module until it returns true.
fn walk(mut visit: &mut dyn FnMut(&libc::dl_phdr_info) -> bool) {
    unsafe extern "C" fn step(info: *mut libc::dl_phdr_info, _: usize, visit: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, and the pointer that `walk` gave it.
        unsafe { (*visit.cast::<&mut dyn FnMut(&libc::dl_phdr_info) -> bool>())(&*info) }.into()
    }
    let _held = WALKING.lock();
    // SAFETY: `visit` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(step), (&raw mut visit).cast()) };
}

fn extent(info: &libc::dl_phdr_info) -> Range<usize> {
    let loaded = || symbols::program_headers(info).iter().filter(|header| header.p_type == libc::PT_LOAD);
    let start = loaded().map(|header| header.p_vaddr).min().unwrap_or(0);
    let end = loaded().map(|header| header.p_vaddr + header.p_memsz).max().unwrap_or(0);
    info.dlpi_addr.wrapping_add(start) as usize..info.dlpi_addr.wrapping_add(end) as usize
}

pub fn module_at(address: usize) -> Option<Module> {
    let (mut found, mut index) = (None, 0);
    walk(&mut |info| {
        let range = extent(info);
        if range.contains(&address) {
            let module = found.insert(Module { range, index, path: [0; _] });
            // SAFETY: glibc names every module, the program with "".
            let path = unsafe { CStr::from_ptr(info.dlpi_name) }.to_bytes();
            let len = path.len().min(module.path.len() - 1);
            module.path[..len].copy_from_slice(&path[..len]);
        }
        index += 1;
        found.is_some()
    });
    found
}

/// Shows `visit` each module's index, addresses and symbols, in load order, until it returns true.
pub fn any_symbols(mut visit: impl FnMut(usize, Range<usize>, &Symbols<'_>) -> bool) -> bool {
    let (mut done, mut index) = (false, 0);
    walk(&mut |info| {
        // SAFETY: the record of this very step.
        done = unsafe { Symbols::of(info) }.is_some_and(|symbols| visit(index, extent(info), &symbols));
        index += 1;
        done
    });
    done
}

/// A symbol that the module at `address` itself defines.
pub fn defined_at(address: usize, name: &CStr) -> Option<usize> {
    let mut found = None;
    any_symbols(|_, range, symbols| range.contains(&address).then(|| found = symbols.defined(name)).is_some());
    found
}

/// An address inside this library.
pub fn own_address() -> usize {
    own_address as *const () as usize
}

/// The module that holds this library.
pub fn own_module() -> Option<Module> {
    module_at(own_address())
}

/// Makes `dlclose` leave this library in place: SQLite and exiting threads hold pointers into it.
pub fn stay_loaded() {
    if let Some(handle) = own_module().and_then(|module| module.open()) {
        handle.pin();
    }
}

/// A hash of the path and load address of the module at `address`, or 0 if there is none. It tells a
/// module from an unloaded one that had the same address. From glibc 2.35 on it takes no lock.
pub fn identity(address: usize) -> u64 {
    #[repr(C)]
    struct LinkMap {
        bias: usize,
        path: *const c_char,
    }
    #[repr(C)]
    struct Found {
        flags: u64,
        range: [usize; 2],
        link_map: *const LinkMap,
        rest: [u64; 8],
    }
    let Some(find_object) = weak!("_dl_find_object" as unsafe extern "C" fn(usize, *mut Found) -> c_int) else {
        let mut found = 0;
        walk(&mut |info| {
            if extent(info).contains(&address) {
                // SAFETY: glibc names every module.
                found = hash(info.dlpi_addr as usize, unsafe { CStr::from_ptr(info.dlpi_name) });
            }
            found != 0
        });
        return found;
    };
    let mut found = mem::MaybeUninit::<Found>::uninit();
    // SAFETY: `Found` has the layout of `struct dl_find_object`.
    if unsafe { find_object(address, found.as_mut_ptr()) } != 0 {
        return 0;
    }
    // SAFETY: the call set the field, and the module stays loaded while its code is our caller.
    let module = unsafe { &*(*found.as_ptr()).link_map };
    // SAFETY: glibc names every module.
    hash(module.bias, unsafe { CStr::from_ptr(module.path) })
}

fn hash(bias: usize, path: &CStr) -> u64 {
    let mix = |hash: u64, word: u64| {
        let product = u128::from(hash ^ word) * 0x9E37_79B9_7F4A_7C15;
        product as u64 ^ (product >> 64) as u64
    };
    let (words, tail) = path.to_bytes().as_chunks();
    let tail = tail.iter().fold(1, |word, &byte| word << 8 | u64::from(byte));
    words.iter().map(|&word| u64::from_ne_bytes(word)).fold(mix(mix(1, bias as u64), tail), mix)
}

/// Keeps a module loaded, and finds symbols in it and in the libraries it needs.
pub struct Handle(NonNull<c_void>);

impl Module {
    /// `None` for the program, whose symbols are the global ones. The module's code must be in use, since
    /// glibc runs any constructors of it and its dependencies that are still to come.
    pub fn open(&self) -> Option<Handle> {
        if self.index == 0 {
            return None;
        }
        // SAFETY: `path` ends in a NUL, and RTLD_NOLOAD loads nothing new.
        let handle = unsafe { libc::dlopen(self.path.as_ptr().cast(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
        checked(handle).map(Handle)
    }
}

impl Handle {
    pub fn symbol(&self, name: &CStr) -> Option<usize> {
        // SAFETY: the handle is open.
        checked(unsafe { libc::dlsym(self.0.as_ptr(), name.as_ptr()) }).map(|found| found.addr().get())
    }

    /// Keeps the module loaded for good.
    pub fn pin(self) {
        mem::forget(self);
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: closes only the reference that `open` added.
        unsafe { libc::dlclose(self.0.as_ptr()) };
    }
}

/// Finds a symbol in the global scope.
pub fn global_symbol(name: &CStr) -> Option<usize> {
    // Not RTLD_DEFAULT, which would also search the libraries loaded together with this one.
    // SAFETY: opening the program runs no code.
    checked(unsafe { libc::dlopen(ptr::null(), libc::RTLD_LAZY) }).map(Handle)?.symbol(name)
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
pub fn backtrace(frames: &mut [usize]) {
    // SAFETY: `frames` has room for this many pointers.
    unsafe { libc::backtrace(frames.as_mut_ptr().cast(), frames.len() as c_int) };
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
