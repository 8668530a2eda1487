//! Moves one step of room to a cache that has missed, from the victim that the policy chooses. Nothing here waits.

use super::bounds::Bounds;
use super::clock;
use super::registry::{self, Entry};
use super::request::{IfBusy, Pick, Request};
use super::visit::visit;
use crate::account::owners::payer::{Payer, Watermark};
use crate::pcache::policy::balance::{Entitlement, Reason, Recipient, Transfer};
use crate::pcache::policy::tuning::TUNING;
use core::ptr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// One scan reads at most this many entries. The next starts at its victim, or else where it ended.
pub const WINDOW: usize = 1024;
static NEXT_INDEX: AtomicUsize = AtomicUsize::new(0);
/// A visit may show that the hints were out of date.
const TRIES: usize = 4;

/// Under an owner's limit, which is exact, so that its room can't be promised. Returns whether any was made.
pub fn within_owner(own: &Entry, recipient: Recipient, payer: Payer) -> bool {
    let owner = payer.row.id();
    let is_the_owners = |entry: &Entry| entry.may_have_pages_of(Some(owner));
    try_victims(own, recipient, is_the_owners, |chosen| {
        let Some((victim, transfer)) = chosen else { return false };
        // Its other memory may have grown since its caches stopped.
        let bytes = transfer.bytes + payer.excess(0, Watermark::Growth);
        let request = Request { bytes, is_for_excess: false, ..request(transfer, Pick::OfOwner(owner)) };
        visit(victim, request, IfBusy::Post, bytes).freed > 0
    })
}

/// Under the cache size and the soft limit. Returns whether any room was promised.
pub fn within_pool(own: &Entry, recipient: Recipient, bounds: Bounds) -> bool {
    let domain = bounds.domain_at_soft_limit(recipient.usage.page_bytes);
    let would_help = |entry: &Entry| entry.is_in(domain);
    try_victims(own, recipient, would_help, |chosen| {
        let step = recipient.step(&TUNING);
        let has_borrower = chosen.is_some_and(|(_, transfer)| transfer.reason >= Reason::Borrowed);
        if !has_borrower && recipient.entitlement == Entitlement::Share && is_kept_out_by_pins(bounds, step) {
            own.quota.set_promised(own.quota.promised() + step);
            return true;
        }
        chosen.is_some_and(|(victim, transfer)| take(victim, transfer, own, recipient, bounds))
    })
}

/// Whether the size would have the room but for changed pages that others have borrowed.
fn is_kept_out_by_pins(bounds: Bounds, bytes: usize) -> bool {
    bounds.lends()
        && bounds.has_room_under_soft(bytes)
        && bounds.excess_over_size(bytes) <= bounds.pinned_beyond_shares()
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
        let (len, first, now) = (registry::len(), NEXT_INDEX.load(Relaxed), clock::now());
        let window = (first..first + len.min(WINDOW)).filter_map(|index| registry::entry(index % len));
        let others = window
            .filter(|&entry| entry.claim.is_occupied() && is_eligible(entry) && !tried.contains(&ptr::from_ref(entry)));
        let chosen = recipient.choose_victim(&TUNING, others.map(|entry| (entry, entry.as_neighbour(now))));
        if len > WINDOW {
            NEXT_INDEX.store(chosen.map_or((first + WINDOW) % len, |(victim, _)| victim.index()), Relaxed);
        }
        match chosen {
            _ if attempt(chosen) => return true,
            Some((victim, _)) => tried[turn] = victim,
            None if turn * WINDOW >= len => break,
            None => {}
        }
    }
    false
}

fn request(Transfer { bytes, kept, min_age, .. }: Transfer, pick: Pick) -> Request {
    Request { kept, min_age, ..Request::new(bytes, pick) }
}

/// The room is promised first, so that the victim does not take it back, and a busy one evicts the excess later.
fn take(victim: &Entry, transfer: Transfer, own: &Entry, recipient: Recipient, bounds: Bounds) -> bool {
    let (before, excess) = (own.quota.promised(), bounds.excess());
    own.quota.set_promised(before + transfer.bytes);
    // Other memory may have filled the rest of a hard limit, where a page for a page would leave no room for its table.
    let repaid = if transfer.reason >= Reason::Borrowed { excess.min(transfer.bytes) } else { 0 };
    let request = Request { bytes: transfer.bytes + repaid, ..request(transfer, Pick::BySlab) };
    let outcome = visit(victim, request, IfBusy::Post, usize::MAX);
    if outcome.was_blocked && transfer.min_age > 0 {
        // It is in use. Its user will say how cold it really is.
        victim.cold_since.store(clock::now(), Relaxed);
    }
    // What is assured does not depend on when a borrower's thread next runs. The rest goes one step ahead of that.
    let is_owed = recipient.lacks_assured(&TUNING) && transfer.reason >= Reason::Borrowed;
    let is_one_step_ahead = outcome.is_posted && excess <= transfer.bytes;
    if outcome.was_blocked && (is_owed || is_one_step_ahead) {
        return true;
    }
    own.quota.set_promised(before + outcome.freed.min(transfer.bytes));
    outcome.freed > 0
}
