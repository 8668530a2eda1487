//! A reclaimer at one cache: it evicts the pages itself if the cache is idle, and otherwise asks the user to.

use super::member::{Evictor, Handle};
use super::registry::Entry;
use super::request::{BATCH_BYTES, IfBusy, Outcome, Request};
use crate::os::thread;
use core::hint;
use core::sync::atomic::Ordering::Relaxed;

/// How a reclaimer that needs an answer waits for a busy user: some tens of microseconds of spinning, and then
/// naps that come to about a millisecond.
const SPINS: u32 = 40;
const NAPS: u32 = 8;
const NAP_NANOS: u32 = 50_000;

/// Has the cache in that entry meet a request. If the request is left with its user, it is for `posted_bytes`.
pub fn visit(entry: &Entry, request: Request, if_busy: IfBusy, posted_bytes: usize) -> Outcome {
    if !entry.claim.try_take() {
        return if entry.claim.is_occupied() { Outcome::blocked(0) } else { Outcome::done(0) };
    }
    // SAFETY: it was occupied, and the claim keeps its member from being freed.
    let handle = unsafe { Handle::of(entry) };
    let mut outcome = evict_or_ask(handle, request, if_busy);
    if outcome.was_blocked && if_busy != IfBusy::Wait {
        outcome.is_posted = post(handle, Request { bytes: posted_bytes.saturating_sub(outcome.freed), ..request });
    }
    if entry.claim.release() {
        // SAFETY: the user has closed the cache, and left the rest to us.
        unsafe { handle.free() };
    }
    outcome
}

fn evict_or_ask(handle: Handle, request: Request, if_busy: IfBusy) -> Outcome {
    let (mut freed, mut waits) = (0, 0);
    let rest = |freed: usize| request.bytes.saturating_sub(freed);
    while rest(freed) > 0 {
        let outcome = handle.evict(Request { bytes: rest(freed), ..request }, Evictor::Reclaimer);
        freed += outcome.freed;
        if !outcome.was_blocked || rest(freed) == 0 {
            break;
        }
        if outcome.freed > 0 {
            waits = 0;
        }
        if if_busy == IfBusy::Post || handle.member().is_stuck.load(Relaxed) || waits >= SPINS + NAPS {
            return Outcome::blocked(freed);
        }
        let batch = Request { bytes: rest(freed).min(BATCH_BYTES), is_for_excess: false, ..request };
        match ask(handle, batch, &mut waits) {
            Some(0) => break,
            Some(bytes) => (freed, waits) = (freed + bytes, 0),
            None => {}
        }
    }
    Outcome::done(freed)
}

/// Returns false if an earlier request is still there.
fn post(handle: Handle, request: Request) -> bool {
    // SAFETY: only `visit` leads here, with the claim.
    let is_posted = unsafe { handle.member().mailbox.post(request) };
    handle.member().lock.ring();
    is_posted
}

/// Returns the user's answer, unless the cache has gone idle or `waits` have run out.
fn ask(handle: Handle, request: Request, waits: &mut u32) -> Option<usize> {
    let member = handle.member();
    let is_posted = post(handle, request);
    let mut idle_looks = 0;
    while *waits < SPINS + NAPS {
        pause(waits);
        // SAFETY: only `visit` leads here, and the request is not withdrawn.
        if is_posted && let Some(answer) = unsafe { member.mailbox.answer() } {
            return Some(answer);
        }
        idle_looks = if member.lock.is_busy() { 0 } else { idle_looks + 1 };
        if idle_looks >= 4 && (!is_posted || member.mailbox.withdraw()) {
            return None;
        }
    }
    if is_posted {
        member.mailbox.withdraw();
    }
    member.is_stuck.store(true, Relaxed);
    member.lock.ring();
    None
}

fn pause(waits: &mut u32) {
    *waits += 1;
    if *waits > SPINS {
        return thread::sleep(NAP_NANOS);
    }
    for _ in 0..32 {
        hint::spin_loop();
    }
}
