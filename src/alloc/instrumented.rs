//! malloc, realloc and free while owners are tracked or memory is wiped. A thread that comes here hides its account
//! from the usual fast paths, which therefore need no test for either.

use super::hooks::{self, Event};
use super::threads::AccountRef;
use super::{AllocFlags, Priority, control, fast, reclaim, slow, threads, uncounted_block, wipe};
use crate::account::ledger::Domain;
use crate::account::owners::current;
use crate::account::owners::payer::{self, Payer, Watermark};
use crate::account::owners::row::Meter;
use crate::account::owners::sums::{self, Sum};
use crate::account::owners::table::{self, HANDLE, NOBODY};
use crate::account::thread_state::this_thread;
use crate::heap::Class;
use crate::heap::block::Block;
use core::sync::atomic::Ordering::Relaxed;

/// Preparing a ROLLBACK asks for nothing larger. Debian's build allocates its parser, which is over 2 KiB.
const SMALL_REQUEST: usize = 4 << 10;

#[inline(always)]
pub fn is_needed() -> bool {
    table::is_tracking() || wipe::is_on()
}

#[inline(always)]
fn meter_and_account(domain: Domain) -> Option<(&'static Meter, AccountRef)> {
    let thread = this_thread();
    // SAFETY: it is this thread's account.
    Some((thread.meter.get()?, unsafe { threads::refer_to(thread.account.get(), domain) }?))
}

/// For a thread that has an owner's meter at hand.
#[inline(always)]
pub fn allocate_cached(request: usize, domain: Domain) -> Option<Block> {
    let (meter, account) = meter_and_account(domain)?;
    if wipe::is_on() {
        return None;
    }
    let block = fast::pop(account, request, |size| meter.try_add(size))?;
    Class::give_to(block, meter.id());
    Some(block)
}

pub fn allocate(request: usize, flags: AllocFlags) -> Option<Block> {
    threads::leave_fast_paths();
    if flags.priority == Priority::Library
        && let Some(block) = uncounted_block::take(flags.domain, request)
    {
        return Some(block);
    }
    let size = slow::round_up(request);
    let block = match payer(size) {
        None => allocate_for_nobody(request, flags)?,
        Some(payer) => charging(payer, size, request, flags, || allocate_for_nobody(request, flags))?,
    };
    // SAFETY: just allocated.
    unsafe { wipe::fill_new(block) };
    Some(block)
}

/// Also for a page, whose cache charges its owner itself.
#[inline]
pub fn allocate_for_nobody(request: usize, flags: AllocFlags) -> Option<Block> {
    let cached = threads::current(flags.domain).and_then(|account| fast::pop(account, request, |_| true));
    cached.or_else(|| slow::allocate(request, flags))
}

/// The thread's owner, for a request of that size. It gives the thread a row if that is due.
#[inline(always)]
pub fn payer(size: usize) -> Option<Payer> {
    if current::meter().is_none() || current::connection().is_some_and(|row| !row.is_confirmed.load(Relaxed)) {
        find_meter(size);
    }
    Payer::current()
}

#[inline(never)]
fn find_meter(size: usize) {
    current::pass_over_other_mutexes(size);
    if current::meter().is_none() && table::is_tracking() && (current::threads_own() || current::connection().is_some())
    {
        threads::make_own_row();
        current::choose_meter();
    }
}

/// Runs a call that makes a block, if the owner may have `bytes` more, and makes the block the owner's.
#[inline(always)]
fn charging(
    payer: Payer,
    bytes: usize,
    request: usize,
    flags: AllocFlags,
    call: impl FnOnce() -> Option<Block>,
) -> Option<Block> {
    if payer.is_too_much_for_one(request) {
        reclaim::refuse_at_limit(payer, request, flags, payer.row.limit.load(Relaxed));
        return None;
    }
    if !payer.try_charge(bytes, Watermark::Normal)
        && !reclaim::charge_at_limit(payer, bytes, request, flags, watermark_for(payer, bytes, request, flags.priority))
    {
        return None;
    }
    let Some(block) = call() else {
        payer.refund(bytes);
        // Whoever was notified of the refusal saw the owner still charged.
        hooks::notify(Event::Refused);
        return None;
    };
    payer.confirm();
    give_to(block, payer.row.id());
    Some(block)
}

#[cold]
fn watermark_for(payer: Payer, bytes: usize, request: usize, priority: Priority) -> Watermark {
    match priority {
        Priority::Optional => Watermark::Normal,
        Priority::Page => Watermark::MostOfReserve,
        Priority::Library => Watermark::Limit,
        Priority::Ordinary if request > SMALL_REQUEST => Watermark::Normal,
        Priority::Ordinary if payer.excess(bytes, Watermark::MostOfReserve) > 0 && may_be_a_rollback(payer) => {
            Watermark::Limit
        }
        Priority::Ordinary => Watermark::MostOfReserve,
    }
}

