//! What a reclaimer asks of a cache, and what comes of it.

use crate::account::thread_state::BATCH_PAGES;
use crate::pcache::policy::balance::Usage;

/// A cache is entered for at most this many bytes at a time, which is about one slab.
pub const BATCH_BYTES: usize = 288 << 10;

#[derive(Clone, Copy)]
pub struct Request {
    pub bytes: usize,
    /// Whether to round that up to whole pages, or down.
    pub rounds_up: bool,
    /// The bytes that the cache keeps all the same.
    pub kept: usize,
    pub pick: Pick,
    /// Nothing goes unless the coldest page has been idle for this long.
    pub min_age: u32,
    /// Whether a cache that meets it later should evict only as much as a bound is then passed by.
    pub is_for_excess: bool,
}

/// Which idle pages go.
#[derive(Clone, Copy, PartialEq)]
pub enum Pick {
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
    pub fn done(freed: usize) -> Self {
        Self { freed, was_blocked: false, is_posted: false }
    }

    pub fn blocked(freed: usize) -> Self {
        Self { freed, was_blocked: true, is_posted: false }
    }
}

impl Request {
    pub fn new(bytes: usize, pick: Pick) -> Self {
        Self { bytes, rounds_up: true, kept: 0, pick, min_age: 0, is_for_excess: true }
    }

    pub fn owner(self) -> Option<u16> {
        if let Pick::OfOwner(owner) = self.pick { Some(owner) } else { None }
    }

    /// How many of a cache's pages should go.
    pub fn pages(self, Usage { page_bytes, held, .. }: Usage) -> usize {
        let wanted = if self.rounds_up { self.bytes.div_ceil(page_bytes) } else { self.bytes / page_bytes };
        wanted.min(held.saturating_sub(self.kept) / page_bytes)
    }

    /// How many of them in one batch.
    pub fn batch_pages(self, usage: Usage) -> usize {
        self.pages(usage).min(BATCH_BYTES / usage.page_bytes).min(BATCH_PAGES)
    }
}
