//! A simple model of `sqlite3_pcache_methods2` as SQLite documents it, checked against our cache call by
//! call. The property test and the fuzzer both feed it bytes.

use std::collections::BTreeMap;
use std::ffi::{c_int, c_uint, c_void};
use std::mem::MaybeUninit;
use std::slice;

const CACHES: usize = 4;

#[repr(C)]
#[derive(Clone, Copy)]
struct Methods {
    life_cycle: [usize; 4],
    create: unsafe extern "C" fn(c_int, c_int, c_int) -> *mut c_void,
    set_size: unsafe extern "C" fn(*mut c_void, c_int),
    count: unsafe extern "C" fn(*mut c_void) -> c_int,
    fetch: unsafe extern "C" fn(*mut c_void, c_uint, c_int) -> *mut Handle,
    unpin: unsafe extern "C" fn(*mut c_void, *mut Handle, c_int),
    rekey: unsafe extern "C" fn(*mut c_void, *mut Handle, c_uint, c_uint),
    truncate: unsafe extern "C" fn(*mut c_void, c_uint),
    destroy: unsafe extern "C" fn(*mut c_void),
    shrink: unsafe extern "C" fn(*mut c_void),
}

#[repr(C)]
struct Handle {
    buffer: *mut u8,
    extra: *mut u8,
}

/// A page that the cache may have. Every byte of it, and of its extra, is `fill`, which is never 0.
#[derive(Clone, Copy)]
struct Page {
    handle: *mut Handle,
    fill: u8,
    is_pinned: bool,
}

struct Cache {
    methods: Methods,
    raw: *mut c_void,
    page_size: usize,
    extra: usize,
    is_purgeable: bool,
    size: usize,
    pages: BTreeMap<u32, Page>,
}

impl Cache {
    fn new(methods: Methods, choice: u8) -> Option<Self> {
        let (page_size, extra, is_purgeable) =
            (512 << (choice % 8), 8 + usize::from(choice / 8) * 8, !choice.is_multiple_of(5));
        // SAFETY: any page size and extra that SQLite may ask for.
        let raw = unsafe { (methods.create)(page_size as c_int, extra as c_int, is_purgeable.into()) };
        let mut cache = (!raw.is_null()).then(|| Self {
            methods,
            raw,
            page_size,
            extra,
            is_purgeable,
            size: 0,
            pages: BTreeMap::new(),
        })?;
        cache.set_size(usize::from(choice));
        Some(cache)
    }

    fn count(&self) -> usize {
        // SAFETY: the cache is live.
        unsafe { (self.methods.count)(self.raw) as usize }
    }

    fn pinned(&self) -> usize {
        self.pages.values().filter(|page| page.is_pinned).count()
    }

    /// The page, the 16 bytes after it, and its extra.
    fn parts(&mut self, handle: *mut Handle) -> (&mut [u8], &[u8], &mut [u8]) {
        // SAFETY: this file passes only pinned pages, which have these parts.
        unsafe {
            let Handle { buffer, extra } = *handle;
            assert!(buffer.addr().is_multiple_of(8) && extra.addr().is_multiple_of(8));
            let after = slice::from_raw_parts(buffer.add(self.page_size), 16);
            (slice::from_raw_parts_mut(buffer, self.page_size), after, slice::from_raw_parts_mut(extra, self.extra))
        }
    }

    fn check(&mut self, page: Page) {
        let (buffer, after, extra) = self.parts(page.handle);
        let is_filled = |bytes: &[u8]| bytes[0] == page.fill && bytes[1..] == bytes[..bytes.len() - 1];
        assert!(is_filled(buffer) && is_filled(extra) && after == [0; 16], "a page's content changed");
    }

    fn fetch(&mut self, key: u32, create: c_int, fill: u8, may_run_out: bool, may_borrow: bool) {
        let (known, before) = (self.pages.get(&key).copied(), self.count());
        let must_stay = known.is_some_and(|page| page.is_pinned || !self.is_purgeable);
        // SAFETY: the cache is live.
        let handle = unsafe { (self.methods.fetch)(self.raw, key, create) };
        if handle.is_null() {
            assert!(!must_stay, "page {key} was lost");
            let may_spill = create == 1 && self.is_purgeable && self.pinned() >= self.size * 9 / 10;
            assert!(create == 0 || may_spill || may_run_out, "page {key} was refused");
            self.pages.remove(&key);
            return;
        }
        if self.parts(handle).2[..8] == [0; 8] {
            assert!(!must_stay && create > 0, "page {key} was lost, or made unasked");
            assert!(self.pages.values().all(|other| other.handle != handle || (self.is_purgeable && !other.is_pinned)));
            let most = self.size.max(before + usize::from(may_borrow)).max(self.pinned() + 1);
            assert!(!self.is_purgeable || self.count() <= most);
        } else {
            self.check(Page { handle, ..known.expect("a page came back that was discarded or never made") });
        }
        let (buffer, _, extra) = self.parts(handle);
        [buffer, extra].into_iter().for_each(|bytes| bytes.fill(fill | 1));
        self.pages.insert(key, Page { handle, fill: fill | 1, is_pinned: true });
    }

