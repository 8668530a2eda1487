//! Reads a loaded module's segments and symbols. Unlike `dlopen` and `dlsym`, this runs no
//! constructor and does not wait for one on another thread.

use core::ffi::{CStr, c_char};
use core::ops::Range;
use core::slice;
use libc::{Elf64_Phdr, Elf64_Sym, PT_DYNAMIC, PT_LOAD};

const DT_NULL: u64 = 0;
const DT_HASH: u64 = 4;
const DT_STRTAB: u64 = 5;
pub(super) const DT_SYMTAB: u64 = 6;
const DT_STRSZ: u64 = 10;
const DT_GNU_HASH: u64 = 0x6FFF_FEF5;

/// The program or a shared library. It is valid only while the module stays loaded.
#[derive(Clone, Copy)]
pub struct Module {
    /// The place in load order; the program is 0.
    pub index: usize,
    pub(super) bias: usize,
    pub(super) headers: &'static [Elf64_Phdr],
    pub(super) path: &'static CStr,
}

impl Module {
    pub(super) fn segments(self, kind: u32) -> impl Iterator<Item = (Range<usize>, &'static Elf64_Phdr)> {
        self.headers.iter().filter(move |header| header.p_type == kind).map(move |header| {
            let start = self.bias.wrapping_add(header.p_vaddr as usize);
            (start..start + header.p_memsz as usize, header)
        })
    }

    /// All its addresses.
    pub fn range(self) -> Range<usize> {
        self.segments(PT_LOAD).map(|(range, _)| range).reduce(|all, next| all.start..next.end).unwrap_or(0..0)
    }

    /// Empty for the program.
    pub fn path(self) -> &'static [u8] {
        if self.index == 0 { b"" } else { self.path.to_bytes() }
    }

    fn loaded_from_file(self, writable: bool) -> impl Iterator<Item = Range<usize>> {
        let wanted = libc::PF_R | if writable { libc::PF_W } else { 0 };
        let chosen = self.segments(PT_LOAD).filter(move |(_, header)| header.p_flags & !libc::PF_X == wanted);
        chosen.map(|(range, header)| range.start..range.start + header.p_filesz as usize)
    }

    /// Where its variables are, apart from those that start as zero.
    pub fn variables(self) -> impl Iterator<Item = Range<usize>> {
        self.loaded_from_file(true)
    }

    /// Its code and constants.
    pub fn constants(self) -> impl Iterator<Item = &'static [u8]> {
        // SAFETY: the segment is mapped, readable, and not writable.
        self.loaded_from_file(false)
            .map(|range| unsafe { slice::from_raw_parts(range.start as *const u8, range.len()) })
    }

    pub(super) fn values(self, wanted: u64) -> impl Iterator<Item = usize> {
        let entries = self.segments(PT_DYNAMIC).next().map_or(&[][..], |(range, _)| {
            // SAFETY: the segment is mapped, and holds this many tags with their values.
            unsafe { slice::from_raw_parts(range.start as *const [u64; 2], range.len() / size_of::<[u64; 2]>()) }
        });
        let entries = entries.iter().take_while(|[tag, _]| *tag != DT_NULL);
        entries.filter(move |[tag, _]| *tag == wanted).map(|&[_, value]| value as usize)
    }

    pub(super) fn address(self, tag: u64) -> Option<usize> {
        // glibc adds the bias to these in place, unless the segment is read-only.
        self.values(tag).next().map(|found| if found < self.bias { self.bias.wrapping_add(found) } else { found })
    }

    /// The names of all the symbols that it defines or needs, each ended by a NUL.
    pub fn names(self) -> &'static [u8] {
        let table = self.address(DT_STRTAB).zip(self.values(DT_STRSZ).next());
        // SAFETY: the string table is mapped, and has this size.
        table.map_or(&[], |(start, len)| unsafe { slice::from_raw_parts(start as *const u8, len) })
    }

    /// The address of a symbol that the module itself defines.
    pub fn symbol(self, name: &CStr) -> Option<usize> {
        // SAFETY: an entry of the symbol table.
        self.definition(name).map(|entry| self.bias.wrapping_add(unsafe { (*entry).st_value } as usize))
    }

    pub(super) fn definition(self, name: &CStr) -> Option<*const Elf64_Sym> {
        let (symbols, names) = (self.address(DT_SYMTAB)? as *const Elf64_Sym, self.names());
        let definition = |index: u32| {
            let entry = symbols.wrapping_add(index as usize);
            // SAFETY: the hash tables hold only indexes of the symbol table.
            let (section, offset) = unsafe { ((*entry).st_shndx, (*entry).st_name) };
            (section != 0 && name_at(names, offset as usize) == name).then_some(entry)
        };
        // SAFETY: every index below follows the layout that the table's own header gives.
        let word = |table: usize, index: u32| unsafe { (table as *const u32).add(index as usize).read() };
        let Some(table) = self.address(DT_GNU_HASH) else {
            return (0..word(self.address(DT_HASH)?, 1)).find_map(definition);
        };
        let hash = name.to_bytes().iter().fold(5381_u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
        let (buckets, first_hashed, buckets_at) = (word(table, 0), word(table, 1), 4 + 2 * word(table, 2));
        let mut index = Some(word(table, buckets_at + hash.checked_rem(buckets)?)).filter(|&index| index != 0)?;
        loop {
            // The table repeats each symbol's hash, with the low bit marking the end of a chain.
            let link = word(table, buckets_at + buckets + index - first_hashed);
            let found = (link | 1 == hash | 1).then(|| definition(index)).flatten();
            if found.is_some() || link & 1 == 1 {
                return found;
            }
            index += 1;
        }
    }
}

pub(super) fn name_at(names: &'static [u8], offset: usize) -> &'static CStr {
    // SAFETY: a string table ends in a NUL.
    names.get(offset).map_or(c"", |first| unsafe { CStr::from_ptr(core::ptr::from_ref(first).cast::<c_char>()) })
}
