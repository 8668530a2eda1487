//! Reads a loaded module's segments, symbols and imports. Unlike `dlopen` and `dlsym`, this runs no
//! constructor and does not wait for one on another thread.
//!
//! Every address that a module gives is checked against its segments. One that fails counts as missing.

use super::sys::file_name;
use core::ffi::CStr;
use core::ops::Range;
use core::slice;
use libc::{Elf64_Phdr, Elf64_Sym, PF_R, PF_W, PT_DYNAMIC, PT_GNU_RELRO, PT_LOAD};

const DT_NULL: u64 = 0;
const DT_NEEDED: u64 = 1;
const DT_PLTRELSZ: u64 = 2;
const DT_HASH: u64 = 4;
const DT_STRTAB: u64 = 5;
const DT_SYMTAB: u64 = 6;
const DT_RELA: u64 = 7;
const DT_RELASZ: u64 = 8;
const DT_STRSZ: u64 = 10;
const DT_INIT: u64 = 12;
const DT_SONAME: u64 = 14;
const DT_JMPREL: u64 = 23;
const DT_GNU_HASH: u64 = 0x6FFF_FEF5;
const DT_RELACOUNT: u64 = 0x6FFF_FFF9;

/// The program or a shared library. It is valid only while the module stays loaded.
#[derive(Clone, Copy)]
pub struct Module {
    /// The place in load order; the program is 0.
    pub index: usize,
    pub(super) bias: usize,
    pub(super) headers: &'static [Elf64_Phdr],
    pub(super) path: &'static CStr,
}

/// Plain old data: a type for which any bytes are a value.
pub(super) trait Pod {}
impl Pod for u8 {}
impl Pod for u32 {}
impl Pod for usize {}
impl<const COUNT: usize> Pod for [u64; COUNT] {}
impl Pod for Elf64_Sym {}

impl Module {
    pub(super) fn segments(self, kind: u32) -> impl Iterator<Item = (Range<usize>, &'static Elf64_Phdr)> {
        self.headers.iter().filter(move |header| header.p_type == kind).map(move |header| {
            let start = self.bias.wrapping_add(header.p_vaddr as usize);
            (start..start.saturating_add(header.p_memsz as usize), header)
        })
    }

    /// The addresses of its first segment of that kind; empty if it has none.
    pub(super) fn segment(self, kind: u32) -> Range<usize> {
        self.segments(kind).next().map_or(0..0, |(range, _)| range)
    }

    /// The loaded segment that an address is in.
    pub(super) fn segment_at(self, address: usize) -> Option<(Range<usize>, &'static Elf64_Phdr)> {
        self.segments(PT_LOAD).find(|(range, _)| range.contains(&address))
    }

    /// All its addresses.
    pub fn range(self) -> Range<usize> {
        self.segments(PT_LOAD).map(|(range, _)| range).reduce(|all, next| all.start..next.end).unwrap_or(0..0)
    }

