//! The slow paths, which refill the thread's cache, take the ledger's lock or ask the backend.

use super::hooks::{self, Event};
use super::threads::{self, AccountRef};
use super::wipe;
use super::{AllocFlags, LEDGER, control, fast, reclaim};
use crate::account::ledger::{Change, Domain};
use crate::account::owners::refusal::Cause;
use crate::backends::Backend;
use crate::backends::fault;
use crate::backends::heap::Heap;
use crate::ffi::MAX_REQUEST;
use crate::heap::block::Block;
use crate::heap::{Class, MAX_CLASS_SIZE, ThreadCache};

/// The usable size that a request gets, or 0 if it can never succeed.
#[inline(always)]
pub fn round_up(request: usize) -> usize {
    #[inline(never)]
    fn by_backend(request: usize) -> usize {
        let backend = control::backend();
        // SQLite passes the largest request back to us rounded.
        if (1..=backend.round_up(MAX_REQUEST)).contains(&request) { backend.round_up(request) } else { 0 }
    }
    match request {
        1..=MAX_CLASS_SIZE if control::heap_is_chosen() => Heap.round_up(request),
        _ => by_backend(request),
    }
}

/// Only the heap has use for an account.
fn account_for(domain: Domain) -> Option<AccountRef> {
    debug_assert!(!fast::is_deferring_frees(), "a slow path while evicting from a cache");
    if control::heap_is_chosen() { threads::current_or_new(domain) } else { None }
}

#[inline(never)]
pub fn allocate(request: usize, AllocFlags { domain, priority }: AllocFlags) -> Option<Block> {
    let size = Some(round_up(request)).filter(|&size| size > 0)?;
    let change = Change { domain, bytes: size as i64, blocks: 1, request: request as i64 };
    control::decay_kept_memory();
    let account = account_for(domain);
    reclaim::retry(change, priority, || {
        if let (Some(account), Some(class)) = (account, Class::for_request(size)) {
            let take = |cache: &mut ThreadCache| cache.allocate(class);
            if let Some(block) =
                account.enter_slowly_for(request).and_then(|mut guard| guard.try_charge(change.bytes, 1, take))
            {
                return Ok(block);
            }
            // Taking the block first saves taking the ledger's lock twice, and is easily undone.
            if let Some(block) = account.enter().and_then(|mut guard| guard.with_cache(take)) {
                if charge_centrally(Some(account), change) {
                    return Ok(block);
                }
                // SAFETY: just allocated, and never shared.
                unsafe { Heap.free(block) };
                return Err(Cause::HardLimit);
            }
        }
        ask_backend(account, change, |backend| backend.allocate(size))
    })
}

/// # Safety
/// As for [`resize`](super::resize).
#[inline(never)]
pub unsafe fn resize(block: Block, request: usize, AllocFlags { domain, priority }: AllocFlags) -> Option<Block> {
    let size = Some(round_up(request)).filter(|&size| size > 0)?;
    control::check(block);
    if size == block.size() {
        return Some(block);
    }
    let change = Change { domain, bytes: size as i64 - block.size() as i64, blocks: 0, request: request as i64 };
    let account = account_for(domain);
    reclaim::retry(change, priority, || {
        if let (Some(account), Some(old), Some(new)) = (account, Class::of(block), Class::for_request(size)) {
            // SAFETY: it is called once the content has been copied.
            let clear = || _ = wipe::is_on().then(|| unsafe { wipe::clear(block.start(), block.size()) });
            // SAFETY: checked above, and of its class.
            let relocate = |cache: &mut ThreadCache| unsafe { cache.relocate(block, old, new, clear) };
            if let Some(moved) =
                account.enter_slowly_for(request).and_then(|mut guard| guard.try_charge(change.bytes, 0, relocate))
            {
                return Ok(moved);
            }
        }
        // SAFETY: checked above, and a failed try leaves the block untouched.
        ask_backend(account, change, |backend| unsafe {
            if wipe::is_on() { wipe::resize(backend, block, size) } else { backend.resize(block, size) }
        })
    })
}

/// Returns false if the hard limit forbids the change.
fn charge_centrally(account: Option<AccountRef>, change: Change) -> bool {
    let approved = LEDGER.charge(account, change);
    after_charge();
    approved
}

pub fn after_charge() {
    // The account has just been reopened, perhaps after wiping was turned on.
    if wipe::is_on() {
        threads::leave_fast_paths();
    }
    control::follow_kept_memory();
    hooks::notify(Event::Charged);
}

fn ask_backend(
    account: Option<AccountRef>,
    change: Change,
    call: impl Fn(&dyn Backend) -> Option<Block>,
) -> Result<Block, Cause> {
    let (backend, fired) = (control::backend(), fault::fired());
    let mut cause = Cause::HardLimit;
    let block = LEDGER.attempt(account, change, || {
        cause = Cause::System;
        let block = match fault::is_armed() {
            true if fault::should_fail() => None,
            true => call(backend),
            false => control::trimming_if_refused(|| call(backend)),
        };
        Some((block?, change.bytes))
    });
    after_charge();
    block.ok_or_else(|| if fault::fired() == fired { cause } else { Cause::Simulated })
}

/// Counts memory as in use, or no longer, that the caller cuts from runs of its own. Growth may be refused.
#[inline]
pub fn charge(bytes: i64, blocks: i64, AllocFlags { domain, priority }: AllocFlags) -> bool {
    let change = Change { domain, bytes, blocks, request: bytes.max(0) };
    let account = account_for(domain);
    let on_credit = || account?.enter()?.try_charge(change.bytes, change.blocks, |_| Some(()));
    let centrally = || charge_centrally(account, change).then_some(()).ok_or(Cause::HardLimit);
    on_credit().or_else(|| reclaim::retry(change, priority, centrally)).is_some()
}

/// # Safety
/// As for [`free`](super::free).
#[inline(never)]
pub unsafe extern "C" fn free(block: Block, domain: Domain) {
    if fast::defer_free(block) {
        return;
    }
    control::check(block);
    let change = Change { domain, bytes: -(block.size() as i64), blocks: -1, request: 0 };
    let account = account_for(domain);
    match (Class::of(block), account.and_then(AccountRef::enter)) {
        (Some(class), Some(mut guard)) => {
            // SAFETY: checked above, and of this class.
            guard.with_cache(|cache| unsafe { cache.free(class, block) });
            if guard.try_charge(change.bytes, -1, |_| Some(())).is_some() {
                return;
            }
        }
        (_, guard) => {
            drop(guard);
            // SAFETY: checked above.
            unsafe { control::backend().free(block) }
        }
    }
    charge_centrally(account, change);
}
