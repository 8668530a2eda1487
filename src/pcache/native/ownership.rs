//! Each page has an owner, which pays for it as for a block, and whose figures show how many are pinned.

use super::page::Page;
use crate::account::owners::payer::{self, Payer, Watermark};
use crate::account::owners::row::Row;
use crate::account::owners::sums::{self, Sum};
use crate::account::owners::table;
use crate::alloc::hooks::{self, Event};
use crate::alloc::{AllocFlags, reclaim};
use core::sync::atomic::Ordering::Relaxed;

/// What each page of one cache costs its owner.
#[derive(Clone, Copy, Default)]
pub struct PageCost {
    pub bytes: usize,
    /// Whether the page is the only copy of its content, and so always counts as pinned.
    pub is_permanent: bool,
}

impl PageCost {
    /// Charges the payer for a new page, if it may have one more.
    pub fn try_charge(self, payer: Payer, flags: AllocFlags) -> bool {
        let watermark = if self.is_permanent { Watermark::Normal } else { Watermark::MostOfReserve };
        payer.try_charge(self.bytes, Watermark::Normal)
            || reclaim::charge_at_limit(payer, self.bytes, self.bytes, flags, watermark)
    }

    /// For a page that is put to new use: makes it the payer's, if that has the room.
    #[inline]
    pub fn adopt(self, page: Page, payer: Option<Payer>) {
        if let Some(payer) = payer
            && payer.row.id() != page.owner.get()
            && payer.try_charge(self.bytes, Watermark::Growth)
        {
            self.hand_over(page, payer);
        }
    }

    /// The payer has been charged.
    pub fn hand_over(self, page: Page, payer: Payer) {
        payer.confirm();
        self.count(payer.row, 1);
        self.refund(page.owner.replace(payer.row.id()), 1);
    }

    pub fn refund(self, owner: u16, pages: usize) {
        if let Some(row) = table::row(owner) {
            self.count(row, -(pages as i64));
            payer::uncharge(owner, pages * self.bytes);
        }
    }

    fn count(self, row: &Row, pages: i64) {
        let bytes = pages * self.bytes as i64;
        row.page_bytes.fetch_add(bytes, Relaxed);
        if self.is_permanent {
            row.pinned_bytes.fetch_add(bytes, Relaxed);
        }
    }
}

/// A step is this many pages, or an eighth. Most statements pin fewer, and so have nothing to publish.
const LEAST_STEP: usize = 16;

/// How many of a cache's pages its owner's figures show as pinned. A hit only compares with a limit that it has anyway,
/// so the figure follows in steps.
pub struct PublishedPins {
    /// Whose figures show how many bytes.
    shown: Option<(&'static Row, i64)>,
    /// The counts of pinned pages that need no publishing: from this, and below that.
    pub lowest: usize,
    pub next_step: usize,
}

impl PublishedPins {
    /// It publishes nothing until it is started.
    pub const NEW: Self = Self { shown: None, lowest: 0, next_step: usize::MAX };

    /// For a cache whose pages have an owner.
    pub fn start(&mut self) {
        if self.shown.is_none() {
            self.next_step = LEAST_STEP;
        }
    }

    pub fn publish(&mut self, pinned: usize, page_bytes: usize, connection: u16) {
        self.withdraw();
        self.lowest = 0;
        self.next_step = LEAST_STEP;
        if pinned >= LEAST_STEP {
            let step = LEAST_STEP.max(pinned / 8);
            self.next_step = pinned + step;
            if let Some(payer) = Payer::for_cache_of(connection) {
                let bytes = (pinned * page_bytes) as i64;
                add_pinned(payer.row, bytes);
                self.shown = Some((payer.row, bytes));
                self.lowest = (pinned - step).max(LEAST_STEP / 2);
            }
        }
        hooks::notify(Event::Changed);
    }

    fn withdraw(&mut self) {
        if let Some((row, bytes)) = self.shown.take() {
            add_pinned(row, -bytes);
        }
    }
}

fn add_pinned(row: &Row, bytes: i64) {
    row.pinned_bytes.fetch_add(bytes, Relaxed);
    sums::add(Sum::PinnedBytes, bytes);
}

impl Drop for PublishedPins {
    fn drop(&mut self) {
        if self.shown.is_some() {
            self.withdraw();
            hooks::notify(Event::Changed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pins_are_next_published_after_sixteen_more_or_an_eighth() {
        let mut pins = PublishedPins::NEW;
        assert_eq!(pins.next_step, usize::MAX);
        pins.start();
        assert_eq!(pins.next_step, 16);
        for (pinned, next_step) in [(16, 32), (128, 144), (800, 900), (15, 16), (0, 16)] {
            pins.publish(pinned, 4096, table::NOBODY);
            // The thread has no owner, so there is no figure that fewer pins would make too high.
            assert_eq!((pins.lowest, pins.next_step), (0, next_step));
        }
    }
}