fn may_be_a_rollback(payer: Payer) -> bool {
    let is_stepping = hooks::running_statement().is_some_and(|running| running.is_in_its_first_step);
    !is_stepping && payer.row.rollback_reserve.admits(payer.row.in_use())
}

fn give_to(block: Block, owner: u16) {
    if Class::of(block).is_some() { Class::give_to(block, owner) } else { block.seal_for(owner) }
}

/// Gives the block the prefix that its backend knows, and returns whose it was.
fn disown(block: Block) -> u16 {
    if let Some((class, owner)) = Class::owned(block) {
        class.revive(block, block.size());
        return owner;
    }
    block.sealed_owner().unwrap_or(NOBODY)
}

/// Has a connection count as open until that block is freed, which is how we detect the end of one that has no mutex.
///
/// # Safety
/// The block is live, and is the handle of a connection that this thread is opening.
pub unsafe fn count_as_connection(handle: Block) {
    let owner = disown(handle);
    payer::uncharge(owner, handle.size());
    give_to(handle, HANDLE);
    sums::add(Sum::OpenConnections, (owner != HANDLE).into());
}

/// # Safety
/// As for [`free_cached`](super::free_cached).
#[inline(always)]
pub unsafe fn free_cached(block: Block, domain: Domain) -> bool {
    let Some((meter, account)) = meter_and_account(domain) else { return false };
    let Some(class) = Class::claimed_for(block, meter.id()) else { return false };
    // SAFETY: the caller's promise, and the tag names the class.
    !wipe::is_on() && unsafe { fast::push(account, block, class, |size| meter.try_subtract(size)) }
}

/// # Safety
/// As for [`free`](super::free).
#[inline(never)]
pub unsafe extern "C" fn free(block: Block, domain: Domain) {
    threads::leave_fast_paths();
    if let Some(domain) = uncounted_block::domain_of(block) {
        return uncounted_block::release(domain);
    }
    if fast::defer_free(block) {
        return;
    }
    let owner = disown(block);
    control::check(block);
    payer::uncharge(owner, block.size());
    // SAFETY: checked above, and the caller gives it up.
    unsafe {
        if wipe::is_on() {
            wipe::clear(block.start(), block.size());
        }
        let is_cached = match (threads::current(domain), Class::of(block)) {
            (Some(account), Some(class)) => fast::push(account, block, class, |_| true),
            _ => false,
        };
        if !is_cached {
            slow::free(block, domain);
        }
    }
    if owner == HANDLE {
        sums::add(Sum::OpenConnections, -1);
        hooks::notify(Event::Changed);
    }
}

/// The block becomes the thread's owner's, whose limit has to hold however the block began.
///
/// # Safety
/// As for [`resize`](super::resize).
pub unsafe fn resize(block: Block, size: usize, flags: AllocFlags, request: impl Fn(usize) -> usize) -> Option<Block> {
    threads::leave_fast_paths();
    let (old_size, new_size) = (block.size(), slow::round_up(size));
    if let Some(domain) = uncounted_block::domain_of(block) {
        let moved = allocate(size, flags)?;
        // SAFETY: both are live, and the caller gives the old one up.
        unsafe { block.copy_to(moved) };
        uncounted_block::release(domain);
        return Some(moved);
    }
    let mut old_owner = disown(block);
    let call = || {
        // SAFETY: the caller's promise, for whichever of the two takes the block.
        unsafe {
            let account = threads::current(flags.domain).filter(|_| !wipe::is_on());
            account
                .and_then(|account| fast::resize_cached(account, block, size))
                .or_else(|| slow::resize(block, request(size), flags))
        }
    };
    let payer = payer(new_size);
    if let Some(payer) = payer.filter(|payer| payer.take_over(old_owner, old_size)) {
        old_owner = payer.row.id();
    }
    // What the owner has paid for and keeps.
    let kept = if payer.is_some_and(|payer| payer.row.id() == old_owner) { old_size.min(new_size) } else { 0 };
    let resized = match payer {
        Some(payer) => charging(payer, new_size - kept, size, flags, call),
        None => call(),
    };
    match resized {
        None if old_owner != NOBODY => give_to(block, old_owner),
        None => {}
        Some(resized) => {
            if payer.is_none() && resized.sealed_owner().is_some() {
                resized.seal(resized.size());
            }
            if old_size > kept {
                payer::uncharge(old_owner, old_size - kept);
            }
        }
    }
    resized
}
