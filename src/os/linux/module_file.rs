//! Reads a loaded module's bytes from its file. Reading them where they are mapped would make them resident.

use super::elf::Module;
use super::elf_file::{BUFFER_SIZE, ElfFile, Source};
use super::sys::{Descriptor, keeping_errno, pread};
use super::{memory, process};
use core::ops::Range;
use core::slice;
use libc::PT_NOTE;

/// Up to this many bytes are cheaper to read where they are mapped.
const SMALL: usize = 128 << 10;
/// The path may lead to something else by now, such as a pipe.
const FLAGS: libc::c_int = libc::O_RDONLY | libc::O_NONBLOCK | libc::O_NOCTTY;

impl Source for Descriptor {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> bool {
        pread(self.0, offset, buffer) == buffer.len() as i64
    }
}

impl Module {
    /// Runs `work` on its file. `None` if that can't be read, or has other segments or another build id by now.
    pub fn with_file<T>(self, work: impl FnOnce(&mut ElfFile<'_, Descriptor>) -> Option<T>) -> Option<T> {
        keeping_errno(|| {
            let start = memory::map(BUFFER_SIZE)?;
            // SAFETY: just mapped, and used by nothing else.
            let buffer = unsafe { slice::from_raw_parts_mut(start.as_ptr(), BUFFER_SIZE) };
            let paths = if self.index == 0 { process::program_paths() } else { [Some(self.path), None, None] };
            let mut result = None;
            for path in paths.into_iter().flatten() {
                if let Some(descriptor) = Descriptor::open(libc::AT_FDCWD, path, FLAGS)
                    && let Some(mut file) = ElfFile::open(descriptor, buffer)
                    && self.is_from(&mut file)
                {
                    result = work(&mut file);
                    break;
                }
            }
            // SAFETY: mapped above, and no longer borrowed.
            unsafe { memory::unmap(start, BUFFER_SIZE) };
            result
        })
    }

    fn is_from(self, file: &mut ElfFile<'_, Descriptor>) -> bool {
        // SAFETY: the headers are integers, with no padding.
        let headers = unsafe { slice::from_raw_parts(self.headers.as_ptr().cast(), size_of_val(self.headers)) };
        let mut notes = self.segments(PT_NOTE).filter(|(note, _)| self.bytes(note.clone()).is_some());
        file.has_at(file.segment_headers().start, headers) && notes.all(|(note, _)| self.agrees_with(file, note))
    }

    /// Whether the file has the very bytes that are mapped at these addresses, which nothing writes to.
    pub fn agrees_with(self, file: &mut ElfFile<'_, Descriptor>, addresses: Range<usize>) -> bool {
        match (self.place_in_file(addresses.clone()), self.bytes(addresses)) {
            (Some(place), Some(mapped)) => file.has_at(place.start, mapped),
            _ => false,
        }
    }

    /// The addresses of a symbol of its file. `None` unless they are in one segment, of code for a function.
    pub fn place_of(self, symbol: &super::elf_file::Symbol) -> Option<Range<usize>> {
        let start = self.bias.wrapping_add(symbol.value as usize);
        let place = start..start.checked_add(symbol.size as usize)?;
        let (segment, header) = self.segment_at(start)?;
        (place.end <= segment.end && (!symbol.is_function || header.p_flags & libc::PF_X != 0)).then_some(place)
    }

    /// `None` if its file can't be read.
    pub fn is_stripped(self) -> Option<bool> {
        self.with_file(|file| Some(file.is_stripped()))
    }

    fn place_in_file(self, addresses: Range<usize>) -> Option<Range<u64>> {
        let (segment, header) = self.segment_at(addresses.start)?;
        let start = header.p_offset + (addresses.start - segment.start) as u64;
        Some(start..start + addresses.len() as u64)
    }

    /// Shows `visit` the names of all that it defines or needs, each ended by a NUL, until it returns true. They
    /// come in pieces, and any text of up to 128 bytes is whole in one.
    pub fn search_names(self, mut visit: impl FnMut(&[u8]) -> bool) -> bool {
        let names = self.names();
        let addresses = names.as_ptr().addr()..names.as_ptr().addr() + names.len();
        if names.len() > SMALL
            && let Some(found) = self.with_file(|file| Some(file.search(self.place_in_file(addresses)?, &mut visit)))
        {
            return found;
        }
        visit(names)
    }

    /// The same for its constants.
    pub fn search_constants(self, mut visit: impl FnMut(&[u8]) -> bool) -> bool {
        if self.range().len() > SMALL
            && let Some(found) = self.with_file(|file| Some(file.search(file.constants()?, &mut visit)))
        {
            return found;
        }
        self.constants().any(visit)
    }
}
