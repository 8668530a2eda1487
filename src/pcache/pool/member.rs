//! A cache of either kind as a member of the pool: how its user gets in, and how it meets a request for pages.
//!
//! SQLite holds a [`CacheBlock`], and passes it to each method as a [`Handle`]. Other threads reach only the [`Member`]
//! at its start. Whoever has the member's lock sees the rest as [`Locked`].

use super::fork::WriteOff;
use super::lock::{BiasedLock, UserGuard};
use super::mailbox::Mailbox;
use super::registry::{self, Entry};
use super::request::{Outcome, Request, WhichPages};
use super::room::CacheRoom;
use super::{POOL, quota, reclaim};
use crate::account::ledger::Domain;
use crate::alloc::{self, AllocFlags};
use crate::heap::block::Block;
use crate::os::thread;
use crate::pcache::counters;
use crate::pcache::policy::balance::Usage;
use crate::pcache::policy::working_set::WorkingSet;
use core::cell::{Cell, UnsafeCell};
use core::ffi::c_void;
use core::ops::Deref;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

/// What the pool needs of a cache.
pub trait Evict: Sized {
    /// Whether it is our own kind: the cache size applies to it, and it counts its pins.
    const IS_NATIVE: bool;
    /// What the batches of one request carry from each to the next.
    type Progress: Default;

    /// Whether other threads may evict its pages.
    fn is_evictable(&self) -> bool;
    fn usage(&self) -> Usage;
    /// Since when its coldest page may have been idle.
    fn cold_since(&self) -> u32;
    /// Evicts one batch, with no allocation. Returns whether another batch could get further.
    fn evict(&mut self, request: Request, progress: &mut Self::Progress) -> bool;
    /// Does what a batch has left to be done outside the lock. Returns whether that needs another batch.
    fn finish_batch(_: &mut Self::Progress, _: Domain) -> bool {
        false
    }
}

/// Who evicts: a reclaimer if the cache is idle, and otherwise its user.
#[derive(Clone, Copy)]
pub enum Evictor {
    Reclaimer,
    User,
}

/// What SQLite holds, in a block of the allocator. The lock guards the cells.
#[repr(C)]
pub struct CacheBlock<C> {
    member: Member,
    cache: UnsafeCell<C>,
    working_set: UnsafeCell<WorkingSet<Domain>>,
}

/// The part of a cache that other threads reach.
pub struct Member {
    pub lock: BiasedLock,
    pub mailbox: Mailbox<Request>,
    /// Whether a short wait for the user is in vain, since it is stopped or is itself waiting for room.
    pub is_stalled: AtomicBool,
    pub is_native: bool,
    /// That of its SQLite. Its memory counts there, whichever thread frees it.
    pub domain: Domain,
    /// The function [`evict`] for its kind.
    pub evict: fn(MemberRef, Request, Evictor) -> Outcome,
    /// The user sets it before any reclaimer can come.
    pub entry: Cell<Option<&'static Entry>>,
    /// The lock guards it.
    pub write_off: Cell<Option<WriteOff>>,
}

/// The member at the start of a live `CacheBlock` of any kind.
#[derive(Clone, Copy)]
pub struct MemberRef(NonNull<Member>);

/// A live `CacheBlock`, in the hands of its user.
pub struct Handle<C>(NonNull<CacheBlock<C>>);

/// A cache whose lock the thread holds.
pub struct Locked<'a, C> {
    pub cache: &'a mut C,
    pub working_set: &'a mut WorkingSet<Domain>,
    pub member: MemberRef,
    /// Set this to have the bounds restored once the lock is left.
    pub may_exceed_bounds: bool,
}

/// Returns what SQLite is to hold; or null, having dropped the cache, if there is no memory for that.
pub fn create<C: Evict>(domain: Domain, cache: C) -> *mut c_void {
    let block = alloc::allocate_with(size_of::<CacheBlock<C>>(), AllocFlags::ordinary(domain));
    if let Some(block) = block {
        let member = Member {
            lock: BiasedLock::new(),
            mailbox: Mailbox::new(),
            is_stalled: AtomicBool::new(false),
            is_native: C::IS_NATIVE,
            domain,
            evict: evict::<C>,
            entry: Cell::new(None),
            write_off: Cell::new(None),
        };
        let content = CacheBlock { member, cache: cache.into(), working_set: WorkingSet::new(domain).into() };
        // SAFETY: the block is new, aligned and large enough.
        unsafe { block.start().cast::<CacheBlock<C>>().write(content) };
    }
    Block::raw(block)
}

