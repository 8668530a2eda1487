//! One page in memory: a buffer and a record.
//!
//! ```text
//!   | the database page | 16 zero bytes |      | Header | SQLite's extra bytes |
//! ```
//!
//! On a corrupt file SQLite reads up to 16 bytes past a page, and may return what it read. Reading a page writes to
//! its record, so a slab keeps those apart from the buffers, which a forked child then need not copy.

use crate::os::memory;
use crate::pcache::fetch::FIRST_PAGE;
use crate::pcache::ownership::Owned;
use crate::pcache::policy::replacement::{Frame, Standing};
use crate::util::list::{Linked, Links};
use core::cell::Cell;
use core::ffi::c_void;
use core::ops::Deref;
use core::ptr::{self, NonNull};

const GUARD: usize = 16;
const CACHE_LINE: usize = 64;
const DEFAULT_PAGE_SIZE: usize = 4096;

/// Only the thread that is inside the cache's lock uses the cells.
#[repr(C)]
pub struct Header {
    /// These two are `sqlite3_pcache_page`.
    buffer: NonNull<u8>,
    extra: NonNull<u8>,
    /// The next page in its bucket of the table, or among the store's spares.
    pub chain: Cell<Option<Page>>,
    pub key: Cell<u32>,
    standing: Standing,
    /// The pool's clock when it was last unpinned.
    pub idle_since: Cell<u32>,
    pub is_pinned: Cell<bool>,
    pub listed: Cell<Listed>,
    /// Its place in its slab; `LOOSE` if it is a block of its own.
    pub slot: u8,
    /// The number of the owner that pays for it.
    pub owner: Cell<u16>,
    /// Its cache's count of hits as a borrower, at the last one on this page.
    pub hit_at: Cell<u16>,
    links: Links<Page>,
}

pub const LINKS_AT: usize = core::mem::offset_of!(Header, links);
pub const LOOSE: u8 = u8::MAX;
const _: () = assert!(size_of::<Header>() <= CACHE_LINE);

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
pub struct Layout {
    pub buffer: usize,
    pub record: usize,
}

impl Layout {
    pub fn new(page_size: usize, extra: usize) -> Self {
        let record = size_of::<Header>() + extra.max(size_of::<usize>());
        Self { buffer: page_size.next_multiple_of(8) + GUARD, record: record.next_multiple_of(8) }
    }

    pub fn page_size(self) -> usize {
        self.buffer - GUARD
    }

    /// The bytes that a page takes in all.
    #[inline(always)]
    pub fn stride(self) -> usize {
        self.buffer + self.record
    }
}

/// A live page. A handle is not used after its page has gone back to the store.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct Page(NonNull<Header>);

impl Page {
    /// # Safety
    /// The caller has the layout's two parts at these addresses, which are multiples of 8.
    pub unsafe fn create(buffer: NonNull<u8>, record: NonNull<u8>, layout: Layout, slot: u8) -> Self {
        // SAFETY: the layout above, in the caller's memory.
        unsafe {
            buffer.add(layout.page_size()).write_bytes(0, GUARD);
            let header = record.cast::<Header>();
            header.write(Header {
                buffer,
                extra: header.add(1).cast(),
                chain: Cell::new(None),
                key: Cell::new(0),
                standing: Standing::default(),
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
    /// `handle` came from [`handle`](Self::handle), and the page is live.
    #[inline(always)]
    pub unsafe fn from_handle(handle: *mut c_void) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { NonNull::new_unchecked(handle.cast()) })
    }

    /// # Safety
    /// [`create`](Self::create) made a page with its record there, and it is live.
    pub unsafe fn at(record: NonNull<u8>) -> Self {
        Self(record.cast())
    }

    pub fn record(self) -> NonNull<u8> {
        self.0.cast()
    }

    /// As SQLite's `sqlite3_pcache_page *`.
    #[inline(always)]
    pub fn handle(page: Option<Self>) -> *mut c_void {
        page.map_or(ptr::null_mut(), |page| page.0.as_ptr().cast())
    }

    pub fn buffer(self) -> NonNull<u8> {
        self.buffer
    }

    /// SQLite reads its extra bytes next, and then the page's own header. Asked for together, the cache
    /// lines come in the time of one.
    #[inline(always)]
    pub fn prefetch(self) {
        let header = self.0.as_ptr().cast::<u8>().cast_const();
        [64, 128, 192].into_iter().for_each(|offset| memory::prefetch(header.wrapping_add(offset)));
        memory::prefetch(self.buffer.as_ptr());
    }

    /// From the end, where SQLite puts the first rows. Only the default size is known to gain: a lookup reads little of
    /// a large page.
    #[inline(always)]
    pub fn prefetch_buffer(self, page_size: usize) {
        if page_size == DEFAULT_PAGE_SIZE {
            let line = |index: usize| self.buffer.as_ptr().wrapping_add(index * CACHE_LINE).cast_const();
            (1..=DEFAULT_PAGE_SIZE / CACHE_LINE).rev().map(line).for_each(memory::prefetch);
        }
    }

    /// Tells SQLite that the content is not that of the page's key.
    pub fn mark_as_new(self) {
        // SAFETY: the record has room for an aligned pointer there.
        unsafe { self.extra.cast::<usize>().write(0) }
    }
}

impl Deref for Page {
    type Target = Header;

    #[inline(always)]
    fn deref(&self) -> &Header {
        // SAFETY: the type's invariant.
        unsafe { self.0.as_ref() }
    }
}

impl Frame for Page {
    #[inline(always)]
    fn key(self) -> u32 {
        self.key.get()
    }

    #[inline(always)]
    fn is_pinned(self) -> bool {
        self.is_pinned.get()
    }

    #[inline(always)]
    fn standing(&self) -> &Standing {
        &self.standing
    }

    #[inline(always)]
    fn set_listed(self, is_listed: bool) -> bool {
        let listed = match is_listed {
            true if self.key.get() == FIRST_PAGE => Listed::AsFirstPage,
            true => Listed::Yes,
            false => Listed::No,
        };
        self.listed.replace(listed) != Listed::No
    }
}

impl Owned for Page {
    #[inline(always)]
    fn owner(&self) -> &Cell<u16> {
        &self.owner
    }
}

impl Linked for Page {
    #[inline(always)]
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}
