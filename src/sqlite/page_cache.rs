//! Chooses a copy's page cache: ours, or the one that it has, wrapped to heed our limits.

use super::connections;
use super::coverage::{self, Escapes};
use super::instance::{NotOurs, Pages, Phase, Served};
use crate::account::ledger::{DOMAINS, Domain};
use crate::alloc::hooks::{HOOKS, Reason, Reclaimed};
use crate::alloc::pressure;
use crate::ffi::PageCacheMethods;
use crate::os::stderr;
use crate::pcache::counters;
use crate::pcache::native::methods;
use crate::pcache::pool::reclaim;
use crate::pcache::wrapped::{self, Inner};
use crate::settings::{self, PageCache};
use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// For each domain, its copy if that has SQLite's cache and may be called at any time. If it was built to manage memory,
/// only its own `sqlite3_release_memory` can take its pages.
static WITH_SHARED_LIST: [AtomicPtr<Served>; DOMAINS] = [const { AtomicPtr::new(ptr::null_mut()) }; _];

fn is_hooked(served: &Served, table: &PageCacheMethods) -> bool {
    table.xInit.map(|init| init as usize) == Some(served.callbacks.cache_init as usize)
}

fn hooked(served: &Served, table: PageCacheMethods) -> PageCacheMethods {
    PageCacheMethods {
        xInit: Some(served.callbacks.cache_init),
        xShutdown: Some(served.callbacks.cache_shutdown),
        ..table
    }
}

/// Has our callbacks called in place of the cache's `xInit` and `xShutdown`: late in initialization and early in
/// shutting down, whatever the allocator.
pub fn hook(served: &Served) {
    if let Some(original) = served.sqlite.page_cache().filter(|table| !is_hooked(served, table)) {
        served.setup.page_cache.set(original);
        served.sqlite.set_page_cache(&hooked(served, original));
    }
}

/// For a copy whose `sqlite3_config` we don't hear: has `cache_watch` called in place of the `xInit` that its cache now
/// has, so that we notice it starting on another allocator. The program may see and keep that function.
pub fn watch(served: &Served) {
    if let (None, Some(table)) = (served.setup.watched_init.get(), served.sqlite.page_cache()) {
        served.setup.watched_init.set(table.xInit);
        served
            .sqlite
            .set_page_cache(&PageCacheMethods { xInit: table.xInit.and(Some(served.callbacks.cache_watch)), ..table });
    }
}

/// Puts the table back as the program left it, unless a cache still needs ours.
pub fn restore(served: &Served) {
    if !has_live_caches(served) && served.sqlite.page_cache().is_some_and(|table| is_hooked(served, &table)) {
        served.sqlite.set_page_cache(&served.setup.page_cache.get());
    }
}

/// SQLite's manual forbids a connection to outlive `sqlite3_shutdown`, but SQLite lets it.
fn has_live_caches(served: &Served) -> bool {
    // SAFETY: only `choose` writes it, while SQLite initializes.
    let wrapped = unsafe { &*served.setup.wrapped.get() };
    wrapped.as_ref().is_some_and(|inner| inner.live_caches.load(Relaxed) > 0)
        || counters::caches_of(served.domain()) > served.setup.leaked_caches
}

/// For a copy that allocates from us, from `cache_init`.
pub fn choose(served: &'static Served, original: PageCacheMethods) {
    if has_live_caches(served) {
        return;
    }
    let (sqlite, choices) = (&served.sqlite, served.setup.choices.get());
    let addresses = |table: PageCacheMethods| {
        let pinning =
            (table.xFetch.map(|f| f as usize), table.xUnpin.map(|f| f as usize), table.xRekey.map(|f| f as usize));
        let sizing = (
            table.xCachesize.map(|f| f as usize),
            table.xPagecount.map(|f| f as usize),
            table.xShrink.map(|f| f as usize),
        );
        (
            pinning,
            sizing,
            table.xCreate.map(|f| f as usize),
            table.xTruncate.map(|f| f as usize),
            table.xDestroy.map(|f| f as usize),
        )
    };
    let is_default = sqlite.default_page_cache().map(addresses) == Some(addresses(original));

    let obstacle = match () {
        () if !is_default => Some(NotOurs::OwnCache),
        () if choices.buffer_slot > 0 => Some(NotOurs::Buffer),
        () if !served.is_uncounted() => Some(NotOurs::Counts),
        () => None,
    };
    let keeps_figures = served.setup.counters.get().is_some() && served.has_mutexes();
    let is_ours = obstacle.is_none() && settings::page_cache().map_or(keeps_figures, |wish| wish == PageCache::Sqalloc);
    if let (Some(PageCache::Sqalloc), Some(why)) = (settings::page_cache(), obstacle) {
        stderr::say(format_args!("sqalloc's page cache was asked for, but is not used: {}", explain(why)));
    }

    // Where SQLite's caches share one list, only its own `sqlite3_release_memory` can take their pages.
    let is_lendable =
        is_default && served.is_uncounted() && served.is_permanent.load(Acquire) && !sqlite.manages_memory;
    let has_mutexes = served.has_mutexes();
    let inner = Inner::new(&original, choices.buffer_slot, is_lendable && has_mutexes);
    let inner =
        inner.filter(|_| served.is_uncounted() || settings::get().caps.soft > 0 || settings::get().names_connections());
    let can_wrap = inner.is_some();
    served.setup.hears_of_caches.set(is_ours || can_wrap);
    // SAFETY: no cache is live, so nothing refers to the old value.
    unsafe { served.setup.wrapped.get().write(inner) };
    let hooked = hooked(served, original);
    sqlite.set_page_cache(&match () {
        () if is_ours => PageCacheMethods { xCreate: Some(served.callbacks.cache_create), ..methods::over(hooked) },
        () if can_wrap => wrapped::over(hooked, served.callbacks.cache_create),
        () => hooked,
    });
    served.pages.set(if is_ours {
        Pages::Sqalloc
    } else if is_default {
        Pages::Sqlite
    } else {
        Pages::Program
    });
    served.why_not_our_cache.set(match obstacle {
        _ if is_ours => None,
        None if settings::page_cache().is_some() => Some(NotOurs::Unwanted),
        None => Some(NotOurs::NoFigures),
        obstacle => obstacle,
    });
    if served.is_uncounted() {
        let in_bulk = if sqlite.manages_memory { 0 } else { choices.bulk_pages.max(0) as usize };
        counters::set_pages_in_bulk(served.domain(), in_bulk);
        HOOKS.reclaim.set(Some(release_idle_pages));
    }
    let has_shared_list = served.is_uncounted() && !is_ours && served.is_permanent.load(Acquire);
    WITH_SHARED_LIST[served.domain().index()]
        .store(if has_shared_list { ptr::from_ref(served).cast_mut() } else { ptr::null_mut() }, Release);
}