impl Deref for MemberRef {
    type Target = Member;

    fn deref(&self) -> &Member {
        // SAFETY: the type's invariant.
        unsafe { self.0.as_ref() }
    }
}

impl MemberRef {
    /// # Safety
    /// The entry is occupied, and stays so or claimed for as long as the result is used.
    pub unsafe fn of(entry: &Entry) -> Self {
        debug_assert!(!entry.member.load(Relaxed).is_null());
        // SAFETY: an occupied entry has a member.
        Self(unsafe { NonNull::new_unchecked(entry.member.load(Relaxed)) })
    }

    /// # Safety
    /// The member starts a `CacheBlock<C>`, whose lock the caller holds while it uses the result and no other like it.
    #[inline(always)]
    unsafe fn locked<'a, C: Evict>(self) -> Locked<'a, C> {
        debug_assert!(self.is_native == C::IS_NATIVE && self.lock.is_held());
        // SAFETY: the caller's promise.
        let (cache, working_set) = unsafe {
            let block = self.0.cast::<CacheBlock<C>>().as_ref();
            (&mut *block.cache.get(), &mut *block.working_set.get())
        };
        Locked { cache, working_set, member: self, may_exceed_bounds: false }
    }

    /// For the user, whose bias was revoked. It first does what a reclaimer has asked of it.
    #[inline(never)]
    fn enter_slowly(&self) -> UserGuard<'_> {
        let guard = self.lock.enter();
        self.is_stalled.store(false, Relaxed);
        self.undo_write_off();
        if !self.mailbox.has_request() {
            return guard;
        }
        drop(guard);
        self.mailbox.serve(|mut request| {
            if request.is_for_excess {
                request.bytes = request.bytes.min(CacheRoom::of(self.domain, self.is_native, None).excess());
            }
            (self.evict)(*self, request, Evictor::User).freed
        });
        self.lock.enter()
    }

    /// # Safety
    /// The cache is closed, and nobody else has it.
    pub unsafe fn free(self) {
        if let Some(entry) = self.entry.get() {
            registry::give(entry);
        }
        // SAFETY: the caller's promise, and `create` made the block.
        unsafe { alloc::free(Block::at(self.0.cast()), self.domain) };
    }
}

/// Meets as much of a request as it can, a batch for each time that it takes the lock.
fn evict<C: Evict>(member: MemberRef, mut request: Request, evictor: Evictor) -> Outcome {
    let mut progress = C::Progress::default();
    let mut freed = 0;
    loop {
        let batch = alloc::deferring_frees(member.domain, || {
            // A reclaimer leaves the lock before the barrier.
            let (_barrier, _reclaimer, _user);
            match evictor {
                Evictor::User => _user = member.lock.enter(),
                Evictor::Reclaimer => {
                    _barrier = POOL.fork_barrier.try_enter()?;
                    _reclaimer = member.lock.try_lock()?;
                }
            }
            // SAFETY: `create` chose this function for a `CacheBlock<C>`, and the lock is held.
            Some(unsafe { member.locked::<C>() }.evict_batch(request, &mut progress))
        });
        let Some((bytes, has_more)) = batch else { return Outcome::new(freed, true) };
        let needs_batch = C::finish_batch(&mut progress, member.domain);
        if let Some(entry) = member.entry.get() {
            entry.freeing.fetch_sub(bytes, Relaxed);
        }
        freed += bytes;
        request.bytes = request.bytes.saturating_sub(bytes);
        if !has_more && !needs_batch {
            return Outcome::new(freed, false);
        }
    }
}

impl<C: Evict> Handle<C> {
    /// # Safety
    /// SQLite passed `cache` to the method that is running, and it came from `create::<C>`. The result does not
    /// outlive that call, and no work that it is given enters the cache again.
    pub unsafe fn new(cache: *mut c_void) -> Self {
        debug_assert!(!cache.is_null());
        // SAFETY: SQLite passes no cache that could not be created.
        Self(unsafe { NonNull::new_unchecked(cache.cast()) })
    }

