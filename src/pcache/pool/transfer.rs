//! Moves one step of room to a cache that has missed, from the victim that the policy chooses. Nothing here waits.

use super::registry::Entry;
use super::request::{IfBusy, Request, WhichPages};
use super::room::CacheRoom;
use super::{POOL, clock};
use crate::account::owners::payer::Watermark;
use crate::pcache::policy::balance::{Entitlement, Recipient, Transfer, VictimKind};
use crate::pcache::policy::tuning::TUNING;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

/// One scan reads at most this many entries. The next starts at its victim, or else where it ended.
const WINDOW: usize = 1024;
/// A request may show that the hints were out of date.
const TRIES: usize = 4;

pub fn scan_length() -> usize {
    POOL.entries.len().min(WINDOW)
}

/// Under an owner's limit, which is exact, so that its room can't be promised. Returns whether any was made.
pub fn within_owner(own: &Entry, recipient: Recipient, room: CacheRoom) -> bool {
    let Some(payer) = room.payer else { return false };
    let owner = payer.row.id();
    let is_the_owners = |entry: &Entry| entry.may_have_pages_of(owner);
    try_victims(own, recipient, is_the_owners, |chosen| {
        let Some((victim, transfer)) = chosen else { return false };
        // Its other memory may have grown since its caches stopped.
        let bytes = transfer.bytes + payer.excess(0, Watermark::Growth);
        let request = Request { is_for_excess: false, ..request(transfer, bytes, WhichPages::OfOwner(owner)) };
        request.send(victim, IfBusy::Post, bytes).freed > 0
    })
}

/// Under the cache size and the soft limit. Returns whether any room was promised.
pub fn within_pool(own: &Entry, recipient: Recipient, room: CacheRoom) -> bool {
    let domain = room.domain_at_soft_limit(recipient.usage.page_bytes);
    let would_help = |entry: &Entry| entry.is_in(domain);
    try_victims(own, recipient, would_help, |chosen| {
        let step = recipient.step(&TUNING);
        let has_borrower = chosen.is_some_and(|(_, transfer)| transfer.kind >= VictimKind::Borrowed);
        if !has_borrower && recipient.entitlement == Entitlement::Share && is_kept_out_by_pins(room, step) {
            own.quota.set_promised(own.quota.promised() + step);
            return true;
        }
        chosen.is_some_and(|(victim, transfer)| take(victim, transfer, own, recipient, room))
    })
}

/// Whether the size would have the room but for changed pages that others have borrowed.
fn is_kept_out_by_pins(room: CacheRoom, bytes: usize) -> bool {
    room.bounds.lends() && room.fits_soft(bytes) && room.excess_over_size(bytes) <= room.pinned_beyond_shares()
}

/// Passes `attempt` the best victim that is left, until it succeeds.
fn try_victims(
    own: &Entry,
    recipient: Recipient,
    is_eligible: impl Fn(&Entry) -> bool,
    attempt: impl Fn(Option<(&Entry, Transfer)>) -> bool,
) -> bool {
    let mut tried = [ptr::from_ref(own); TRIES + 1];
    for turn in 1..=TRIES {
        let (len, first, now) = (POOL.entries.len(), POOL.next_index.load(Relaxed), clock::now());
        let window = (first..first + len.min(WINDOW)).filter_map(|index| POOL.entries.get(index % len));
        let others = window
            .filter(|&entry| entry.claim.is_occupied() && is_eligible(entry) && !tried.contains(&ptr::from_ref(entry)));
        let chosen = recipient.choose_victim(&TUNING, others.map(|entry| (entry, entry.as_neighbour(now))));
        if len > WINDOW {
            POOL.next_index.store(chosen.map_or((first + WINDOW) % len, |(victim, _)| victim.index()), Relaxed);
        }
        if attempt(chosen) {
            return true;
        }
        match chosen {
            Some((victim, _)) => tried[turn] = victim,
            None if turn * WINDOW >= len => break,
            None => {}
        }
    }
    false
}

fn request(Transfer { kept, min_age, .. }: Transfer, bytes: usize, which: WhichPages) -> Request {
    Request { kept, min_age, ..Request::new(bytes, which) }
}

/// The room is promised first, so that the victim does not take it back, and a busy one evicts the excess later.
fn take(victim: &Entry, transfer: Transfer, own: &Entry, recipient: Recipient, room: CacheRoom) -> bool {
    let is_borrowed = transfer.kind >= VictimKind::Borrowed;
    let (before, excess) = (own.quota.promised(), room.excess());
    own.quota.set_promised(before + transfer.bytes);
    // Other memory may have filled the rest of a hard limit, where a page for a page would leave no room for its table.
    let repaid = if is_borrowed { excess.min(transfer.bytes) } else { 0 };
    let outcome = request(transfer, transfer.bytes + repaid, WhichPages::BySlab).send(victim, IfBusy::Post, usize::MAX);
    if outcome.was_blocked && transfer.min_age > 0 {
        // It is in use. Its user will say how cold it really is.
        victim.cold_since.store(clock::now(), Relaxed);
    }
    // What is assured does not depend on when a borrower's thread next runs. The rest goes one step ahead of that.
    let is_owed = recipient.lacks_assured(&TUNING) && is_borrowed;
    let is_one_step_ahead = outcome.is_posted && excess <= transfer.bytes;
    if outcome.was_blocked && (is_owed || is_one_step_ahead) {
        return true;
    }
    own.quota.set_promised(before + outcome.freed.min(transfer.bytes));
    outcome.freed > 0
}
