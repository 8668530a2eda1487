//! The life of a thread's account: opened on first use, closed when the thread exits or is lost in a fork.
//!
//! A thread without an account works too, more slowly: it takes a lock for each call.

use super::wipe;
use crate::backends::heap::{self, Cache};
use crate::ledger::{self, Ledger, Part};
use crate::os::sync::AtomicU64;
use crate::os::thread::ExitHook;
use crate::os::tls::{ACCOUNT, EARLY_CALLS, EXITED, FAST_ACCOUNT, PART};
use crate::os::{barrier, clock};
use crate::owners::{current, table};
use core::ffi::c_void;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::OnceLock;

type Account = ledger::Account<Cache>;
pub type Owner = ledger::Owner<'static, Cache>;

pub static LEDGER: Ledger<Cache> = Ledger::new();

/// With this many accounts, a new thread has to make `CALLS_BEFORE_AN_ACCOUNT` calls to show that it is worth one.
const MANY_ACCOUNTS: usize = 16;
const CALLS_BEFORE_AN_ACCOUNT: usize = 200;
/// With more accounts than this, idle caches are looked for when all caches together have grown by this much,
/// but not more often than this.
const SWEEP_ACCOUNTS: usize = 4;
const SWEEP_BYTES: usize = 512 << 10;
const SWEEP_MILLIS: u64 = 4;

static SWEEP_FROM: AtomicUsize = AtomicUsize::new(SWEEP_BYTES);
static SWEPT_AT: AtomicU64 = AtomicU64::new(0);

/// `None` inside if this system cannot support accounts.
static EXIT_HOOK: OnceLock<Option<ExitHook>> = OnceLock::new();

/// Lets threads open accounts and rows from now on. Calls must not overlap each other or a fork.
pub fn enable() {
    EXIT_HOOK.get_or_init(|| {
        if barrier::light_suffices() {
            barrier::register_if_cheap();
        }
        ExitHook::new(on_thread_exit)
    });
}

/// The part of the ledger that the thread's call goes by, once it is past the fast paths.
#[inline(always)]
pub fn part() -> Part {
    Part::new(PART.get().addr())
}

#[inline(always)]
pub fn in_part<T>(part: Part, work: impl FnOnce() -> T) -> T {
    let outer = PART.get();
    PART.set(ptr::without_provenance_mut(part.index()));
    let result = work();
    PART.set(outer);
    result
}

/// # Safety
/// `word` is null or this thread's own account.
#[inline(always)]
unsafe fn owner_of(word: *mut c_void, part: Part) -> Option<Owner> {
    // SAFETY: only this thread closes its account, outside any call. The allocator's functions never nest visits
    // or call the ledger in one.
    NonNull::new(word).map(|account| unsafe { Owner::new(account.cast().as_ref(), part) })
}

#[inline(always)]
pub fn current() -> Option<Owner> {
    current_in(part())
}

#[inline(always)]
pub fn current_in(part: Part) -> Option<Owner> {
    // SAFETY: only `open` stores an account there.
    unsafe { owner_of(ACCOUNT.get(), part) }
}

/// The same, unless the thread has left the fast paths.
#[inline(always)]
pub fn on_fast_paths(part: Part) -> Option<Owner> {
    // SAFETY: as above.
    unsafe { owner_of(FAST_ACCOUNT.get(), part) }
}

#[inline(always)]
pub fn leave_fast_paths() {
    FAST_ACCOUNT.set(ptr::null_mut());
}

/// Gives the thread a row among the owners, if it has none and we can hear of its exit.
pub fn make_own_row() {
    if current::own_row().is_none()
        && let Some(hook) = exit_hook()
        && hook.arm(ptr::dangling_mut())
    {
        current::start_thread();
    }
}

fn exit_hook() -> Option<&'static ExitHook> {
    EXIT_HOOK.get()?.as_ref().filter(|_| EXITED.get().is_null())
}

/// For slow paths, outside any visit.
#[inline]
pub fn current_or_new() -> Option<Owner> {
    let (accounts, capacity) = Cache::totals();
    if accounts > SWEEP_ACCOUNTS && capacity > SWEEP_FROM.load(Relaxed) {
        empty_idle_caches();
    }
    current().or_else(open)
}

/// There is no background thread, so the threads that are growing do this for those that went idle.
#[cold]
fn empty_idle_caches() {
    let (now, last) = (clock::coarse_millis(), SWEPT_AT.load(Relaxed));
    if now >= last + SWEEP_MILLIS && SWEPT_AT.compare_exchange(last, now, Relaxed, Relaxed).is_ok() {
        LEDGER.recall_idle(Cache::flush);
        SWEEP_FROM.store(Cache::totals().1 + SWEEP_BYTES, Relaxed);
    }
}

#[cold]
fn open() -> Option<Owner> {
    let hook = exit_hook()?;
    EARLY_CALLS.set(EARLY_CALLS.get().wrapping_byte_add(1));
    if Cache::totals().0 >= MANY_ACCOUNTS && EARLY_CALLS.get().addr() < CALLS_BEFORE_AN_ACCOUNT {
        return None;
    }
    if !hook.arm(ptr::dangling_mut()) {
        return None;
    }
    let account = heap::allocate_record::<Account>()?;
    // SAFETY: the record is ours, and stays put until `destroy`.
    unsafe {
        account.write(Account::new(Cache::new()));
        LEDGER.join(account.as_ref());
    }
    ACCOUNT.set(account.as_ptr().cast());
    if !table::is_tracking() && !wipe::is_on() {
        FAST_ACCOUNT.set(account.as_ptr().cast());
    }
    current()
}

/// # Safety
/// `account` came from `open`, has left the ledger, and is not used again.
unsafe fn destroy(account: *const Account) {
    if let Some(account) = NonNull::new(account.cast_mut()) {
        // SAFETY: the caller's promise.
        unsafe {
            account.drop_in_place();
            heap::free_record(account);
        }
    }
}

unsafe extern "C" fn on_thread_exit(_: *mut c_void) {
    let account = ACCOUNT.get().cast::<Account>();
    ACCOUNT.set(ptr::null_mut());
    leave_fast_paths();
    // Later destructors may still call us, but no hook would follow them to close a new account.
    EXITED.set(ptr::dangling_mut());
    current::end_thread();
    if !account.is_null() {
        // SAFETY: this thread's account, which nothing can now reach but the ledger.
        unsafe {
            LEDGER.leave(&*account);
            destroy(account);
        }
    }
}

/// In a forked child, frees what the parent's other threads held.
///
/// # Safety
/// The caller is the process's only thread.
pub unsafe fn drop_others() {
    // SAFETY: the caller's promise, and the ledger passes only accounts that it has unlinked.
    unsafe { LEDGER.drop_other_threads(current(), |account| destroy(account)) };
}
