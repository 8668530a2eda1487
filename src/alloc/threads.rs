//! The life of a thread's account: opened on first use, closed when the thread exits or is lost in a fork.
//!
//! A thread without an account works too, more slowly: it takes a lock for each call.

use super::{ALLOCATOR, LEDGER, instrumented};
use crate::account::ledger::{self, Domain};
use crate::account::owners::current;
use crate::account::thread_state::{self, ThreadAccount, this_thread};
use crate::heap::{self, Class, ThreadCache};
use crate::os::thread::ExitHook;
use crate::os::{barrier, clock};
use core::ffi::c_void;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

pub type AccountRef = ledger::AccountRef<'static, ThreadCache>;

/// With this many accounts, a new thread has to make `CALLS_BEFORE_AN_ACCOUNT` calls to show that it is worth one.
const MANY_ACCOUNTS: usize = 16;
const CALLS_BEFORE_AN_ACCOUNT: usize = 200;
/// With more accounts than this, idle caches are looked for when all caches together have grown by this much,
/// but not more often than this.
const SWEEP_ACCOUNTS: usize = 4;
const SWEEP_BYTES: usize = 512 << 10;
const SWEEP_MILLIS: u64 = 4;

/// Lets threads open accounts and rows from now on. Calls must not overlap each other or a fork.
pub(super) fn enable() {
    ALLOCATOR.exit_hook.get_or_init(|| {
        if barrier::light_suffices() {
            barrier::register_if_cheap();
        }
        ExitHook::new(on_thread_exit)
    });
}

/// # Safety
/// It is this thread's own account.
#[inline(always)]
pub(super) unsafe fn refer_to(account: Option<NonNull<ThreadAccount>>, domain: Domain) -> Option<AccountRef> {
    debug_assert!(account.is_none() || account == this_thread().account.get());
    // SAFETY: only this thread closes its account, outside any call. The allocator's functions never enter it twice
    // or call the ledger from inside.
    account.map(|account| unsafe { AccountRef::new(account.as_ref(), domain) })
}

#[inline(always)]
pub(super) fn current(domain: Domain) -> Option<AccountRef> {
    // SAFETY: only `open` stores an account there.
    unsafe { refer_to(this_thread().account.get(), domain) }
}

/// The same, unless the thread has left the fast paths.
#[inline(always)]
pub(super) fn on_fast_paths(domain: Domain) -> Option<AccountRef> {
    // SAFETY: as above.
    unsafe { refer_to(thread_state::fast_account(), domain) }
}

#[inline(always)]
pub fn leave_fast_paths() {
    this_thread().fast_account.set(None);
}

/// Whether the thread is in the middle of using its account, as a signal handler may find it.
pub fn is_in_account() -> bool {
    current(Domain::STANDALONE).is_some_and(AccountRef::is_inside)
}

/// For a thread that has just freed much: each block that it has cached may be all that keeps a span alive.
pub fn empty_own_cache(domain: Domain) {
    if let Some(mut guard) = current(domain).and_then(AccountRef::enter) {
        guard.with_cache(ThreadCache::flush);
    }
}

/// Whether a block of this size would come from memory that otherwise lies unused.
pub fn has_ample_gaps(domain: Domain, size: usize) -> bool {
    let ask = |class: Class| Some(current(domain)?.enter()?.with_cache(|cache| cache.has_ample_gaps(class)));
    Class::for_request(size).and_then(ask).unwrap_or(false)
}

/// Gives the thread a row among the owners, if it has none and we can detect its exit.
pub fn make_own_row() {
    if current::own_row().is_none() && exit_hook().is_some_and(|hook| hook.arm()) {
        current::start_thread();
    }
}

fn exit_hook() -> Option<&'static ExitHook> {
    ALLOCATOR.exit_hook.get()?.as_ref().filter(|_| !this_thread().has_exited.get())
}

/// For slow paths, outside the account.
#[inline]
pub(super) fn current_or_new(domain: Domain) -> Option<AccountRef> {
    let (accounts, capacity) = ThreadCache::totals();
    if accounts > SWEEP_ACCOUNTS && capacity > ALLOCATOR.swept_capacity.load(Relaxed) + SWEEP_BYTES {
        empty_idle_caches();
    }
    current(domain).or_else(|| open(domain))
}

/// There is no background thread, so the threads that are growing do this for those that went idle.
#[cold]
fn empty_idle_caches() {
    let (now, last) = (clock::coarse_millis(), ALLOCATOR.swept_at.load(Relaxed));
    if now >= last + SWEEP_MILLIS && ALLOCATOR.swept_at.compare_exchange(last, now, Relaxed, Relaxed).is_ok() {
        LEDGER.recall_idle(ThreadCache::flush);
        ALLOCATOR.swept_capacity.store(ThreadCache::totals().1, Relaxed);
    }
}

#[cold]
fn open(domain: Domain) -> Option<AccountRef> {
    let (hook, thread) = (exit_hook()?, this_thread());
    thread.early_calls.update(|calls| calls.saturating_add(1));
    let is_too_early = ThreadCache::totals().0 >= MANY_ACCOUNTS && thread.early_calls.get() < CALLS_BEFORE_AN_ACCOUNT;
    if is_too_early || !hook.arm() {
        return None;
    }
    let account = heap::allocate_record::<ThreadAccount>()?;
    // SAFETY: the record is ours, and stays put until `destroy`.
    unsafe {
        account.write(ThreadAccount::new(ThreadCache::new()));
        LEDGER.join(account.as_ref());
    }
    thread.account.set(Some(account));
    thread.fast_account.set((!instrumented::is_needed()).then_some(account));
    current(domain)
}

/// # Safety
/// `account` came from `open`, has left the ledger, and is not used again.
unsafe fn destroy(account: NonNull<ThreadAccount>) {
    // SAFETY: the caller's promise.
    unsafe {
        account.drop_in_place();
        heap::free_record(account);
    }
}

unsafe extern "C" fn on_thread_exit(_: *mut c_void) {
    leave_fast_paths();
    let account = this_thread().account.take();
    // Later destructors may still call us, but no hook would follow them to close a new account.
    this_thread().has_exited.set(true);
    current::end_thread();
    if let Some(account) = account {
        // SAFETY: this thread's account, which nothing can now reach but the ledger.
        unsafe {
            LEDGER.leave(account.as_ref());
            destroy(account);
        }
    }
}

/// In a forked child, frees what the parent's other threads held.
///
/// # Safety
/// The caller is the process's only thread.
pub unsafe fn forget_other_threads() {
    // SAFETY: the caller's promise, and the ledger passes only accounts that it has unlinked.
    unsafe { LEDGER.drop_other_threads(current(Domain::STANDALONE), |account| destroy(account)) };
}
