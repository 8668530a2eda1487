//! Reads a loaded module's dynamic symbol table. Unlike `dlopen` and `dlsym`, this runs no constructor
//! and does not wait for one on another thread.

use core::ffi::{CStr, c_char};
use core::slice;
use libc::{Elf64_Sym, dl_phdr_info};

const DT_NULL: u64 = 0;
const DT_HASH: u64 = 4;
const DT_STRTAB: u64 = 5;
const DT_SYMTAB: u64 = 6;
const DT_STRSZ: u64 = 10;
const DT_GNU_HASH: u64 = 0x6FFF_FEF5;

/// Valid only while the loader's record is.
pub struct Symbols<'a> {
    bias: usize,
    names: &'a [u8],
    table: *const Elf64_Sym,
    gnu_hash: Option<*const u32>,
    sysv_hash: Option<*const u32>,
}

pub fn program_headers(info: &dl_phdr_info) -> &[libc::Elf64_Phdr] {
    // SAFETY: the loader's record describes this many program headers.
    unsafe { slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) }
}

impl<'a> Symbols<'a> {
    /// # Safety
    /// `info` is the record that `dl_iterate_phdr` is passing now.
    pub unsafe fn of(info: &'a dl_phdr_info) -> Option<Self> {
        let bias = info.dlpi_addr as usize;
        let dynamic = program_headers(info).iter().find(|header| header.p_type == libc::PT_DYNAMIC)?;
        let first = bias.wrapping_add(dynamic.p_vaddr as usize) as *const [u64; 2];
        // SAFETY: the segment is mapped, and holds this many tags with their values.
        let entries = unsafe { slice::from_raw_parts(first, dynamic.p_memsz as usize / size_of::<[u64; 2]>()) };
        let entries = entries.iter().take_while(|[tag, _]| *tag != DT_NULL);
        let value = |wanted: u64| entries.clone().find(|[tag, _]| *tag == wanted).map(|&[_, value]| value as usize);
        // glibc adds the bias to these in place, unless the segment is read-only.
        let address = |tag: u64| value(tag).map(|found| if found < bias { bias + found } else { found });
        Some(Self {
            bias,
            // SAFETY: the string table is mapped, and has this size.
            names: unsafe { slice::from_raw_parts(address(DT_STRTAB)? as *const u8, value(DT_STRSZ)?) },
            table: address(DT_SYMTAB)? as *const Elf64_Sym,
            gnu_hash: address(DT_GNU_HASH).map(|found| found as *const u32),
            sysv_hash: address(DT_HASH).map(|found| found as *const u32),
        })
    }

    /// Whether any symbol's name has this text in it.
    pub fn mentions(&self, text: &[u8]) -> bool {
        self.names.windows(text.len()).any(|window| window == text)
    }

    /// The address of a symbol that the module itself defines.
    pub fn defined(&self, name: &CStr) -> Option<usize> {
        let definition = |index: u32| {
            // SAFETY: the hash tables hold only indexes of the symbol table.
            let symbol = unsafe { &*self.table.add(index as usize) };
            // SAFETY: a symbol's name is a C string in the string table.
            let found = unsafe { CStr::from_ptr(self.names.as_ptr().add(symbol.st_name as usize).cast::<c_char>()) };
            (symbol.st_shndx != 0 && found == name).then(|| self.bias + symbol.st_value as usize)
        };
        // SAFETY: every index below follows the layout that the table's own header gives.
        let word = |table: *const u32, index: u32| unsafe { table.add(index as usize).read() };
        let Some(table) = self.gnu_hash else { return (0..word(self.sysv_hash?, 1)).find_map(definition) };

        let hash = name.to_bytes().iter().fold(5381_u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
        let (buckets, first_hashed, buckets_at) = (word(table, 0), word(table, 1), 4 + 2 * word(table, 2));
        let mut index = Some(word(table, buckets_at + hash.checked_rem(buckets)?)).filter(|&index| index != 0)?;
        loop {
            let found = definition(index);
            // The low bit marks the end of a chain.
            if found.is_some() || word(table, buckets_at + buckets + index - first_hashed) & 1 == 1 {
                return found;
            }
            index += 1;
        }
    }
}