    /// The first pinned page from that key on.
    fn some_pinned(&mut self, from: u32) -> Option<(u32, Page)> {
        let (&key, &page) = self.pages.range(from..).chain(&self.pages).find(|(_, page)| page.is_pinned)?;
        self.check(page);
        Some((key, page))
    }

    fn unpin(&mut self, near: u32, discard: bool) {
        let Some((key, page)) = self.some_pinned(near) else { return };
        // SAFETY: the page is pinned.
        unsafe { (self.methods.unpin)(self.raw, page.handle, discard.into()) };
        if discard {
            self.pages.remove(&key)
        } else {
            self.pages.insert(key, Page { is_pinned: false, ..page })
        };
    }

    fn rekey(&mut self, near: u32, new_key: u32) {
        let is_free = self.pages.get(&new_key).is_none_or(|other| !other.is_pinned);
        let Some((key, page)) = self.some_pinned(near).filter(|_| is_free) else { return };
        // SAFETY: the page is pinned, and any that has the new key is not.
        unsafe { (self.methods.rekey)(self.raw, page.handle, key, new_key) };
        self.pages.remove(&key);
        self.pages.insert(new_key, page);
    }

    fn truncate(&mut self, first: u32) {
        // SAFETY: the cache is live.
        unsafe { (self.methods.truncate)(self.raw, first) };
        self.pages.split_off(&first);
    }

    fn set_size(&mut self, size: usize) {
        // Only a lower size takes back what was lent.
        let most = if size < std::mem::replace(&mut self.size, size) { size } else { size.max(self.count()) };
        // SAFETY: the cache is live.
        unsafe { (self.methods.set_size)(self.raw, size as c_int) };
        assert!(!self.is_purgeable || self.count() <= most.max(self.pinned()));
    }

    fn shrink(&mut self) {
        // SAFETY: the cache is live.
        unsafe { (self.methods.shrink)(self.raw) };
        self.pages.retain(|_, page| page.is_pinned || !self.is_purgeable);
        assert_eq!(self.count(), self.pages.len());
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        // SAFETY: the cache is live, and not used again.
        unsafe { (self.methods.destroy)(self.raw) }
    }
}

/// Makes one call for each four bytes. Only one thread of the process may use the allocator meanwhile.
pub fn run(program: &[u8]) {
    let mut methods = MaybeUninit::<Methods>::uninit();
    // SAFETY: `Methods` has the table's layout, and the call fills it.
    let methods = unsafe {
        sqalloc::exports::testing::page_cache_methods(methods.as_mut_ptr().cast());
        methods.assume_init()
    };
    let (mut caches, mut is_limited): ([Option<Cache>; CACHES], bool) = Default::default();
    let (mut size, mut has_lent) = (None, false);
    for &[action, which, high, low] in program.as_chunks().0 {
        let place = &mut caches[usize::from(which) % CACHES];
        let Some(cache) = place else {
            *place = Cache::new(methods, low);
            continue;
        };
        // Mostly close together, and sometimes as far apart as they can be.
        let key = if high < 240 { u32::from(high % 2) << 8 | u32::from(low) } else { u32::from(low) << 24 | 0xFF_FFFF }
            .max(1);
        match action {
            0..110 => cache.fetch(key, c_int::from(action % 5).min(2), which, is_limited || size.is_some(), has_lent),
            110..225 => cache.unpin(key, action < 120),
            225..240 => cache.rekey(u32::from(which), key),
            240 => cache.truncate(key),
            241 => cache.set_size(usize::from(low)),
            242 if which < 64 => cache.shrink(),
            243 if which < 32 => *place = None,
            244 => assert!(sqalloc::release_pages(u64::from(low) << 10) <= u64::from(low) << 10),
            245 => {
                let limit = Some(u64::from(low) << 15).filter(|&limit| limit > 0 && high < 80);
                sqalloc::set_hard_limit(None);
                if which < 128 {
                    sqalloc::set_soft_limit(limit)
                } else {
                    sqalloc::set_hard_limit(limit)
                };
                is_limited = limit.is_some();
            }
            246 => {
                size = Some(u64::from(low) << 15).filter(|&size| size > 0 && high < 160);
                sqalloc::set_cache_size(size);
                has_lent |= size.is_some();
            }
            _ => assert!((cache.pinned()..=cache.pages.len()).contains(&cache.count())),
        }
        assert!(sqalloc::exports::testing::quotas_add_up());
    }
    drop(caches);
    sqalloc::set_cache_size(None);
    sqalloc::set_hard_limit(None);
    let stats = sqalloc::stats();
    assert_eq!([stats.in_use, stats.blocks, stats.page_bytes, stats.page_caches], [0; 4]);
}