fn explain(why: NotOurs) -> &'static str {
    match why {
        NotOurs::OwnAllocator => "the program has an allocator of its own",
        NotOurs::OwnCache => "the program has a page cache of its own",
        NotOurs::Buffer => "the program gave SQLite a buffer for its pages",
        NotOurs::Counts => "this SQLite counts its own memory",
        NotOurs::Unwanted => "SQLite's page cache was asked for",
        NotOurs::NoFigures => "SQLite's page cache stays, since its figures for that could not be kept true",
    }
}

/// Why our cache is not in use in any SQLite that has started. `None` if it is, or none has.
pub fn why_unused<'a>(copies: impl Iterator<Item = &'a Served>) -> Option<&'static str> {
    let mut why = None;
    for served in copies {
        if served.pages.get() == Pages::Sqalloc {
            return None;
        }
        why = why.or(served.why_not_our_cache.get());
    }
    why.map(explain)
}

/// For a copy that allocates from us, and has started.
pub fn note_coverage(served: &Served) {
    let why = served.why_not_our_cache.get().map(explain);
    coverage::note(&served.module, why.map_or(Escapes::Nothing, |_| Escapes::CacheSize), why.unwrap_or(""));
}

/// Stands in for `xCreate`.
///
/// # Safety
/// As for that.
pub unsafe fn create(served: &'static Served, page_size: c_int, extra: c_int, purgeable: c_int) -> *mut c_void {
    connections::creating_cache(served);
    if served.pages.get() == Pages::Sqalloc {
        return methods::create(served.domain(), page_size, extra, purgeable);
    }
    // SAFETY: `choose` wrote it, and does not again while any cache exists.
    let inner = unsafe { &*served.setup.wrapped.get() };
    // SAFETY: SQLite's call, passed on.
    inner.as_ref().map_or(ptr::null_mut(), |inner| unsafe {
        wrapped::create(inner, served.domain(), page_size, extra, purgeable)
    })
}

pub fn release_at_most(bytes: usize) -> usize {
    let mut released = reclaim::release_at_most(bytes);
    for served in Domain::all().filter_map(with_shared_list).filter(|served| served.has_mutexes()) {
        // SQLite stops only once it has freed what it was asked to, which may be nearly a page more.
        released += release_from_shared_list(served, bytes.saturating_sub(released + pressure::MARGIN));
    }
    released
}

fn release_idle_pages(own: Domain, bytes: usize, reason: Reason) -> Reclaimed {
    let mut reclaimed = reclaim::for_request(own, bytes, reason);
    if reclaimed.bytes == 0 && !matches!(reason, Reason::Owner(_) | Reason::SoftLimit { is_strict: false }) {
        // One without mutexes can be called only from its own call, and another's pages help only under the caps.
        let only = pressure::domain_at_soft_limit(own, bytes);
        let may_help = |served: &&Served| served.domain() == own || served.has_mutexes() && only.is_none();
        let mut copies = Domain::all().filter_map(with_shared_list).filter(may_help);
        reclaimed.bytes = copies
            .find_map(|served| Some(release_from_shared_list(served, bytes)).filter(|&bytes| bytes > 0))
            .unwrap_or(0);
    }
    reclaimed
}

fn with_shared_list(domain: Domain) -> Option<&'static Served> {
    // SAFETY: null, or a `&'static` that `choose` stored.
    unsafe { WITH_SHARED_LIST[domain.index()].load(Acquire).as_ref() }
        .filter(|served| served.phase.get() == Phase::Running)
}

/// With MEMSTATUS off, SQLite holds no lock round an allocation that this takes.
fn release_from_shared_list(served: &Served, bytes: usize) -> usize {
    if bytes == 0 { 0 } else { served.sqlite.release_memory(bytes.try_into().unwrap_or(c_int::MAX)).max(0) as usize }
}
