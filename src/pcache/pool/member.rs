//! A cache of either kind as a member of the pool: how its user gets in, and how it meets a request for pages.

use super::bounds::Bounds;
use super::lock::{BiasedLock, Guard};
use super::mailbox::Mailbox;
use super::registry::{self, Entry};
use super::request::{Outcome, Pick, Request};
use super::stranded::WriteOff;
use super::{clock, quota};
use crate::account::ledger::Domain;
use crate::alloc::{self, AllocFlags};
use crate::heap::block::Block;
use crate::os::lock::ForkBarrier;
use crate::os::thread;
use crate::pcache::array::Blocks;
use crate::pcache::counters;
use crate::pcache::policy::balance::Usage;
use crate::pcache::policy::demand::Demand;
use core::cell::{Cell, UnsafeCell};
use core::ffi::c_void;
use core::marker::PhantomData;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

/// Reclaimers pass through this while they are in a cache.
pub static SEIZING: ForkBarrier = ForkBarrier::new();

/// What the pool needs of a cache.
pub trait Evict {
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
    /// Does what a batch has left to be done outside the cache. Returns whether that needs another batch.
    fn clear_up(progress: &mut Self::Progress, domain: Domain) -> bool;
}

/// Who evicts: a reclaimer if the cache is idle, and otherwise its user.
#[derive(Clone, Copy)]
pub enum Evictor {
    Reclaimer,
    User,
}

/// The part of a cache that other threads reach.
pub struct Member {
    pub(super) lock: BiasedLock,
    pub(super) mailbox: Mailbox<Request>,
    /// Whether a short wait for the user is in vain, since it is stopped or is itself waiting for room.
    pub(super) is_stuck: AtomicBool,
    is_native: bool,
    /// That of its SQLite. Its memory counts there, whichever thread frees it.
    domain: Domain,
    evict: fn(Handle, Request, Evictor) -> Outcome,
    /// The user sets it before any reclaimer can come.
    entry: Cell<Option<&'static Entry>>,
    /// The lock guards it.
    write_off: Cell<Option<WriteOff>>,
}

/// What SQLite holds, in a block of the allocator. The lock guards the cells.
#[repr(C)]
struct Pooled<C> {
    member: Member,
    cache: UnsafeCell<C>,
    demand: UnsafeCell<Demand<Blocks>>,
}

/// The member at the start of a live `Pooled` of any kind.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Handle(NonNull<Member>);

/// A live `Pooled<C>`, in the hands of its user.
#[repr(transparent)]
pub struct User<C>(Handle, PhantomData<C>);

/// A cache that the thread has to itself.
pub struct Inside<'a, C> {
    pub cache: &'a mut C,
    pub demand: &'a mut Demand<Blocks>,
    handle: Handle,
}

impl Handle {
    /// # Safety
    /// The entry is occupied, and stays so or claimed for as long as the result is used.
    pub(super) unsafe fn of(entry: &Entry) -> Self {
        // SAFETY: an occupied entry has a member.
        Self(unsafe { NonNull::new_unchecked(entry.member.load(Relaxed)) })
    }

    #[inline(always)]
    pub(super) fn member(&self) -> &Member {
        // SAFETY: the type's invariant.
        unsafe { self.0.as_ref() }
    }

    /// Meets as much of a request as it can, a batch for each time that it gets into the cache.
    pub(super) fn evict(self, request: Request, evictor: Evictor) -> Outcome {
        (self.member().evict)(self, request, evictor)
    }

    /// # Safety
    /// The member starts a `Pooled<C>`, whose lock the caller holds while it uses the result and no other like it.
    #[inline(always)]
    unsafe fn inside<'a, C>(self) -> Inside<'a, C> {
        // SAFETY: the caller's promise.
        unsafe {
            let pooled = self.0.cast::<Pooled<C>>().as_ref();
            Inside { cache: &mut *pooled.cache.get(), demand: &mut *pooled.demand.get(), handle: self }
        }
    }

