//! Chooses a copy's page cache: ours, or the one that it has, wrapped to obey our limits.

use super::coverage::{self, Coverage};
use super::instance::Instance;
use super::{connections, registry};
use crate::account::ledger::Domain;
use crate::alloc::hooks::{HOOKS, Reason, Reclaimed};
use crate::alloc::pressure;
use crate::ffi::PageCacheMethods;
use crate::os::stderr;
use crate::pcache::counters;
use crate::pcache::native::cache;
use crate::pcache::pool::reclaim;
use crate::pcache::wrapped::{self, WrappedMethods};
use crate::settings::{self, PageCache};
use core::cell::{Cell, UnsafeCell};
use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Whose page cache a copy has.
#[derive(Clone, Copy, PartialEq)]
pub enum CacheKind {
    Sqlite,
    Sqalloc,
    Program,
}

/// Why it does not have ours.
#[derive(Clone, Copy, PartialEq)]
pub enum CacheObstacle {
    OwnAllocator,
    OwnCache,
    Buffer,
    Counts,
    Unwanted,
    NoFigures,
}

/// What our callbacks in a copy's table of page cache methods go by.
#[derive(Default)]
pub struct CacheHooks {
    /// The table as it was before we last changed it.
    pub original: Cell<PageCacheMethods>,
    /// The `xInit` that `watch_cache` wraps.
    pub watched_init: Cell<Option<unsafe extern "C" fn(*mut c_void) -> c_int>>,
    wrapped: UnsafeCell<Option<WrappedMethods>>,
    /// How many of our page caches an unloaded copy has left behind in the domain.
    leaked: usize,
    /// Whether it has SQLite's cache and may be called at any time. If it was built to manage memory, only its own
    /// `sqlite3_release_memory` can take its pages.
    has_shared_list: AtomicBool,
}

impl CacheHooks {
    pub fn new(domain: Domain) -> Self {
        Self { leaked: counters::caches_of(domain), ..Self::default() }
    }

    fn wrapped(&self) -> Option<&WrappedMethods> {
        // SAFETY: only `choose` writes it, while SQLite initializes and no cache exists.
        unsafe { &*self.wrapped.get() }.as_ref()
    }
}

/// Whether its `xCreate` is [`create`].
pub fn intercepts_create(instance: &Instance) -> bool {
    instance.cache_kind.get() == CacheKind::Sqalloc || instance.cache.wrapped().is_some()
}

fn is_hooked(instance: &Instance, table: &PageCacheMethods) -> bool {
    table.xInit == Some(instance.callbacks.init_cache)
}

fn hooked(instance: &Instance, table: PageCacheMethods) -> PageCacheMethods {
    PageCacheMethods {
        xInit: Some(instance.callbacks.init_cache),
        xShutdown: Some(instance.callbacks.shut_cache_down),
        ..table
    }
}

/// Has our callbacks called in place of the cache's `xInit` and `xShutdown`: late in initialization and early in
/// shutting down, whatever the allocator.
pub fn hook(instance: &Instance) {
    if let Some(original) = instance.sqlite.page_cache().filter(|table| !is_hooked(instance, table)) {
        instance.cache.original.set(original);
        instance.sqlite.set_page_cache(&hooked(instance, original));
    }
}

/// For a copy whose `sqlite3_config` we don't intercept: has `watch_cache` called in place of the `xInit` that its
/// cache now has, so that we notice it starting on another allocator. The program may see and keep that function.
pub fn watch(instance: &Instance) {
    if let (None, Some(table)) = (instance.cache.watched_init.get(), instance.sqlite.page_cache()) {
        instance.cache.watched_init.set(table.xInit);
        let init = table.xInit.and(Some(instance.callbacks.watch_cache));
        instance.sqlite.set_page_cache(&PageCacheMethods { xInit: init, ..table });
    }
}

/// Puts the table back as the program left it, unless a cache still needs ours.
pub fn restore(instance: &Instance) {
    if !has_live_caches(instance) && instance.sqlite.page_cache().is_some_and(|table| is_hooked(instance, &table)) {
        instance.sqlite.set_page_cache(&instance.cache.original.get());
    }
}

/// SQLite's manual forbids a connection to outlive `sqlite3_shutdown`, but SQLite lets it.
fn has_live_caches(instance: &Instance) -> bool {
    instance.cache.wrapped().is_some_and(|inner| inner.live_caches.load(Relaxed) > 0)
        || counters::caches_of(instance.domain) > instance.cache.leaked
}

/// Whether two tables do the same, but for starting and stopping.
fn are_alike(one: PageCacheMethods, other: PageCacheMethods) -> bool {
    let paging = |table: PageCacheMethods| (table.xCreate, table.xFetch, table.xUnpin, table.xRekey, table.xDestroy);
    let sizing = |table: PageCacheMethods| (table.xCachesize, table.xPagecount, table.xTruncate, table.xShrink);
    paging(one) == paging(other) && sizing(one) == sizing(other)
}

/// Why a copy is not to have our cache. It warns if that overrules the user.
fn obstacle(instance: &Instance, is_default: bool) -> Option<CacheObstacle> {
    let wish = settings::page_cache();
    let obstacle = if !is_default {
        CacheObstacle::OwnCache
    } else if instance.options.get().buffer_slot > 0 {
        CacheObstacle::Buffer
    } else if !instance.has_memstatus_off() {
        CacheObstacle::Counts
    } else if wish == Some(PageCache::Sqlite) {
        CacheObstacle::Unwanted
    } else if wish.is_none() && (instance.status_table.get().is_none() || !instance.has_mutexes()) {
        CacheObstacle::NoFigures
    } else {
        return None;
    };
    if wish == Some(PageCache::Sqalloc) {
        stderr::print_line(format_args!("sqalloc's page cache was asked for, but is not used: {}", explain(obstacle)));
    }
    Some(obstacle)
}