    /// Empty for the program.
    pub fn path(self) -> &'static [u8] {
        if self.index == 0 { b"" } else { self.path.to_bytes() }
    }

    /// Where its variables are, those that start as zero included.
    pub fn variables(self) -> impl Iterator<Item = Range<usize>> {
        let sealed = self.segment(PT_GNU_RELRO);
        let writable = self.segments(PT_LOAD).filter(|(_, header)| header.p_flags & (PF_R | PF_W) == PF_R | PF_W);
        let unsealed =
            move |range: Range<usize>| if sealed.contains(&range.start) { sealed.end..range.end } else { range };
        writable.map(move |(range, _)| unsealed(range)).filter(|range| !range.is_empty())
    }

    /// Its code and constants.
    pub(super) fn constants(self) -> impl Iterator<Item = &'static [u8]> {
        let read_only = self.segments(PT_LOAD).filter(|(_, header)| header.p_flags & PF_W == 0);
        read_only.filter_map(move |(range, _)| self.bytes(range))
    }

    /// Everything from an address to the end of its segment; empty unless that is a readable one of this module.
    /// The caller reads only the part that is a table, which nothing writes to once the module is relocated.
    pub(super) fn table_at<T: Pod>(self, start: usize) -> &'static [T] {
        let mut readable = self.segments(PT_LOAD).filter(|(_, header)| header.p_flags & PF_R != 0);
        match readable.find(|(range, _)| range.contains(&start)) {
            Some((range, _)) if start != 0 && (start as *const T).is_aligned() => {
                // SAFETY: the loader mapped the whole segment, and any bytes are a `T`.
                unsafe { slice::from_raw_parts(start as *const T, (range.end - start) / size_of::<T>()) }
            }
            _ => &[],
        }
    }

    /// `None` unless they are all in one of its readable segments.
    pub fn bytes(self, addresses: Range<usize>) -> Option<&'static [u8]> {
        self.table_at(addresses.start).get(..addresses.len())
    }

    /// As [`bytes`](Self::bytes), for what no other thread is writing to.
    pub fn words(self, addresses: Range<usize>) -> Option<&'static [usize]> {
        self.table_at(addresses.start).get(..addresses.len() / size_of::<usize>())
    }

    /// The values of a tag of the dynamic section.
    fn values(self, wanted: u64) -> impl Iterator<Item = usize> {
        let entries: &[[u64; 2]] = self.table_at(self.segment(PT_DYNAMIC).start);
        let entries = entries.iter().take_while(|[tag, _]| *tag != DT_NULL);
        entries.filter(move |[tag, _]| *tag == wanted).map(|&[_, value]| value as usize)
    }

    /// The table that a tag of the dynamic section points to, and what follows it in its segment.
    fn table<T: Pod>(self, tag: u64) -> &'static [T] {
        let Some(address) = self.values(tag).next() else { return &[] };
        // glibc adds the bias to these in place, unless the section is read-only. Other loaders never do.
        match self.table_at(address) {
            [] => self.table_at(self.bias.wrapping_add(address)),
            relocated => relocated,
        }
    }

    /// The same, cut to the size in bytes that another tag gives.
    fn sized_table<T: Pod>(self, tag: u64, size_tag: u64) -> &'static [T] {
        self.table(tag).get(..self.values(size_tag).next().unwrap_or(0) / size_of::<T>()).unwrap_or(&[])
    }

    /// The names of all the symbols that it defines or needs, each ended by a NUL.
    pub(super) fn names(self) -> &'static [u8] {
        self.sized_table(DT_STRTAB, DT_STRSZ)
    }

    fn symbols(self) -> &'static [Elf64_Sym] {
        self.table(DT_SYMTAB)
    }

    /// The address of a symbol that the module itself defines.
    pub fn symbol(self, name: &CStr) -> Option<usize> {
        self.definition(name).map(|entry| self.bias.wrapping_add(entry.st_value as usize))
    }

    pub(super) fn definition(self, name: &CStr) -> Option<&'static Elf64_Sym> {
        let definition = |index: usize| {
            let entry = self.symbols().get(index)?;
            (entry.st_shndx != 0 && name_at(self.names(), entry.st_name as usize) == name).then_some(entry)
        };
        let word = |table: &[u32], index: usize| table.get(index).map(|&word| word as usize);
        let table = self.table(DT_GNU_HASH);
        if table.is_empty() {
            return (0..word(self.table(DT_HASH), 1)?.min(self.symbols().len())).find_map(definition);
        }
        let hash = name.to_bytes().iter().fold(5381_u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
        let (buckets, first_hashed, buckets_at) = (word(table, 0)?, word(table, 1)?, 4 + 2 * word(table, 2)?);
        let mut index = word(table, buckets_at + (hash as usize).checked_rem(buckets)?).filter(|&index| index != 0)?;
        loop {
            // The table repeats each symbol's hash, with the low bit marking the end of a chain.
            let link = *table.get(buckets_at + buckets + index.checked_sub(first_hashed)?)?;
            if link | 1 == hash | 1
                && let Some(found) = definition(index)
            {
                return Some(found);
            }
            if link & 1 == 1 {
                return None;
            }
            index += 1;
        }
    }

    /// The libraries that it names as needed.
    pub fn needs(self) -> impl Iterator<Item = &'static CStr> {
        let names = self.names();
        self.values(DT_NEEDED).map(move |offset| name_at(names, offset))
    }

    /// Whether this is the library that another module needs by that name.
    pub fn answers_to(self, needed: &CStr) -> bool {
        file_name(self.path()) == file_name(needed.to_bytes())
            || self.values(DT_SONAME).any(|offset| name_at(self.names(), offset) == needed)
    }

    /// Its imports whose names start so.
    pub fn imports(self, prefix: &'static [u8]) -> impl Iterator<Item = Import> {
        // Each entry is a place, a symbol with a type, and an addend.
        let table = |start: u64, size: u64| self.sized_table::<[u64; 3]>(start, size).iter();
        // Those that name no symbol come first, and may be millions.
        let eager = table(DT_RELA, DT_RELASZ).skip(self.values(DT_RELACOUNT).next().unwrap_or(0));
        let (symbols, names) = (self.symbols(), self.names());
        let all = eager.map(|entry| (entry, false)).chain(table(DT_JMPREL, DT_PLTRELSZ).map(|entry| (entry, true)));
        all.filter(|([_, info, _], _)| info >> 32 != 0).filter_map(move |(&[place, info, _], may_be_lazy)| {
            let offset = symbols.get((info >> 32) as usize)?.st_name as usize;
            let slot = self.bias.wrapping_add(place as usize);
            // The first byte spares a large C++ library a call of `memcmp` for each of its many thousand imports.
            let name =
                names.get(offset..).filter(|name| prefix.first().is_none_or(|first| name.first() == Some(first)))?;
            if !name.starts_with(prefix) || self.table_at::<usize>(slot).is_empty() {
                return None;
            }
            Some(Import { name: name_at(names, offset), slot: slot as *mut usize, may_be_lazy })
        })
    }

    /// Shows `visit` the name of each of those, with its NUL, until it returns true.
    pub fn search_imports(self, prefix: &'static [u8], mut visit: impl FnMut(&[u8]) -> bool) -> bool {
        self.imports(prefix).any(|import| visit(import.name.to_bytes_with_nul()))
    }

    /// Whether it has an `_init` that calls the `__gmon_start__` in `listener`. One that zig links has none.
    pub fn announces_itself_to(self, listener: Module) -> bool {
        self.values(DT_INIT).next().is_some()
            && self.imports(b"__gmon_start__").any(|import| listener.range().contains(&import.target()))
    }
}

