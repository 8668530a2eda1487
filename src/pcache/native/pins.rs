//! Tells a cache's owner how many of its pages are pinned. A hit only compares with a limit that it has anyway, so the
//! figure follows in steps.

use crate::account::owners::payer::Payer;
use crate::account::owners::row::Row;
use crate::account::owners::totals::{self, Total};
use crate::alloc::hooks::{self, Event};
use core::sync::atomic::Ordering::Relaxed;

/// A step is this many pages, or an eighth. Most statements pin fewer, and so have nothing to tell.
const LEAST_STEP: usize = 16;

pub struct PublishedPins {
    /// Who has been told of how many bytes.
    told: Option<(&'static Row, i64)>,
    /// The counts of pinned pages that need no telling: from this, and below that.
    lowest: usize,
    next_step: usize,
}

impl PublishedPins {
    /// It tells nothing until it is started.
    pub const NEW: Self = Self { told: None, lowest: 0, next_step: usize::MAX };

    /// For a cache whose pages have an owner.
    #[inline]
    pub fn start(&mut self) {
        if self.told.is_none() {
            self.next_step = LEAST_STEP;
        }
    }

    #[inline(always)]
    pub fn next_step(&self) -> usize {
        self.next_step
    }

    #[inline(always)]
    pub fn has_fallen(&self, pinned: usize) -> bool {
        pinned < self.lowest
    }

    #[cold]
    pub fn publish(&mut self, pinned: usize, stride: usize, home: u16) {
        self.withdraw();
        let step = LEAST_STEP.max(pinned / 8);
        (self.lowest, self.next_step) = (0, pinned + step);
        if pinned < LEAST_STEP {
            self.next_step = LEAST_STEP;
        } else if let Some(payer) = Payer::for_cache_of(home) {
            let bytes = (pinned * stride) as i64;
            add(payer.row, bytes);
            (self.told, self.lowest) = (Some((payer.row, bytes)), (pinned - step).max(LEAST_STEP / 2));
        }
        hooks::notify(Event::Changed);
    }

    fn withdraw(&mut self) {
        if let Some((row, bytes)) = self.told.take() {
            add(row, -bytes);
        }
    }
}

fn add(row: &Row, bytes: i64) {
    row.pinned_bytes.fetch_add(bytes, Relaxed);
    totals::add(Total::PinnedBytes, bytes);
}

impl Drop for PublishedPins {
    fn drop(&mut self) {
        if self.told.is_some() {
            self.withdraw();
            hooks::notify(Event::Changed);
        }
    }
}
