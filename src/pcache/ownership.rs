//! Each page has an owner, which pays for it as for a block.

use crate::account::owners::current;
use crate::account::owners::payer::{self, Payer, Watermark};
use crate::account::owners::row::Row;
use crate::account::owners::table::{self, NOBODY};
use crate::alloc::{self, AllocFlags, reclaim, threads};
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

/// A page, which keeps its owner's number.
pub trait Owned: Copy {
    fn owner(&self) -> &Cell<u16>;
}

/// What each page of one cache costs its owner.
#[derive(Clone, Copy, Default)]
pub struct Charge {
    pub bytes: usize,
    /// Whether the page is the only copy of its content, and so always counts as pinned.
    pub is_permanent: bool,
}

/// For a new cache: the number of the connection that it belongs to, if that is known.
pub fn home() -> u16 {
    if current::connection().is_none() && !table::has_overflowed() && !table::has_untracked_connections() {
        current::let_threads_own();
    }
    current::sole_connection().map_or(NOBODY, |row| row.id())
}

/// Who pays for the next page of a cache.
#[inline]
pub fn payer(home: u16) -> Option<Payer> {
    if !table::is_tracking() {
        return None;
    }
    if alloc::payer(0).is_none() {
        threads::leave_fast_paths();
        threads::make_own_row();
        current::set_in_unknown_connection(true);
    }
    Payer::for_cache_of(home)
}

/// Whether a cache may grow by choice, as far as its owner's limit goes, and the threads that wait for room under that.
#[inline]
pub fn has_room(payer: Option<Payer>, bytes: usize) -> bool {
    payer.is_none_or(|payer| payer.excess(bytes + payer.row.wanted.load(Relaxed), Watermark::Growth) == 0)
}

/// Runs a call that makes a page, if the payer may have one more.
#[inline]
pub fn charging<P: Owned>(
    payer: Option<Payer>,
    charge: Charge,
    flags: AllocFlags,
    watermark: Watermark,
    call: impl FnOnce() -> Option<P>,
) -> Option<P> {
    let (Some(payer), bytes) = (payer, charge.bytes) else { return call() };
    if !payer.try_charge(bytes, Watermark::Normal) && !reclaim::charge_at_limit(payer, bytes, bytes, flags, watermark) {
        return None;
    }
    let page = call();
    match page {
        Some(page) => hand_over(page, payer, charge),
        None => payer.refund(bytes),
    }
    page
}

/// For a page that is put to new use: makes it the payer's, if that has the room.
#[inline]
pub fn adopt(page: impl Owned, payer: Option<Payer>, charge: Charge) {
    if let Some(payer) = payer.filter(|payer| payer.row.id() != page.owner().get())
        && payer.try_charge(charge.bytes, Watermark::Growth)
    {
        hand_over(page, payer, charge);
    }
}

/// The payer has been charged.
fn hand_over(page: impl Owned, payer: Payer, charge: Charge) {
    payer.confirm();
    count_pages(payer.row, charge.bytes as i64, charge.is_permanent);
    refund(page.owner().replace(payer.row.id()), charge);
}

#[inline]
fn count_pages(row: &Row, bytes: i64, are_permanent: bool) {
    row.page_bytes.fetch_add(bytes, Relaxed);
    if are_permanent {
        row.pinned_bytes.fetch_add(bytes, Relaxed);
    }
}

fn refund(owner: u16, Charge { bytes, is_permanent }: Charge) {
    if let Some(row) = table::row(owner) {
        count_pages(row, -(bytes as i64), is_permanent);
        payer::credit(owner, bytes);
    }
}

/// What is due to the owner of a run of freed pages.
#[derive(Default)]
pub struct Refunds {
    owner: u16,
    pages: usize,
}

impl Refunds {
    #[inline]
    pub fn add(&mut self, page: impl Owned, each: Charge) {
        if page.owner().get() != self.owner {
            self.pay(each);
            self.owner = page.owner().get();
        }
        self.pages += 1;
    }

    #[inline]
    pub fn pay(&mut self, each: Charge) {
        let pages = core::mem::take(&mut self.pages);
        if self.owner != NOBODY && pages > 0 {
            refund(self.owner, Charge { bytes: pages * each.bytes, ..each });
        }
    }
}