/// A word in a module that the loader fills with the address of a function.
pub struct Import {
    pub name: &'static CStr,
    pub slot: *mut usize,
    /// Whether the loader may leave it to the first call, with an address in the module until then.
    pub may_be_lazy: bool,
}

impl Import {
    /// The address that it holds now.
    pub fn target(&self) -> usize {
        // SAFETY: the slot is an aligned word of a loaded module. The loader may be binding it.
        unsafe { self.slot.read_volatile() }
    }
}

fn name_at(names: &'static [u8], offset: usize) -> &'static CStr {
    names.get(offset..).and_then(|rest| CStr::from_bytes_until_nul(rest).ok()).unwrap_or(c"")
}

#[cfg(test)]
mod tests {
    use crate::os::loader;
    use core::sync::atomic::AtomicU8;

    #[test]
    fn a_variable_is_among_the_variables_and_code_is_not() {
        static VARIABLE: AtomicU8 = AtomicU8::new(0);
        let own = loader::own_module().unwrap();
        let is_variable = |address: usize| own.variables().any(|range| range.contains(&address));
        assert!(is_variable(VARIABLE.as_ptr().addr()) && !is_variable(loader::own_module as *const () as usize));
        assert!(own.bytes(0..8).is_none() && own.bytes(own.range().end..own.range().end + 1).is_none());
    }

    #[cfg(target_env = "gnu")]
    #[test]
    fn an_import_leads_to_the_library_that_defines_it() {
        let own = loader::own_module().unwrap();
        let libc = loader::find(|module| module.answers_to(c"/elsewhere/libc.so.6")).unwrap();
        let import = own.imports(b"getpi").find(|import| import.name == c"getpid").unwrap();
        // This binds it, if it was lazy.
        assert_ne!(std::process::id(), 0);
        assert_eq!(libc.symbol(c"getpid"), Some(import.target()));
        assert_eq!((own.symbol(c"getpid"), libc.symbol(c"no_such_function")), (None, None));
        assert!(own.needs().any(|name| libc.answers_to(name)) && !libc.answers_to(c"c.so.6"));
    }
}
