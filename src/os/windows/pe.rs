//! Reads a loaded module's sections and exports.

use super::last_error::keeping_last_error;
use core::ffi::{CStr, c_void};
use core::ops::Range;
use core::slice;
use windows_sys::Win32::System::Diagnostics::Debug::{
    IMAGE_DIRECTORY_ENTRY_EXPORT, IMAGE_NT_HEADERS64, IMAGE_SCN_MEM_DISCARDABLE, IMAGE_SCN_MEM_READ,
    IMAGE_SCN_MEM_WRITE, IMAGE_SECTION_HEADER,
};
use windows_sys::Win32::System::LibraryLoader::{GetModuleHandleW, GetProcAddress};
use windows_sys::Win32::System::SystemServices::{IMAGE_DOS_HEADER, IMAGE_EXPORT_DIRECTORY};

/// The program or a DLL. It is valid only while the module stays loaded.
#[derive(Clone, Copy)]
pub struct Module {
    /// 0 for the program, and different for each module.
    pub index: usize,
    pub(super) base: *mut c_void,
}

impl Module {
    /// # Safety
    /// A module is loaded at `base`.
    pub(super) unsafe fn at(base: *mut c_void) -> Self {
        // SAFETY: null stands for the program.
        let is_program = base == unsafe { GetModuleHandleW(core::ptr::null()) };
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
