//! One page in memory: a buffer and a record.
//!
//! ```text
//!   | the database page | 16 zero bytes |      | header | SQLite's extra bytes |
//! ```
//!
//! On a corrupt file SQLite reads up to 16 bytes past a page, and may return what it read. Reading a page writes to
//! its record, so a slab keeps those apart from the buffers, which a forked child then need not copy.

use crate::os::memory;
use crate::pcache::fetch::{FIRST_PAGE, RawPage};
use crate::pcache::policy::replacement::{Frame, LruState};
use crate::util::list::{Linked, Links};
use core::cell::Cell;
use core::ffi::c_void;
use core::ops::Deref;
use core::ptr::{self, NonNull};

const PADDING: usize = 16;
const CACHE_LINE: usize = 64;
const DEFAULT_PAGE_SIZE: usize = 4096;

/// Only the thread that is inside the cache's lock uses the cells.
#[repr(C)]
pub struct PageHeader {
    /// These two are `sqlite3_pcache_page`.
    pub buffer: NonNull<u8>,
    extra: NonNull<u8>,
    /// The next page in its bucket of the table, or among the store's spares.
    pub chain: Cell<Option<Page>>,
    pub key: Cell<u32>,
    lru: LruState,
    /// The pool's clock when it was last unpinned.
    pub idle_since: Cell<u32>,
    pub is_pinned: Cell<bool>,
    pub listed: Cell<Listed>,
    /// Its place in its slab; `NO_SLAB` if it is a block of its own.
    pub slot: u8,
    /// The number of the owner that pays for it.
    pub owner: Cell<u16>,
    /// Its cache's count of hits as a borrower, at the last one on this page.
    pub hit_at: Cell<u16>,
    links: Links<Page>,
}

pub const NO_SLAB: u8 = u8::MAX;
const _: () = assert!(size_of::<PageHeader>() <= CACHE_LINE);

/// Whether a page is in one of the replacement policy's lists.
#[derive(Clone, Copy, PartialEq)]
pub enum Listed {
    No,
    Yes,
    /// It is, and its unpin takes the slow path all the same, since that ends a transaction.
    AsFirstPage,
}

/// The sizes of a page's two parts, which are multiples of 8.
#[derive(Clone, Copy)]
pub struct PageLayout {
    pub buffer: usize,
    pub record: usize,
}

impl PageLayout {
    pub fn new(page_size: usize, extra: usize) -> Self {
        let record = size_of::<PageHeader>() + extra.max(size_of::<usize>());
        Self { buffer: page_size.next_multiple_of(8) + PADDING, record: record.next_multiple_of(8) }
    }

    pub fn page_size(self) -> usize {
        self.buffer - PADDING
    }

    /// The bytes that a page takes in all.
    pub fn stride(self) -> usize {
        self.buffer + self.record
    }
}

/// A live page. A handle is not used after its page has gone back to the store.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct Page(NonNull<PageHeader>);

impl Page {
    /// # Safety
    /// The caller has the layout's two parts at these addresses, which are multiples of 8.
    pub unsafe fn create(buffer: NonNull<u8>, record: NonNull<u8>, layout: PageLayout, slot: u8) -> Self {
        debug_assert!(buffer.addr().get().is_multiple_of(8) && record.addr().get().is_multiple_of(8));
        // SAFETY: the layout above, in the caller's memory.
        unsafe {
            buffer.add(layout.page_size()).write_bytes(0, PADDING);
            let header = record.cast::<PageHeader>();
            header.write(PageHeader {
                buffer,
                extra: header.add(1).cast(),
                chain: Cell::new(None),
                key: Cell::new(0),
                lru: LruState::default(),
                idle_since: Cell::new(0),
                is_pinned: Cell::new(false),
                listed: Cell::new(Listed::No),
                slot,
                owner: Cell::new(0),
                hit_at: Cell::new(0),
                links: Links::none(),
            });
            Self(header)
        }
    }

    /// # Safety
    /// [`create`](Self::create) made a page with its record there, and it is live.
    pub unsafe fn from_raw(record: *mut c_void) -> Self {
        debug_assert!(!record.is_null());
        // SAFETY: the caller's promise.
        Self(unsafe { NonNull::new_unchecked(record.cast()) })
    }

    /// Its record, which is what SQLite holds.
    pub fn raw(self) -> RawPage {
        self.0.cast()
    }

    /// SQLite reads its extra bytes next, and then the page's own header. Asked for together, the cache
    /// lines come in the time of one.
    #[inline(always)]
    pub fn prefetch(self) {
        let header = self.0.as_ptr().cast::<u8>();
        for offset in [64, 128, 192] {
            memory::prefetch(header.wrapping_add(offset));
        }
        memory::prefetch(self.buffer.as_ptr());
    }

    /// From the end, where SQLite puts the first rows. Only the default size is known to gain: a lookup reads little of
    /// a large page.
    #[inline(always)]
    pub fn prefetch_buffer(self, layout: PageLayout) {
        if layout.page_size() == DEFAULT_PAGE_SIZE {
            for line in (0..DEFAULT_PAGE_SIZE / CACHE_LINE).rev() {
                memory::prefetch(self.buffer.as_ptr().wrapping_add((line + 1) * CACHE_LINE));
            }
        }
    }

    /// For the next victim: taking it out of its list writes to the links of the page after it.
    pub fn prefetch_next_links(self) {
        let next = self.after().map_or(ptr::null(), |next| next.0.as_ptr().cast::<u8>());
        memory::prefetch(next.wrapping_add(core::mem::offset_of!(PageHeader, links)));
    }

    /// Tells SQLite that the content is not that of the page's key.
    pub fn mark_as_new(self) {
        // SAFETY: the record has room for an aligned pointer there.
        unsafe { self.extra.cast::<usize>().write(0) }
    }
}

impl Deref for Page {
    type Target = PageHeader;

    fn deref(&self) -> &PageHeader {
        // SAFETY: the type's invariant.
        unsafe { self.0.as_ref() }
    }
}

impl Frame for Page {
    fn key(self) -> u32 {
        self.key.get()
    }

    fn is_pinned(self) -> bool {
        self.is_pinned.get()
    }

    fn lru(&self) -> &LruState {
        &self.lru
    }

    fn set_listed(self, is_listed: bool) -> bool {
        let listed = match is_listed {
            true if self.key.get() == FIRST_PAGE => Listed::AsFirstPage,
            true => Listed::Yes,
            false => Listed::No,
        };
        self.listed.replace(listed) != Listed::No
    }
}

impl Linked for Page {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

#[cfg(test)]
impl Page {
    /// One that is never freed.
    pub fn leaked() -> Self {
        let layout = PageLayout::new(512, 0);
        let start = NonNull::from(vec![0_u64; layout.stride() / 8].leak()).cast::<u8>();
        // SAFETY: the memory is new, aligned and large enough.
        unsafe { Self::create(start, start.add(layout.buffer), layout, NO_SLAB) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_has_padding_and_at_least_a_word_of_extra_bytes() {
        for (page_size, extra, buffer, after_header) in [(4096, 136, 4112, 136), (512, 0, 528, 8), (1001, 9, 1024, 16)]
        {
            let layout = PageLayout::new(page_size, extra);
            assert_eq!((layout.buffer, layout.record), (buffer, (size_of::<PageHeader>() + after_header) / 8 * 8));
        }
    }
}
