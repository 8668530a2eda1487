//! The limits in force on the allocator, and how near to them it is.
//!
//! The operator's caps apply to the whole heap. The program's limits apply to one SQLite's part of it. What takes no
//! part as an argument goes by [the thread's](threads::part).

use super::threads::{self, LEDGER};
use super::watch::{self, Event};
use crate::backends::heap;
use crate::ledger::{Limits, PARTS, Part};
use crate::os::lock::{ForkLock, Lock};
use crate::os::sync::AtomicI64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use core::{mem, ptr};

/// Relief frees this much more than is needed. It is above any page, and any one thread's credit.
pub const MARGIN: usize = 72 << 10;
/// Busy caches fill again, so going on until the use is under the limit might never end.
pub const ROUNDS_AT_A_LOWER_LIMIT: usize = 2;

struct InForce {
    caps: Limits,
    programs: [Limits; PARTS],
}

/// What each call needs to know of its part.
struct Terms {
    /// The use at which its caches should stop growing; 0 for never.
    threshold: AtomicI64,
    /// Whether its SQLite was built to free pages at once at the soft limit.
    is_strict: AtomicBool,
    /// Whether its SQLite does its own counting, and so calls us under its global lock.
    holds_lock: AtomicBool,
}

/// The hard limit that has the least room left.
pub struct HardLimit {
    pub bytes: i64,
    pub in_use: i64,
    /// `None` for the cap.
    pub part: Option<Part>,
}

static IN_FORCE: Lock<InForce> = Lock::new(InForce { caps: Limits::NONE, programs: [Limits::NONE; _] });
/// The use of all parts at which caches should stop growing; 0 for never.
static CAPS_THRESHOLD: AtomicI64 = AtomicI64::new(0);
static TERMS: [Terms; PARTS] = [const {
    Terms { threshold: AtomicI64::new(0), is_strict: AtomicBool::new(false), holds_lock: AtomicBool::new(false) }
}; _];
static RELIEF: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());
/// What threads that would otherwise be refused are making room for. Caches leave that room alone.
pub(super) static WANTED: AtomicUsize = AtomicUsize::new(0);

/// What the pages of all file and temporary caches may use together; 0 leaves that to each cache.
static CACHE_SIZE: AtomicUsize = AtomicUsize::new(0);

/// Frees this many bytes of idle pages if it can.
type Relief = fn(usize, Cause) -> Relieved;

#[derive(Clone, Copy, Default)]
pub struct Relieved {
    pub bytes: usize,
    /// Whether more idle pages will be within reach once some other thread has run.
    pub is_pending: bool,
}

/// Why idle pages have to go.
#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    LoweredLimit,
    /// A cache has no page to go on with.
    NoPage,
    /// Any other request would be refused.
    NoRoom,
    /// The request passes the soft limit. It is strict in a SQLite that was built to free pages at once then.
    SoftLimit {
        is_strict: bool,
    },
    /// That owner is at its own limit, and only its own pages help.
    Owner(u16),
}

pub fn fork_lock() -> &'static dyn ForkLock {
    &IN_FORCE
}

#[inline(always)]
fn terms() -> &'static Terms {
    &TERMS[threads::part().index()]
}

/// The tighter of the program's limits and the caps.
pub fn limits(part: Part) -> Limits {
    let in_force = IN_FORCE.lock();
    in_force.programs[part.index()].capped(in_force.caps)
}

pub fn hard_limit() -> Option<HardLimit> {
    let (part, in_force) = (threads::part(), IN_FORCE.lock());
    let cap = HardLimit { bytes: in_force.caps.hard, in_use: LEDGER.estimate(), part: None };
    let own =
        HardLimit { bytes: in_force.programs[part.index()].hard, in_use: LEDGER.estimate_of(part), part: Some(part) };
    [cap, own].into_iter().filter(|limit| limit.bytes > 0).min_by_key(|limit| limit.bytes.saturating_sub(limit.in_use))
}

pub fn set_caps(caps: Limits) {
    replace(None, caps);
}

/// Sets the program's limits. If that lowers one, the idle pages above it go at once.
pub fn set_limits(part: Part, limits: Limits) {
    let before = replace(Some(part), limits);
    if before == limits {
        return;
    }
    if before.capped(limits) != before {
        threads::in_part(part, || {
            for _ in 0..ROUNDS_AT_A_LOWER_LIMIT {
                if let Some(excess) = excess_over_soft_limit(0) {
                    relieve(excess.saturating_add(MARGIN), Cause::LoweredLimit);
                }
            }
        });
    }
    watch::tell(Event::Adjusted);
}

