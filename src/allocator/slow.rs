//! The slow paths, which refill the thread's cache, go to the books or ask the backend.

use super::relief::{self, Refusal};
use super::threads::{self, LEDGER, Owner};
use super::watch::{self, Event};
use super::wipe::{self, Wiping};
use super::{control, deferred};
use crate::backends::Backend;
use crate::backends::block::Block;
use crate::backends::fault::{self, Faulty};
use crate::backends::heap::{Cache, Class, Heap, MAX_CLASS_SIZE};
use crate::ffi::MAX_REQUEST;
use crate::ledger::Change;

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
fn owner() -> Option<Owner> {
    debug_assert!(!deferred::is_collecting(), "a slow path inside a seized cache");
    if control::heap_is_chosen() { threads::current_or_new() } else { None }
}

#[inline(never)]
pub fn allocate(request: usize) -> Option<Block> {
    let size = Some(round_up(request)).filter(|&size| size > 0)?;
    let change = Change { part: threads::part(), bytes: size as i64, blocks: 1, request: request as i64 };
    control::let_kept_memory_fade();
    let owner = owner();
    relief::persist(change, || {
        if let (Some(owner), Some(class)) = (owner, Class::for_request(size)) {
            let take = |cache: &mut Cache| cache.allocate(class);
            if let Some(block) =
                owner.visit_slowly_for(request).and_then(|mut visit| visit.try_book(change.bytes, 1, take))
            {
                return Ok(block);
            }
            // Taking the block first saves a second trip to the books, and is easily undone.
            if let Some(block) = owner.visit().and_then(|mut visit| visit.with_payload(take)) {
                if go_to_books(Some(owner), change) {
                    return Ok(block);
                }
                // SAFETY: just allocated, and never shared.
                unsafe { Heap.free(block) };
                return Err(Refusal::HardLimit);
            }
        }
        ask_backend(owner, change, |backend| backend.allocate(size))
    })
}

/// # Safety
/// As for [`calls::resize`](super::calls::resize).
#[inline(never)]
pub unsafe fn resize(block: Block, request: usize) -> Option<Block> {
    let size = Some(round_up(request)).filter(|&size| size > 0)?;
    control::check(block);
    if size == block.size() {
        return Some(block);
    }
    let change =
        Change { part: threads::part(), bytes: size as i64 - block.size() as i64, blocks: 0, request: request as i64 };
    let owner = owner();
    relief::persist(change, || {
        if let (Some(owner), Some(old), Some(new)) = (owner, Class::of(block), Class::for_request(size)) {
            // SAFETY: it is called once the content has been copied.
            let clear = || _ = wipe::is_on().then(|| unsafe { wipe::clear(block.start(), block.size()) });
            // SAFETY: checked above, and of its class.
            let relocate = |cache: &mut Cache| unsafe { cache.relocate(block, old, new, clear) };
            if let Some(moved) =
                owner.visit_slowly_for(request).and_then(|mut visit| visit.try_book(change.bytes, 0, relocate))
            {
                return Ok(moved);
            }
        }
        // SAFETY: checked above, and a failed try leaves the block untouched.
        ask_backend(owner, change, |backend| unsafe {
            if wipe::is_on() { Wiping(backend).resize(block, size) } else { backend.resize(block, size) }
        })
    })
}

/// Returns false if the hard limit forbids the change.
fn go_to_books(owner: Option<Owner>, change: Change) -> bool {
    let approved = LEDGER.book(owner, change);
    after_booking();
    approved
}

pub fn after_booking() {
    // The account has just been reopened, perhaps after wiping was turned on.
    if wipe::is_on() {
        threads::leave_fast_paths();
    }
    control::watch_kept_memory();
    watch::tell(Event::Booked);
}

fn ask_backend(
    owner: Option<Owner>,
    change: Change,
    call: impl Fn(&dyn Backend) -> Option<Block>,
) -> Result<Block, Refusal> {
    let (backend, fired) = (control::backend(), fault::fired());
    let mut refusal = Refusal::HardLimit;
    let block = LEDGER.attempt(owner, change, || {
        refusal = Refusal::Shortage;
        let block =
            if fault::is_armed() { call(&Faulty(backend)) } else { control::trimming_if_refused(|| call(backend)) };
        Some((block?, change.bytes))
    });
    after_booking();
    block.ok_or_else(|| if fault::fired() == fired { refusal } else { Refusal::Injected })
}

/// Counts memory as in use, or no longer, that the caller cuts from runs of its own. Growth may be refused.
#[inline]
pub fn book(bytes: i64, blocks: i64) -> bool {
    let change = Change { part: threads::part(), bytes, blocks, request: bytes.max(0) };
    let owner = owner();
    let on_credit = || owner?.visit()?.try_book(change.bytes, change.blocks, |_| Some(()));
    let at_the_books = || go_to_books(owner, change).then_some(()).ok_or(Refusal::HardLimit);
    on_credit().or_else(|| relief::persist(change, at_the_books)).is_some()
}

/// # Safety
/// As for [`calls::free`](super::calls::free).
#[inline(never)]
pub unsafe fn free(block: Block) {
    if deferred::take(block) {
        return;
    }
    control::check(block);
    let change = Change { part: threads::part(), bytes: -(block.size() as i64), blocks: -1, request: 0 };
    let owner = owner();
    match (Class::of(block), owner.and_then(Owner::visit)) {
        (Some(class), Some(mut visit)) => {
            // SAFETY: checked above, and of this class.
            visit.with_payload(|cache| unsafe { cache.free(class, block) });
            if visit.try_book(change.bytes, -1, |_| Some(())).is_some() {
                return;
            }
        }
        (_, visit) => {
            drop(visit);
            // SAFETY: checked above.
            unsafe { control::backend().free(block) }
        }
    }
    go_to_books(owner, change);
}