    /// For the user, whose fast way in was shut. It first does what a reclaimer has asked of it.
    #[inline(never)]
    fn reopen(&self) -> Guard<'_> {
        let member = self.member();
        let guard = member.lock.enter();
        member.is_stuck.store(false, Relaxed);
        self.revive();
        if !member.mailbox.has_request() {
            return guard;
        }
        drop(guard);
        member.mailbox.serve(|mut request| {
            if request.is_for_excess {
                request.bytes = request.bytes.min(Bounds::of(member.domain, member.is_native, None).excess());
            }
            self.evict(request, Evictor::User).freed
        });
        member.lock.enter()
    }

    /// In a forked child, for a cache whose user was lost in the middle of a call.
    pub(super) fn strand(self, entry: &Entry) {
        let member = self.member();
        if member.write_off.get().is_none() {
            member.write_off.set(Some(WriteOff::make(entry, member.is_native)));
            member.lock.ring();
        }
    }

    /// For the user, inside the lock: the child has used a stranded cache after all.
    #[inline]
    fn revive(self) {
        if let (Some(write_off), Some(entry)) = (self.member().write_off.take(), self.member().entry.get()) {
            write_off.undo(entry);
        }
    }

    /// # Safety
    /// The cache is closed, and nobody else has it.
    pub(super) unsafe fn free(self) {
        if let Some(entry) = self.member().entry.get() {
            registry::give(entry);
        }
        // SAFETY: the caller's promise, and `create` made the block.
        unsafe { alloc::free(Block::at(self.0.cast()), self.member().domain) };
    }
}

/// Stands in a member of that kind as its `evict`.
fn evict<C: Evict>(handle: Handle, mut request: Request, evictor: Evictor) -> Outcome {
    let (member, mut progress, mut freed) = (handle.member(), C::Progress::default(), 0);
    loop {
        let batch = alloc::deferring_frees(member.domain, || {
            let _held = match evictor {
                Evictor::User => (Some(member.lock.enter()), None),
                Evictor::Reclaimer => {
                    let passing = SEIZING.try_enter()?;
                    (None, Some((member.lock.try_seize()?, passing)))
                }
            };
            // SAFETY: `create` chose this function for a `Pooled<C>`, and the lock is held.
            Some(unsafe { handle.inside::<C>() }.evict_batch(request, &mut progress))
        });
        let Some((bytes, has_more)) = batch else { return Outcome::blocked(freed) };
        let needs_batch = C::clear_up(&mut progress, member.domain);
        if let Some(entry) = member.entry.get() {
            entry.freeing.fetch_sub(bytes, Relaxed);
        }
        freed += bytes;
        request.bytes = request.bytes.saturating_sub(bytes);
        if !has_more && !needs_batch {
            return Outcome::done(freed);
        }
    }
}

/// Returns what SQLite is to hold, or gives the cache back if there is no memory for that.
pub fn create<C: Evict>(domain: Domain, cache: C) -> Result<*mut c_void, C> {
    let Some(block) = alloc::allocate_with(size_of::<Pooled<C>>(), AllocFlags::ordinary(domain)) else {
        return Err(cache);
    };
    let member = Member {
        lock: BiasedLock::new(),
        mailbox: Mailbox::new(),
        is_stuck: AtomicBool::new(false),
        is_native: C::IS_NATIVE,
        domain,
        evict: evict::<C>,
        entry: Cell::new(None),
        write_off: Cell::new(None),
    };
    let pooled = Pooled { member, cache: UnsafeCell::new(cache), demand: UnsafeCell::new(Demand::new(Blocks(domain))) };
    // SAFETY: the block is new, aligned and large enough.
    unsafe { block.start().cast().write(pooled) };
    Ok(Block::raw(Some(block)))
}

impl<C: Evict> User<C> {
    /// # Safety
    /// SQLite passed `cache` to the method that is running, and it came from `create::<C>`. The result does not
    /// outlive that call, and no work that it is given enters the cache again.
    #[inline(always)]
    pub unsafe fn new(cache: *mut c_void) -> Self {
        // SAFETY: what `create` returned was not null.
        Self(Handle(unsafe { NonNull::new_unchecked(cache.cast()) }), PhantomData)
    }

    #[inline(always)]
    pub fn domain(&self) -> Domain {
        self.0.member().domain
    }