/// Sets one part's limits, or the caps, and returns what they were.
fn replace(part: Option<Part>, limits: Limits) -> Limits {
    let InForce { caps, programs } = &mut *IN_FORCE.lock();
    let before = mem::replace(part.map_or(&mut *caps, |part| &mut programs[part.index()]), limits);
    if before == limits {
        return before;
    }
    let Limits { soft, hard } = limits;
    LEDGER.set_hard_limit(part, hard);
    // Pressure must start before refusals do, even though it goes by an estimate.
    let threshold = soft.min(if hard > 0 { hard - (hard / 16).min(1 << 20) } else { i64::MAX });
    part.map_or(&CAPS_THRESHOLD, |part| &TERMS[part.index()].threshold).store(threshold, Relaxed);
    let tightest = programs.iter().fold(*caps, |tightest, each| each.capped(tightest));
    heap::set_ceiling(tightest.soft.try_into().unwrap_or(0));
    before
}

#[inline]
pub fn cache_size() -> usize {
    CACHE_SIZE.load(Relaxed)
}

/// Returns the prior size. The caches follow at their next miss.
pub fn set_cache_size(bytes: u64) -> u64 {
    CACHE_SIZE.swap(bytes.min(isize::MAX as u64) as usize, Relaxed) as u64
}

#[inline(always)]
fn thresholds() -> [i64; 2] {
    [CAPS_THRESHOLD.load(Relaxed), terms().threshold.load(Relaxed)]
}

#[inline]
pub fn has_soft_limit() -> bool {
    thresholds() != [0; 2]
}

/// The use at which caches stop growing; 0 for never.
#[inline]
pub fn soft_threshold() -> usize {
    let [cap, own] = thresholds();
    (if cap == 0 || own == 0 { cap | own } else { cap.min(own) }).try_into().unwrap_or(0)
}

#[inline]
pub fn wanted() -> usize {
    WANTED.load(Relaxed)
}

/// By how much `bytes` more would exceed the cap's soft limit and the part's, if they would reach them.
#[inline(always)]
fn excesses(bytes: usize) -> [Option<usize>; 2] {
    let [cap, own] = thresholds();
    if cap | own == 0 {
        return [None; 2];
    }
    let over = |limit: i64, in_use: i64| (in_use + bytes as i64 - limit).try_into().ok().filter(|_| limit > 0);
    [over(cap, LEDGER.estimate()), over(own, LEDGER.estimate_of(threads::part()))]
}

/// By how much `bytes` more would exceed a soft limit, if they would reach one.
#[inline(always)]
pub fn excess_over_soft_limit(bytes: usize) -> Option<usize> {
    let [cap, own] = excesses(bytes);
    cap.max(own)
}

/// The thread's part, if that excess is over its own limit, which only its own pages can bring it under.
pub fn part_at_soft_limit(bytes: usize) -> Option<Part> {
    let [cap, own] = excesses(bytes);
    (own > cap).then(threads::part)
}

/// Names the function that frees idle pages. It may be called from inside any allocation.
pub fn set_relief(relief: Relief) {
    RELIEF.store(relief as *mut (), Release);
}

/// See [`Terms`].
pub fn set_terms(part: Part, is_strict: bool, holds_lock: bool) {
    TERMS[part.index()].is_strict.store(is_strict, Relaxed);
    TERMS[part.index()].holds_lock.store(holds_lock, Relaxed);
}

pub fn is_soft_limit_strict() -> bool {
    terms().is_strict.load(Relaxed)
}

/// If so, other threads of that SQLite wait while this one does.
pub fn caller_holds_lock() -> bool {
    terms().holds_lock.load(Relaxed)
}

/// Whether any page cache could make room.
pub fn has_relief() -> bool {
    !RELIEF.load(Relaxed).is_null()
}

pub fn relieve(bytes: usize, cause: Cause) -> Relieved {
    // SAFETY: `set_relief` stored such a function, if anything.
    let relief = unsafe { mem::transmute::<*mut (), Option<Relief>>(RELIEF.load(Acquire)) };
    relief.map_or_else(Relieved::default, |relief| relief(bytes, cause))
}
