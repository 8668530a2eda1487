//! What the loader knows: which modules there are, their sections and exports, and the call stack.

use super::{keeping_last_error, memory};
pub use crate::os::fallback::{fork_lock, note_fork};
use core::ffi::{CStr, c_void};
use core::ops::Range;
use core::{fmt, ptr, slice};
use windows_sys::Win32::Foundation::FreeLibrary;
use windows_sys::Win32::System::Diagnostics::Debug::{
    IMAGE_DIRECTORY_ENTRY_EXPORT, IMAGE_NT_HEADERS64, IMAGE_SCN_MEM_DISCARDABLE, IMAGE_SCN_MEM_READ,
    IMAGE_SCN_MEM_WRITE, IMAGE_SECTION_HEADER, RtlCaptureStackBackTrace, RtlPcToFileHeader,
};
use windows_sys::Win32::System::LibraryLoader::{
    GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, GET_MODULE_HANDLE_EX_FLAG_PIN, GetModuleHandleExW, GetModuleHandleW,
    GetProcAddress,
};
use windows_sys::Win32::System::Memory::{
    MEM_COMMIT, MEMORY_BASIC_INFORMATION, PAGE_GUARD, PAGE_NOACCESS, VirtualQuery,
};
use windows_sys::Win32::System::ProcessStatus::K32EnumProcessModules;
use windows_sys::Win32::System::SystemServices::{IMAGE_DOS_HEADER, IMAGE_EXPORT_DIRECTORY};
use windows_sys::Win32::System::Threading::GetCurrentProcess;

/// The program or a DLL. It is valid only while the module stays loaded.
#[derive(Clone, Copy)]
pub struct Module {
    /// 0 for the program, and different for each module.
    pub index: usize,
    base: *mut c_void,
}

impl Module {
    /// # Safety
    /// A module is loaded at `base`.
    unsafe fn at(base: *mut c_void) -> Self {
        // SAFETY: null stands for the program.
        let is_program = base == unsafe { GetModuleHandleW(ptr::null()) };
        Self { index: if is_program { 0 } else { base.addr() }, base }
    }

    /// # Safety
    /// `name` ends with a 0, and a module of that name stays loaded.
    pub(super) unsafe fn named(name: *const u16) -> Option<Self> {
        // SAFETY: the caller's promise, and the result is null or a module's base.
        let base = keeping_last_error(|| unsafe { GetModuleHandleW(name) });
        // SAFETY: as above.
        (!base.is_null()).then(|| unsafe { Self::at(base) })
    }

    fn place<T>(self, offset: u32) -> *const T {
        self.base.wrapping_byte_add(offset as usize).cast()
    }

    fn headers(self) -> *const IMAGE_NT_HEADERS64 {
        // SAFETY: a module starts with this header.
        self.place(unsafe { (*self.place::<IMAGE_DOS_HEADER>(0)).e_lfanew } as u32)
    }

    /// All its addresses.
    pub fn range(self) -> Range<usize> {
        // SAFETY: the headers are mapped.
        self.base.addr()..self.base.addr() + unsafe { (*self.headers()).OptionalHeader.SizeOfImage } as usize
    }

    /// The name that it exports under, which has no folder. Empty for the program.
    pub fn path(self) -> &'static [u8] {
        // SAFETY: the headers are mapped.
        let exports = unsafe { (*self.headers()).OptionalHeader.DataDirectory[IMAGE_DIRECTORY_ENTRY_EXPORT as usize] };
        if self.index == 0 || exports.Size == 0 {
            return if self.index == 0 { b"" } else { b"a DLL" };
        }
        let table = self.place::<IMAGE_EXPORT_DIRECTORY>(exports.VirtualAddress);
        // SAFETY: the table is mapped, and names a C string in the module.
        unsafe { CStr::from_ptr(self.place(table.read_unaligned().Name)) }.to_bytes()
    }

    fn sections(self, writable: bool) -> impl Iterator<Item = Range<usize>> {
        // SAFETY: this many section headers follow the optional header.
        let sections = unsafe {
            let (file, optional) = ((*self.headers()).FileHeader, &raw const (*self.headers()).OptionalHeader);
            let first = optional.byte_add(file.SizeOfOptionalHeader.into()).cast::<IMAGE_SECTION_HEADER>();
            slice::from_raw_parts(first, file.NumberOfSections.into())
        };
        let wanted = IMAGE_SCN_MEM_READ | if writable { IMAGE_SCN_MEM_WRITE } else { 0 };
        let is_wanted = move |section: &&IMAGE_SECTION_HEADER| {
            section.Characteristics & (IMAGE_SCN_MEM_READ | IMAGE_SCN_MEM_WRITE | IMAGE_SCN_MEM_DISCARDABLE) == wanted
        };
        sections.iter().filter(is_wanted).map(move |section| {
            let start = self.base.addr() + section.VirtualAddress as usize;
            // SAFETY: both fields of the union are the same integer.
            start..start + unsafe { section.Misc.VirtualSize } as usize
        })
    }

    /// Where its variables are, those that start as zero included.
    pub fn variables(self) -> impl Iterator<Item = Range<usize>> {
        self.sections(true)
    }

    /// Shows `visit` its code and constants, until it returns true.
    pub fn search_constants(self, mut visit: impl FnMut(&[u8]) -> bool) -> bool {
        // SAFETY: the section is mapped, readable, and not writable.
        let bytes = |range: Range<usize>| unsafe { slice::from_raw_parts(range.start as *const u8, range.len()) };
        self.sections(false).any(|range| visit(bytes(range)))
    }

    /// PE has no one table of the names that a module defines or needs.
    pub fn search_names(self, _visit: impl FnMut(&[u8]) -> bool) -> bool {
        false
    }

    pub fn search_imports(self, _prefix: &[u8], _visit: impl FnMut(&[u8]) -> bool) -> bool {
        false
    }

    /// It has no table of symbols that we read.
    pub fn is_stripped(self) -> Option<bool> {
        Some(true)
    }

    /// The address of a symbol that the module exports.
    pub fn symbol(self, name: &CStr) -> Option<usize> {
        // SAFETY: the module is loaded, and `name` is a C string.
        keeping_last_error(|| unsafe { GetProcAddress(self.base, name.as_ptr().cast()) }).map(|found| found as usize)
    }
}