    #[inline(always)]
    pub fn with<T>(&self, work: impl FnOnce(&mut Inside<'_, C>) -> T) -> T {
        let _guard = self.0.member().lock.try_enter().unwrap_or_else(|| self.0.reopen());
        // SAFETY: the type's invariant, and the lock is held.
        work(&mut unsafe { self.0.inside() })
    }

    /// The same, unless a reclaimer has been here. It makes no call, so the fast paths need no stack frame.
    #[inline(always)]
    pub fn try_with<T>(&self, work: impl FnOnce(&mut C) -> Option<T>) -> Option<T> {
        let _guard = self.0.member().lock.try_enter()?;
        // SAFETY: as in `with`.
        work(unsafe { self.0.inside() }.cache)
    }

    /// Has `destroy` take the cache apart, and frees the block, or leaves that to a reclaimer that has claimed it.
    ///
    /// # Safety
    /// The cache is not used again.
    pub unsafe fn close(self, destroy: impl FnOnce(&mut Inside<'_, C>)) {
        let member = self.0.member();
        // The lock is never left, so no reclaimer gets in again.
        core::mem::forget(member.lock.try_enter().unwrap_or_else(|| member.lock.enter()));
        member.is_stuck.store(true, Relaxed);
        self.0.revive();
        // SAFETY: the type's invariant, and the lock is held.
        let mut inside = unsafe { self.0.inside::<C>() };
        destroy(&mut inside);
        inside.demand.forget();
        // SAFETY: it is dropped once, and only the member is used afterwards.
        unsafe { ptr::from_mut(inside.cache).drop_in_place() };
        let is_last = member.entry.get().is_none_or(|entry| {
            entry.quota.end();
            entry.claim.leave()
        });
        if is_last {
            // SAFETY: no reclaimer has the cache, and none can claim it.
            unsafe { self.0.free() };
        }
        debug_assert!(thread::may_have_others() || quotas_add_up());
    }
}

/// No other thread may be in a cache.
pub fn quotas_add_up() -> bool {
    quota::add_up(registry::entries().map(|entry| &entry.quota))
}

impl<C: Evict> Inside<'_, C> {
    #[inline]
    pub fn domain(&self) -> Domain {
        self.handle.member().domain
    }

    #[inline]
    pub fn entry(&self) -> Option<&'static Entry> {
        self.handle.member().entry.get()
    }

    /// For the user. `None` if the cache stays out of the pool, or the OS has no memory for an entry.
    #[inline]
    pub fn entry_or_new(&mut self) -> Option<&'static Entry> {
        if self.entry().is_none() && self.cache.is_evictable() {
            let entry = registry::take()?;
            self.handle.member().entry.set(Some(entry));
            entry.occupy(self.handle.0.as_ptr(), self.handle.member().domain, clock::now());
        }
        self.entry()
    }

    /// After the cache has changed.
    #[inline]
    pub fn publish(&self) {
        if let Some(entry) = self.entry() {
            entry.publish(self.cache.usage());
        }
    }

    /// For a user that has no idle page: runs `work`, which may wait for room.
    pub fn while_stuck<T>(&mut self, work: impl FnOnce(&mut C) -> T) -> T {
        // So nobody waits for anything from it, least of all its own user.
        self.publish();
        self.entry().into_iter().for_each(|entry| entry.quota.set_promised(0));
        self.handle.member().is_stuck.store(true, Relaxed);
        let result = work(self.cache);
        self.handle.member().is_stuck.store(false, Relaxed);
        result
    }

    /// Returns the room that it gave up, and whether another batch could get further.
    fn evict_batch(&mut self, request: Request, progress: &mut C::Progress) -> (usize, bool) {
        let Some(entry) = self.entry() else { return (0, false) };
        let before = self.cache.usage();
        let has_more = self.cache.evict(request, progress);
        let after = self.cache.usage();
        let evicted = before.held - after.held;
        // Room that is only promised helps under a bound, but frees no memory. A cache that turns out to be warm keeps it.
        let takes_promise = request.pick == Pick::BySlab && (evicted > 0 || request.min_age == 0);
        let promised = if takes_promise { entry.quota.promised() } else { 0 };
        entry.freeing.fetch_add(evicted + promised, Relaxed);
        if promised > 0 {
            entry.quota.set_promised(0);
        }
        entry.publish(after);
        entry.cold_since.store(self.cache.cold_since(), Relaxed);
        self.demand.refaults.fit(after.held / after.page_bytes);
        counters::note_taken(evicted / after.page_bytes);
        (evicted + promised, has_more)
    }
}
