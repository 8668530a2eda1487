//! Changes which function a module's imports and symbols lead to.

use super::elf::{Import, Module};
use super::memory;
use super::sys::keeping_errno;
use core::ffi::CStr;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Release;
use libc::{PF_W, PF_X, PROT_READ, PROT_WRITE, PT_GNU_RELRO};

/// Changes one module. What it has had to make writable is read-only again once it is dropped.
pub struct Rebinder {
    module: Module,
    unsealed: Range<usize>,
}

/// The three changes are unsafe alike: the module is loaded and relocated, no other thread is rebinding it,
/// and the new address is that of a function which can stand in for the old one.
impl Rebinder {
    pub fn new(module: Module) -> Self {
        Self { module, unsealed: 0..0 }
    }

    /// # Safety
    /// See above; and the import is this module's.
    pub unsafe fn rebind(&mut self, import: &Import, function: usize) {
        debug_assert!(self.module.range().contains(&import.slot.addr()));
        // SAFETY: the caller's promise.
        unsafe { self.store(import.slot, function) }
    }

    /// Makes `dlsym`, and the modules that are bound from now on, find `function` under one of its names.
    ///
    /// # Safety
    /// See above.
    pub unsafe fn redefine(&mut self, name: &CStr, function: usize) {
        let Some(entry) = self.module.definition(name) else { return };
        let value = (&raw const entry.st_value).expose_provenance() as *mut usize;
        // SAFETY: the caller's promise. The loader adds the bias to a symbol's value.
        unsafe { self.store(value, function.wrapping_sub(self.module.bias)) }
    }

    /// Replaces the addresses in its constant tables for which `replacement` has another.
    ///
    /// # Safety
    /// See above.
    pub unsafe fn rebind_tables(&mut self, replacement: impl Fn(usize) -> Option<usize>) {
        for (range, _) in self.module.segments(PT_GNU_RELRO) {
            let start = range.start.next_multiple_of(size_of::<usize>());
            let count =
                self.module.table_at::<usize>(start).len().min(range.end.saturating_sub(start) / size_of::<usize>());
            for index in 0..count {
                let word = (start as *mut usize).wrapping_add(index);
                // SAFETY: an aligned word of a readable segment.
                if let Some(new) = replacement(unsafe { word.read() }) {
                    // SAFETY: the caller's promise.
                    unsafe { self.store(word, new) };
                }
            }
        }
    }

    /// It changes nothing if the word cannot be made writable.
    unsafe fn store(&mut self, word: *mut usize, value: usize) {
        debug_assert!(word.is_aligned());
        let size = memory::page_size();
        // Code that is writable even for a moment is against many security policies.
        let segment = self.module.segment_at(word.addr());
        let Some((range, header)) = segment.filter(|(_, header)| header.p_flags & PF_X == 0) else { return };
        let sealed = match header.p_flags & PF_W {
            0 => Some(range.start / size * size..range.end.next_multiple_of(size)),
            // The loader rounds both ends of this segment down.
            _ => (self.module.segments(PT_GNU_RELRO))
                .map(|(range, _)| range.start / size * size..range.end / size * size)
                .find(|range| range.contains(&word.addr())),
        };
        if let Some(pages) = sealed.filter(|pages| *pages != self.unsealed) {
            self.seal();
            if !protect(&pages, PROT_READ | PROT_WRITE) {
                return;
            }
            self.unsealed = pages;
        }
        // SAFETY: the word is aligned and now writable. Other threads read it whole.
        unsafe { AtomicUsize::from_ptr(word) }.store(value, Release);
    }

    fn seal(&mut self) {
        if !self.unsealed.is_empty() {
            protect(&core::mem::take(&mut self.unsealed), PROT_READ);
        }
    }
}

impl Drop for Rebinder {
    fn drop(&mut self) {
        self.seal();
    }
}

fn protect(pages: &Range<usize>, access: libc::c_int) -> bool {
    // SAFETY: this file passes only a module's pages that hold no code, and they stay readable.
    keeping_errno(|| unsafe { libc::mprotect(pages.start as *mut _, pages.len(), access) }) == 0
}