/// Whether the aligned word at that address can be read.
pub fn is_readable(address: usize) -> bool {
    let mut facts = MEMORY_BASIC_INFORMATION::default();
    // SAFETY: the address is only compared, and `facts` has the size given.
    let is_known = keeping_last_error(|| unsafe {
        VirtualQuery(ptr::without_provenance(address), &mut facts, size_of::<MEMORY_BASIC_INFORMATION>()) != 0
    });
    is_known && facts.State == MEM_COMMIT && facts.Protect & (PAGE_NOACCESS | PAGE_GUARD) == 0
}

/// A function that may not be linked into this module at all. Stable Rust has no weak references.
macro_rules! weak {
    ($(exported)? $name:literal as $type:ty) => {{
        let address: usize;
        // SAFETY: loads a constant.
        unsafe {
            core::arch::asm!(
                concat!(".weak ", $name),
                concat!("movabsq $", $name, ", {}"),
                out(reg) address,
                options(att_syntax, nostack, preserves_flags, nomem, pure),
            );
        }
        // SAFETY: it is a function of the type given.
        $crate::os::loader::is_own_function(address)
            .then(|| unsafe { core::mem::transmute::<*const (), $type>(address as *const ()) })
    }};
}

pub(crate) use weak;

/// Whether the linker put a function there, and not nothing, or a mere jump into a DLL. A program has such
/// jumps only for the functions that it calls itself.
pub fn is_own_function(address: usize) -> bool {
    const INDIRECT_JUMP: [u8; 2] = [0xFF, 0x25];
    crate::os::loader::own_module().is_some_and(|own| own.range().contains(&address) && address != own.base.addr())
        // SAFETY: code of this module, and a jump or a function with its padding has two bytes.
        && unsafe { (address as *const [u8; 2]).read() } != INDIRECT_JUMP
}

/// Takes a reference to the module at that address, if there still is one.
fn hold(address: *mut c_void, flags: u32) -> Option<Module> {
    let (flags, mut base) = (flags | GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, ptr::null_mut());
    // SAFETY: the address is only compared, and `base` is that of a module if the call succeeds.
    unsafe { (GetModuleHandleExW(flags, address.cast(), &mut base) != 0).then(|| Module::at(base)) }
}

/// The first module, in load order, that is wanted. Each stays loaded while it is looked at.
pub fn walk(is_wanted: &mut dyn FnMut(Module) -> bool) -> Option<Module> {
    const ROOM: usize = 64 << 10;
    let (list, mut needed) = (memory::map(ROOM)?, 0);
    let found = keeping_last_error(|| {
        // SAFETY: the list has the size given, and starts as zeros, so it can be read even on failure.
        let bases = unsafe {
            K32EnumProcessModules(GetCurrentProcess(), list.as_ptr().cast(), ROOM as u32, &mut needed);
            slice::from_raw_parts(list.as_ptr().cast(), ROOM.min(needed as usize) / size_of::<usize>())
        };
        bases.iter().filter_map(|&base| hold(base, 0)).find(|&module| {
            let answer = is_wanted(module);
            // SAFETY: gives up the reference that `hold` took.
            unsafe { FreeLibrary(module.base) };
            answer
        })
    });
    // SAFETY: mapped above, and no longer borrowed.
    unsafe { memory::unmap(list, ROOM) };
    found
}

pub fn module_at(address: usize) -> Option<Module> {
    let mut base = ptr::null_mut();
    // SAFETY: the address is only compared, and the result is null or a module's base.
    unsafe { (!RtlPcToFileHeader(ptr::without_provenance(address), &mut base).is_null()).then(|| Module::at(base)) }
}

/// Makes `FreeLibrary` leave a module in place.
pub fn pin(module: Module) {
    keeping_last_error(|| hold(module.base, GET_MODULE_HANDLE_EX_FLAG_PIN));
}

/// Whether the program runs under AddressSanitizer, which has to see each block.
pub fn has_sanitizer() -> bool {
    walk(&mut |module| module.symbol(c"__asan_init").is_some()).is_some()
}

/// Fills `frames` with return addresses, innermost first, and leaves the rest as it is.
pub fn backtrace(frames: &mut [usize]) {
    // SAFETY: `frames` has room for this many pointers.
    unsafe { RtlCaptureStackBackTrace(0, frames.len() as u32, frames.as_mut_ptr().cast(), ptr::null_mut()) };
}

/// Prints a return address as `module+offset`.
pub struct Frame(pub usize);

impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let call = self.0 - 1;
        let Some(module) = module_at(call) else { return write!(out, "{call:#x}") };
        let name = if module.index == 0 { crate::os::process::name() } else { module.path() };
        write!(out, "{}+{:#x}", name.escape_ascii(), call - module.base.addr())
    }
}
