//! Each page has an owner, which pays for it as for a block.

use crate::allocator::{calls, relief, threads};
use crate::owners::current;
use crate::owners::payer::{self, Payer, Reach};
use crate::owners::table::{self, NOBODY};
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

/// A page, which keeps its owner's number.
pub trait Owned: Copy {
    fn owner(&self) -> &Cell<u16>;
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
    if calls::payer(0).is_none() {
        threads::leave_fast_paths();
        threads::make_own_row();
        current::set_in_unknown_connection(true);
    }
    Payer::for_cache_of(home)
}

/// Whether a cache may grow by choice, as far as its owner's limit goes, and the threads that wait for room under that.
#[inline]
pub fn has_room(payer: Option<Payer>, bytes: usize) -> bool {
    payer.is_none_or(|payer| payer.excess(bytes + payer.row.wanted.load(Relaxed), Reach::Comfort) == 0)
}

/// Runs a call that makes a page, if the payer may have one more.
#[inline]
pub fn charging<P: Owned>(
    payer: Option<Payer>,
    bytes: usize,
    reach: Reach,
    call: impl FnOnce() -> Option<P>,
) -> Option<P> {
    let Some(payer) = payer else { return call() };
    if !payer.try_charge(bytes, Reach::Usual) && !relief::persist_for(payer, bytes, bytes, || reach) {
        return None;
    }
    let page = call();
    match page {
        Some(page) => hand_over(page, payer, bytes),
        None => payer.refund(bytes),
    }
    page
}

/// For a page that is put to new use: makes it the payer's, if that has the room.
#[inline]
pub fn adopt(page: impl Owned, payer: Option<Payer>, bytes: usize) {
    if let Some(payer) = payer.filter(|payer| payer.row.id() != page.owner().get())
        && payer.try_charge(bytes, Reach::Comfort)
    {
        hand_over(page, payer, bytes);
    }
}

/// The payer has been charged.
fn hand_over(page: impl Owned, payer: Payer, bytes: usize) {
    payer.confirm();
    payer.row.page_bytes.fetch_add(bytes as i64, Relaxed);
    refund(page.owner().replace(payer.row.id()), bytes);
}

fn refund(owner: u16, bytes: usize) {
    if let Some(row) = table::row(owner) {
        row.page_bytes.fetch_sub(bytes as i64, Relaxed);
        payer::credit(owner, bytes);
    }
}

/// What is due to the owner of a run of freed pages.
#[derive(Default)]
pub struct Refunds {
    owner: u16,
    bytes: usize,
}

impl Refunds {
    #[inline]
    pub fn add(&mut self, page: impl Owned, bytes: usize) {
        if page.owner().get() != self.owner {
            self.pay();
            self.owner = page.owner().get();
        }
        self.bytes += bytes;
    }

    pub fn pay(&mut self) {
        if self.bytes > 0 {
            refund(self.owner, core::mem::take(&mut self.bytes));
        }
    }
}
