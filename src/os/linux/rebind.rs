//! Changes which function a module's imports and symbols lead to.

use super::elf::Module;
use super::errno::keeping_errno;
use super::imports::Import;
use super::memory;
use core::ffi::CStr;
use core::sync::atomic::{AtomicUsize, Ordering::Release};
use libc::{PF_W, PF_X, PROT_READ, PROT_WRITE, PT_GNU_RELRO, PT_LOAD};

/// All three are unsafe alike: the module is loaded and relocated, no other thread is rebinding it, and
/// the new address is that of a function which can stand in for the old one.
impl Module {
    /// # Safety
    /// See above; and the import is this module's.
    pub unsafe fn rebind(self, import: &Import, function: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { self.store(import.slot, function) }
    }

    /// Makes `dlsym`, and the modules that are bound from now on, find `function` under one of its names.
    ///
    /// # Safety
    /// See above.
    pub unsafe fn redefine(self, name: &CStr, function: usize) -> bool {
        self.definition(name).is_some_and(|entry| {
            // SAFETY: the caller's promise. The loader adds the bias to a symbol's value.
            unsafe { self.store((&raw const (*entry).st_value).cast_mut().cast(), function.wrapping_sub(self.bias)) }
        })
    }

    /// Replaces the addresses in its constant tables for which `replacement` has another.
    ///
    /// # Safety
    /// See above.
    pub unsafe fn rebind_tables(self, replacement: impl Fn(usize) -> Option<usize>) {
        const WORD: usize = size_of::<usize>();
        for (range, _) in self.segments(PT_GNU_RELRO) {
            let mapped = self.variables().find(|mapped| mapped.contains(&range.start)).map_or(0, |mapped| mapped.end);
            for word in (range.start.next_multiple_of(WORD)..range.end.min(mapped) / WORD * WORD).step_by(WORD) {
                // SAFETY: an aligned word of a mapped segment; the rest is the caller's promise.
                replacement(unsafe { (word as *const usize).read() }).map(|new| unsafe { self.store(word as _, new) });
            }
        }
    }

    /// Returns false, with nothing changed, if the word cannot be made writable.
    unsafe fn store(self, word: *mut usize, value: usize) -> bool {
        let size = memory::page_size();
        let page = word.addr() / size * size;
        // Code that is writable even for a moment is against many security policies.
        let segment = self.segments(PT_LOAD).find(|(range, _)| range.contains(&word.addr()));
        let Some(flags) = segment.map(|(_, header)| header.p_flags).filter(|flags| flags & PF_X == 0) else {
            return false;
        };
        // The loader rounds both ends of this segment down.
        let mut sealed =
            self.segments(PT_GNU_RELRO).map(|(range, _)| range.start / size * size..range.end / size * size);
        let is_read_only = flags & PF_W == 0 || sealed.any(|range| range.contains(&page));
        // SAFETY: the page is the module's, and stays readable throughout.
        let protect = |access| keeping_errno(|| unsafe { libc::mprotect(page as *mut _, size, access) }) == 0;
        if is_read_only && !protect(PROT_READ | PROT_WRITE) {
            return false;
        }
        // SAFETY: the word is aligned and now writable. Other threads read it whole.
        unsafe { AtomicUsize::from_ptr(word) }.store(value, Release);
        if is_read_only {
            protect(PROT_READ);
        }
        true
    }
}
