//! Walks glibc's list of modules as a debugger does, without the loader's lock.
//!
//! It is for the child of a fork, where a thread that is gone may hold that lock for ever. Nothing can join or
//! leave the list then.

use super::elf::Module;
use super::symbols::weak;
use super::sys::{c_str, failed_with, keeping_errno};
use core::ffi::{c_char, c_int};
use core::ptr::NonNull;
use core::slice;
use libc::{Elf64_Ehdr, Elf64_Phdr, PT_DYNAMIC, PT_PHDR};

/// The public start of `struct link_map`.
#[repr(C)]
struct Link {
    bias: usize,
    path: *const c_char,
    dynamic: usize,
    next: Option<&'static Link>,
}

/// The start of `struct r_debug`.
#[repr(C)]
struct Rendezvous {
    version: c_int,
    first: Option<&'static Link>,
}

pub fn modules() -> impl Iterator<Item = Module> {
    // SAFETY: the loader keeps the list for debuggers, and frees an entry only after taking it out.
    let first = weak!("_r_debug" as NonNull<Rendezvous>).and_then(|found| unsafe { found.as_ref() }.first);
    let links = core::iter::successors(first, |link| link.next).enumerate().skip(1);
    core::iter::once(program(first)).chain(links.map(|(index, link)| library(index, link)))
}

fn fingerprint(dynamic: usize, path: &core::ffi::CStr) -> u64 {
    path.to_bytes().iter().fold(dynamic as u64, |sum, &byte| sum.wrapping_mul(131).wrapping_add(byte.into()))
}

impl Module {
    /// Tells it from the other modules, and from another file that was loaded in its place.
    pub fn fingerprint(self) -> u64 {
        fingerprint(self.segment(PT_DYNAMIC).start, self.path)
    }
}

/// Takes none of the loader's locks, with any libc.
///
/// # Safety
/// `dlopen` returned the handle, and it stays open meanwhile.
pub unsafe fn fingerprint_of(handle: *mut core::ffi::c_void) -> Option<u64> {
    // The libc crate has these only for glibc.
    const RTLD_DI_LINKMAP: c_int = 2;
    unsafe extern "C" {
        fn dlinfo(handle: *mut core::ffi::c_void, request: c_int, result: *mut *const Link) -> c_int;
    }
    let mut link: *const Link = core::ptr::null();
    // SAFETY: the caller's promise. This request stores a pointer to the module's entry.
    unsafe { dlinfo(handle, RTLD_DI_LINKMAP, &raw mut link) };
    // SAFETY: these two fields don't change while the module is open.
    let (dynamic, path) = (!link.is_null()).then(|| unsafe { ((*link).dynamic, (*link).path) })?;
    // SAFETY: null, or a C string that lasts as long as the module.
    Some(fingerprint(dynamic, unsafe { c_str(path) }.unwrap_or_default()))
}

/// A static program may have no list.
fn program(link: Option<&Link>) -> Module {
    // SAFETY: the kernel, or the loader, tells each process where the headers of its program are mapped.
    let headers = unsafe {
        let (start, count) = (libc::getauxval(libc::AT_PHDR), libc::getauxval(libc::AT_PHNUM));
        slice::from_raw_parts(start as *const Elf64_Phdr, count as usize)
    };
    let own_place = headers.iter().find(|header| header.p_type == PT_PHDR);
    let bias = own_place.map_or(0, |header| headers.as_ptr().addr().wrapping_sub(header.p_vaddr as usize));
    Module { index: 0, bias: link.map_or(bias, |link| link.bias), headers, path: c"" }
}

/// One whose headers are not at its start, as they nearly always are, is shown without segments.
fn library(index: usize, link: &Link) -> Module {
    // SAFETY: null, or a C string that lasts as long as the module.
    let path = unsafe { c_str(link.path) }.unwrap_or_default();
    let module = Module { index, bias: link.bias, headers: headers_at(link.bias).unwrap_or(&[]), path };
    let is_that_one = module.segments(PT_DYNAMIC).any(|(range, _)| range.start == link.dynamic);
    if is_that_one { module } else { Module { headers: &[], ..module } }
}

fn headers_at(start: usize) -> Option<&'static [Elf64_Phdr]> {
    const PAGE: usize = 4096;
    if start == 0 || !start.is_multiple_of(PAGE) || !is_readable(start) {
        return None;
    }
    // SAFETY: the page is readable, and any bytes are such a header.
    let file = unsafe { &*(start as *const Elf64_Ehdr) };
    let (offset, count) = (file.e_phoff as usize, usize::from(file.e_phnum));
    let is_in_the_page = offset < PAGE && offset + count * size_of::<Elf64_Phdr>() <= PAGE;
    if !file.e_ident.starts_with(b"\x7FELF") || !is_in_the_page || !offset.is_multiple_of(align_of::<Elf64_Phdr>()) {
        return None;
    }
    // SAFETY: aligned and in the same page, which stays mapped as long as the module.
    Some(unsafe { slice::from_raw_parts((start + offset) as *const Elf64_Phdr, count) })
}

/// Whether the aligned word at that address can be read.
pub fn is_readable(address: usize) -> bool {
    const UNLIKELY: u32 = 0x5EED_F00D;
    let (wait, no_time) = (libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    keeping_errno(|| {
        // SAFETY: the kernel only reads the word, and returns at once whatever it holds.
        let result = unsafe { libc::syscall(libc::SYS_futex, address, wait, UNLIKELY, &raw const no_time) };
        result == 0 || !failed_with(libc::EFAULT)
    })
}