    /// Runs `work` inside the lock.
    #[inline(always)]
    pub fn enter<T>(self, work: impl FnOnce(&mut Locked<C>) -> T) -> T {
        let member = MemberRef(self.0.cast());
        let guard = member.lock.try_enter().unwrap_or_else(|| member.enter_slowly());
        // SAFETY: the type's invariant, and the lock is held.
        let mut locked = unsafe { member.locked() };
        let result = work(&mut locked);
        drop(guard);
        if locked.may_exceed_bounds {
            reclaim::keep_to_bounds(member.domain, C::IS_NATIVE);
        }
        result
    }

    /// The same, unless the bias has been revoked. It makes no call, so the fast paths need no stack frame.
    #[inline(always)]
    pub fn try_enter<T>(self, work: impl FnOnce(&mut C) -> Option<T>) -> Option<T> {
        let member = MemberRef(self.0.cast());
        let _guard = member.lock.try_enter()?;
        // SAFETY: as in `enter`.
        work(unsafe { member.locked() }.cache)
    }

    /// Has `destroy` take the cache apart, and frees the block, or leaves that to a reclaimer that has claimed it.
    ///
    /// # Safety
    /// The cache is not used again.
    pub unsafe fn close(self, destroy: impl FnOnce(&mut Locked<C>)) {
        let member = MemberRef(self.0.cast());
        // The lock is never left, so no reclaimer gets in again.
        core::mem::forget(member.lock.try_enter().unwrap_or_else(|| member.lock.enter()));
        member.is_stalled.store(true, Relaxed);
        member.undo_write_off();
        // SAFETY: the type's invariant, and the lock is held.
        let mut locked = unsafe { member.locked() };
        destroy(&mut locked);
        locked.working_set.forget();
        // SAFETY: it is dropped once, and only the member is used afterwards.
        unsafe { ptr::drop_in_place(locked.cache) };
        let is_last = member.entry.get().is_none_or(|entry| {
            entry.quota.end();
            entry.claim.leave()
        });
        if is_last {
            // SAFETY: no reclaimer has the cache, and none can claim it.
            unsafe { member.free() };
        }
        debug_assert!(thread::may_have_others() || quota::add_up());
    }
}

impl<C: Evict> Locked<'_, C> {
    pub fn entry(&self) -> Option<&'static Entry> {
        self.member.entry.get()
    }

    /// For the user: gets the cache an entry, unless it stays out of the pool or the OS has no memory for one.
    #[inline]
    pub fn register(&self) {
        if self.entry().is_none()
            && self.cache.is_evictable()
            && let Some(entry) = registry::take()
        {
            self.member.entry.set(Some(entry));
            entry.occupy(self.member.0.as_ptr(), self.member.domain);
        }
    }

    /// After the cache has changed.
    #[inline]
    pub fn publish(&self) {
        if let Some(entry) = self.entry() {
            entry.publish(self.cache.usage());
        }
    }

    pub fn give_up_promise(&self) {
        if let Some(entry) = self.entry() {
            entry.quota.set_promised(0);
        }
    }

    /// For a user that has no idle page: runs `work`, which may wait for room.
    pub fn while_stalled<T>(&mut self, work: impl FnOnce(&mut C) -> T) -> T {
        // So nobody waits for anything from it, least of all its own user.
        self.publish();
        self.give_up_promise();
        self.member.is_stalled.store(true, Relaxed);
        let result = work(self.cache);
        self.member.is_stalled.store(false, Relaxed);
        result
    }

    /// Returns the room that it gave up, and whether another batch could get further.
    fn evict_batch(&mut self, request: Request, progress: &mut C::Progress) -> (usize, bool) {
        let Some(entry) = self.entry() else { return (0, false) };
        let before = self.cache.usage();
        let has_more = self.cache.evict(request, progress);
        let after = self.cache.usage();
        debug_assert!(after.held <= before.held);
        let evicted = before.held - after.held;
        // Room that is only promised helps under a bound, but frees no memory. A cache that turns out warm keeps it.
        let takes_promise = request.which == WhichPages::BySlab && (evicted > 0 || request.min_age == 0);
        let promised = if takes_promise { entry.quota.promised() } else { 0 };
        entry.freeing.fetch_add(evicted + promised, Relaxed);
        if promised > 0 {
            entry.quota.set_promised(0);
        }
        entry.publish(after);
        entry.cold_since.store(self.cache.cold_since(), Relaxed);
        self.working_set.refaults.fit(after.held / after.page_bytes);
        counters::note_taken(evicted / after.page_bytes);
        (evicted + promised, has_more)
    }
}