/// For a copy that allocates from us, from `init_cache`.
pub fn choose(instance: &Instance, original: PageCacheMethods) {
    debug_assert_eq!(instance.phase(), super::phase::Phase::Decided);
    if has_live_caches(instance) {
        return;
    }
    let (sqlite, options, settings) = (&instance.sqlite, instance.options.get(), settings::get());
    let is_default = sqlite.default_page_cache().is_some_and(|default| are_alike(default, original));
    let obstacle = obstacle(instance, is_default);
    let is_reclaimable = instance.has_memstatus_off() && instance.is_permanent.load(Acquire);

    // Where SQLite's caches share one list, only its own `sqlite3_release_memory` can take their pages.
    let is_evictable = is_default && is_reclaimable && !sqlite.manages_memory && instance.has_mutexes();
    let is_worth_wrapping = instance.has_memstatus_off() || settings.caps.soft > 0 || settings.names_connections();
    let inner = WrappedMethods::new(&original, options.buffer_slot, is_evictable).filter(|_| is_worth_wrapping);
    let ours = PageCacheMethods { xCreate: Some(instance.callbacks.cache_create), ..hooked(instance, original) };
    let theirs = if is_default { CacheKind::Sqlite } else { CacheKind::Program };
    let (kind, table) = match (obstacle, &inner) {
        (None, _) => (CacheKind::Sqalloc, cache::over(ours)),
        (_, Some(_)) => (theirs, wrapped::over(ours)),
        (_, None) => (theirs, hooked(instance, original)),
    };
    // SAFETY: no cache is live, so nothing refers to the old value.
    unsafe { instance.cache.wrapped.get().write(inner) };
    sqlite.set_page_cache(&table);
    instance.cache_kind.set(kind);
    instance.cache_obstacle.set(obstacle);

    if instance.has_memstatus_off() {
        let in_bulk = if sqlite.manages_memory { 0 } else { options.bulk_pages.max(0) as usize };
        counters::set_pages_in_bulk(instance.domain, in_bulk);
        HOOKS.reclaim.set(Some(release_idle_pages));
    }
    instance.cache.has_shared_list.store(is_reclaimable && obstacle.is_some(), Release);
}

fn explain(why: CacheObstacle) -> &'static str {
    match why {
        CacheObstacle::OwnAllocator => "the program has an allocator of its own",
        CacheObstacle::OwnCache => "the program has a page cache of its own",
        CacheObstacle::Buffer => "the program gave SQLite a buffer for its pages",
        CacheObstacle::Counts => "this SQLite counts its own memory",
        CacheObstacle::Unwanted => "SQLite's page cache was asked for",
        CacheObstacle::NoFigures => "SQLite's page cache stays, since its figures for that could not be kept true",
    }
}

/// Whether some SQLite has started, and none with our cache.
pub fn is_ruled_out() -> bool {
    registry::all().all(|instance| instance.cache_kind.get() != CacheKind::Sqalloc)
        && registry::all().any(|instance| instance.cache_obstacle.get().is_some())
}

/// For a copy that allocates from us, and has started.
pub fn note_coverage(instance: &Instance) {
    match instance.cache_obstacle.get() {
        Some(why) => coverage::note(&instance.path, Coverage::NoCacheSize, explain(why)),
        None => coverage::note(&instance.path, Coverage::Full, ""),
    }
}

/// Wraps `xCreate`.
///
/// # Safety
/// As for that.
pub unsafe fn create(instance: &'static Instance, page_size: c_int, extra: c_int, purgeable: c_int) -> *mut c_void {
    connections::creating_cache(instance);
    if instance.cache_kind.get() == CacheKind::Sqalloc {
        return cache::create(instance.domain, page_size, extra, purgeable);
    }
    let Some(inner) = instance.cache.wrapped() else { return ptr::null_mut() };
    // SAFETY: SQLite's call, passed on.
    unsafe { wrapped::create(inner, instance.domain, page_size, extra, purgeable) }
}

pub fn release_at_most(bytes: usize) -> usize {
    let mut released = reclaim::release_at_most(bytes);
    for instance in with_shared_list().filter(|instance| instance.has_mutexes()) {
        // SQLite stops only once it has freed what it was asked to, which may be nearly a page more.
        released += release_from_shared_list(instance, bytes.saturating_sub(released + pressure::MARGIN));
    }
    released
}

fn release_idle_pages(own: Domain, bytes: usize, reason: Reason) -> Reclaimed {
    let mut reclaimed = reclaim::for_request(own, bytes, reason);
    if reclaimed.bytes == 0 && !matches!(reason, Reason::Owner(_) | Reason::SoftLimit { is_strict: false }) {
        // One without mutexes can be called only from its own call, and another's pages help only under the caps.
        let only = pressure::domain_at_soft_limit(own, bytes);
        let may_help = |instance: &&Instance| instance.domain == own || instance.has_mutexes() && only.is_none();
        let mut released = with_shared_list().filter(may_help).map(|each| release_from_shared_list(each, bytes));
        reclaimed.bytes = released.find(|&bytes| bytes > 0).unwrap_or(0);
    }
    reclaimed
}

fn with_shared_list() -> impl Iterator<Item = &'static Instance> {
    registry::running().filter(|instance| instance.cache.has_shared_list.load(Acquire))
}

/// With MEMSTATUS off, SQLite holds no lock round an allocation that this takes.
fn release_from_shared_list(instance: &Instance, bytes: usize) -> usize {
    if bytes == 0 { 0 } else { instance.sqlite.release_memory(bytes.try_into().unwrap_or(c_int::MAX)).max(0) as usize }
}
