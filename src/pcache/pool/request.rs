//! What a reclaimer asks of one cache. It evicts the pages itself if the cache is idle, and otherwise asks the user to.

use super::member::{Evictor, MemberRef};
use super::registry::Entry;
use crate::account::thread_state::BATCH_PAGES;
use crate::os::thread;
use crate::pcache::policy::balance::Usage;
use core::hint;
use core::sync::atomic::Ordering::Relaxed;

/// How a reclaimer that needs an answer waits for a busy user: some tens of microseconds of spinning, and then
/// naps that come to about a millisecond.
const SPINS: u32 = 40;
const MOST_WAITS: u32 = SPINS + 8;
const NAP_NANOS: u32 = 50_000;

/// A cache is entered for at most this many bytes at a time, which is about one slab.
pub const BATCH_BYTES: usize = 288 << 10;

#[derive(Clone, Copy)]
pub struct Request {
    pub bytes: usize,
    /// Whether to round that up to whole pages, or down.
    pub rounds_up: bool,
    /// The bytes that the cache keeps all the same.
    pub kept: usize,
    pub which: WhichPages,
    /// Nothing goes unless the coldest page has been idle for this long.
    pub min_age: u32,
    /// Whether a cache that meets it later should evict only as much as a bound is then passed by.
    pub is_for_excess: bool,
}

/// Which idle pages go.
#[derive(Clone, Copy, PartialEq)]
pub enum WhichPages {
    Coldest,
    /// Those of a cold slab, so that its memory can be used again at once.
    BySlab,
    /// Those of the owner with this number.
    OfOwner(u16),
}

/// What a reclaimer does if the cache's user is busy in it.
#[derive(Clone, Copy, PartialEq)]
pub enum IfBusy {
    /// Leaves the request with the user, and goes on.
    Post,
    /// Asks, and waits a moment for the answer.
    Wait,
    /// The same, and leaves the request if none comes.
    WaitThenPost,
}

#[derive(Clone, Copy)]
pub struct Outcome {
    pub freed: usize,
    /// Whether it ended early since another thread was in the way: the user, or another reclaimer.
    pub was_blocked: bool,
    /// If so, whether the request was left with the user, which had no earlier one to meet.
    pub is_posted: bool,
}

impl Outcome {
    pub fn new(freed: usize, was_blocked: bool) -> Self {
        Self { freed, was_blocked, is_posted: false }
    }
}

impl Request {
    pub fn new(bytes: usize, which: WhichPages) -> Self {
        Self { bytes, rounds_up: true, kept: 0, which, min_age: 0, is_for_excess: true }
    }

    /// How many of a cache's pages should go in one batch.
    pub fn batch_pages(self, Usage { page_bytes, held, .. }: Usage) -> usize {
        let wanted = if self.rounds_up { self.bytes.div_ceil(page_bytes) } else { self.bytes / page_bytes };
        let most = held.saturating_sub(self.kept).min(BATCH_BYTES) / page_bytes;
        wanted.min(most).min(BATCH_PAGES)
    }

    /// Has the cache in that entry meet it. If it is left with the cache's user, it is for `posted_bytes`.
    pub fn send(self, entry: &Entry, if_busy: IfBusy, posted_bytes: usize) -> Outcome {
        if !entry.claim.try_take() {
            return Outcome::new(0, entry.claim.is_occupied());
        }
        // SAFETY: it was occupied, and the claim keeps its member from being freed.
        let member = unsafe { MemberRef::of(entry) };
        let mut outcome = self.evict_or_ask(member, if_busy);
        if outcome.was_blocked && if_busy != IfBusy::Wait {
            outcome.is_posted = Self { bytes: posted_bytes.saturating_sub(outcome.freed), ..self }.post(member);
        }
        if entry.claim.release() {
            // SAFETY: the user has closed the cache, and left the rest to us.
            unsafe { member.free() };
        }
        outcome
    }

    fn evict_or_ask(self, member: MemberRef, if_busy: IfBusy) -> Outcome {
        let (mut freed, mut waits) = (0, 0);
        while freed < self.bytes {
            let outcome = (member.evict)(member, Self { bytes: self.bytes - freed, ..self }, Evictor::Reclaimer);
            freed += outcome.freed;
            if !outcome.was_blocked || freed >= self.bytes {
                break;
            }
            if outcome.freed > 0 {
                waits = 0;
            }
            if if_busy == IfBusy::Post || member.is_stalled.load(Relaxed) || waits >= MOST_WAITS {
                return Outcome::new(freed, true);
            }
            let batch = Self { bytes: BATCH_BYTES.min(self.bytes - freed), is_for_excess: false, ..self };
            match batch.ask(member, &mut waits) {
                Some(0) => break,
                Some(bytes) => (freed, waits) = (freed + bytes, 0),
                None => {}
            }
        }
        Outcome::new(freed, false)
    }

    /// Returns false if an earlier request is still there.
    fn post(self, member: MemberRef) -> bool {
        debug_assert!(member.entry.get().is_some());
        // SAFETY: only `send` leads here, with the claim.
        let is_posted = unsafe { member.mailbox.post(self) };
        member.lock.revoke();
        is_posted
    }

    /// Returns the user's answer, unless the cache has gone idle or `waits` have run out.
    fn ask(self, member: MemberRef, waits: &mut u32) -> Option<usize> {
        let is_posted = self.post(member);
        let mut idle_polls = 0;
        while *waits < MOST_WAITS {
            *waits += 1;
            if *waits > SPINS {
                thread::sleep(NAP_NANOS);
            } else {
                (0..32).for_each(|_| hint::spin_loop());
            }
            // SAFETY: only `send` leads here, and the request is not withdrawn.
            if is_posted && let Some(answer) = unsafe { member.mailbox.answer() } {
                return Some(answer);
            }
            idle_polls = if member.lock.is_busy() { 0 } else { idle_polls + 1 };
            if idle_polls >= 4 && (!is_posted || member.mailbox.withdraw()) {
                return None;
            }
        }
        if is_posted {
            member.mailbox.withdraw();
        }
        member.is_stalled.store(true, Relaxed);
        member.lock.revoke();
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_stops_at_the_request_at_what_is_kept_and_at_its_own_size() {
        // The bytes wanted, whether they round up, the pages kept of 100, a page's bytes, and the pages that go.
        let cases = [
            (0, true, 0, 4096, 0),
            (4097, true, 0, 4096, 2),
            (8191, false, 0, 4096, 1),
            (usize::MAX, true, 97, 4096, 3),
            (usize::MAX, true, 200, 4096, 0),
            (usize::MAX, true, 0, 512, 64),
            (usize::MAX, true, 0, 65_536, 4),
        ];
        for (bytes, rounds_up, kept, page_bytes, pages) in cases {
            let request = Request { rounds_up, kept: kept * page_bytes, ..Request::new(bytes, WhichPages::Coldest) };
            let usage = Usage { page_bytes, held: 100 * page_bytes, ..Usage::default() };
            assert_eq!(request.batch_pages(usage), pages, "{bytes}, {kept}, {page_bytes}");
        }
    }
}
