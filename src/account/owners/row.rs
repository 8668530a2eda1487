//! One owner's figures.
//!
//! Its bytes are those in `shared`, which any thread may change, plus those on its *meters*, each of which only
//! one thread changes at a time, with no atomic read-modify-write. A connection's meter is for the thread that
//! holds its mutex. A budget has none of its own: each thread that is in it brings one.

use super::census::{Census, Trigger};
use super::name::Text;
use super::rollback_reserve::RollbackReserve;
use super::statements::Heaviest;
use crate::account::ledger::Domain;
use crate::os::cell::EnumCell;
use crate::os::sync::{AtomicI64, AtomicU64};
use core::cell::UnsafeCell;
use core::ffi::c_void;
use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU16, AtomicU32, AtomicUsize};

/// Part of `shared` while the owner is open, so that the sum reaches 0 only when its row is of no more use.
const OPEN: i64 = 1 << 60;
/// It is small enough to add to.
pub const LARGEST_LIMIT: i64 = i64::MAX / 16;
/// How far the meter of a thread in a budget may run before the other threads there get to see it.
const DRIFT: i64 = 16 << 10;

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum RowKind {
    Nobody,
    Connection,
    Thread,
    Budget,
    Others,
    /// The row is not in use.
    Vacant,
}

#[repr(C)]
pub struct Meter {
    balance: AtomicI64,
    /// Beyond these, the row has to be checked: it may be a new peak, or too much.
    ceiling: AtomicI64,
    floor: AtomicI64,
    /// Whose it is; 0 while it is not in use.
    pub id: AtomicU16,
}

#[repr(C, align(64))]
pub struct Row {
    pub meter: Meter,
    /// For a connection: its mutex and its SQLite's domain, the connection that the holder was in before, and how often
    /// it has entered this one.
    pub mutex: AtomicPtr<c_void>,
    pub domain: EnumCell<Domain>,
    pub outer: AtomicPtr<Row>,
    pub depth: AtomicU32,
    /// Whether it is known to be a connection, and not some other user of a mutex; or a thread that has opened one.
    pub is_confirmed: AtomicBool,
    pub kind: EnumCell<RowKind>,
    shared: AtomicI64,
    /// In bytes; 0 for none.
    pub limit: AtomicI64,
    pub peak: AtomicI64,
    pub page_bytes: AtomicI64,
    trigger: Trigger,
    pub census: Census,
    /// What its caches can't drop, what they may pin beyond stock's, and what its threads are making room for. Whoever
    /// adds to them takes that off again, even if the row has been reused.
    pub pinned_bytes: AtomicI64,
    pub pin_loans: AtomicUsize,
    pub wanted: AtomicUsize,
    pub refusals: AtomicU64,
    pub rollback_reserve: RollbackReserve,
    /// For a connection: its handle.
    pub db: AtomicPtr<c_void>,
    pub may_share_cache: AtomicBool,
    /// Whether it is this row that makes the connection count as open, and not [its handle](super::table::HANDLE).
    pub is_counted: AtomicBool,
    /// Its list of [statements](super::statements), if it has had one.
    pub(super) heaviest: AtomicPtr<Heaviest>,
    /// The further connections that it pays for, since they can't be told apart. Each adds one limit to its own.
    pub sharers: AtomicU32,
    pub(super) share: Share,
    pub(super) shares: Shares,
    /// For a thread: whether it seems to be working for a connection that we don't know.
    pub(super) is_in_unknown_connection: AtomicBool,
    /// For a budget: its handles and the threads that are in it.
    pub holders: AtomicUsize,
    /// For a thread: the meter that it brings to a budget.
    pub budget_meter: Meter,
    /// The next row that has ever been a thread's, if this one has.
    pub(super) next_thread: AtomicU16,
    /// The table's lock guards these three.
    pub(super) is_listed_as_thread: AtomicBool,
    pub(super) next_vacant: AtomicU16,
    pub(super) name: UnsafeCell<Text>,
}

/// For a connection: its place with the thread that pays for it among others.
pub(super) struct Share {
    /// The table's lock guards changes to it.
    pub thread: AtomicU16,
    /// Whether it is one of that thread's sharers now. Otherwise, how many of the thread's bytes may be its own.
    pub is_entered: AtomicBool,
    pub left: AtomicI64,
}

/// For a thread: how many of its bytes may be those of connections that it has left, or that have moved to another.
pub(super) struct Shares {
    pub has_had_any: AtomicBool,
    pub left: AtomicI64,
    pub moved: AtomicI64,
}

impl Shares {
    pub fn bytes(&self) -> i64 {
        self.left.load(Relaxed) + self.moved.load(Relaxed)
    }
}

// SAFETY: the name is used only under the table's lock, and the trigger only by the thread that has the connection.
unsafe impl Sync for Row {}

impl Meter {
    const fn new(id: u16) -> Self {
        Self {
            balance: AtomicI64::new(0),
            ceiling: AtomicI64::new(0),
            floor: AtomicI64::new(i64::MIN),
            id: AtomicU16::new(id),
        }
    }

    #[inline(always)]
    pub fn id(&self) -> u16 {
        self.id.load(Relaxed)
    }

    #[inline(always)]
    pub fn balance(&self) -> i64 {
        self.balance.load(Relaxed)
    }

    /// Returns false, with nothing changed, if the row has to be checked.
    #[inline(always)]
    pub fn try_add(&self, bytes: usize) -> bool {
        let balance = self.balance() + bytes as i64;
        let is_in_range = balance <= self.ceiling.load(Relaxed);
        if is_in_range {
            self.balance.store(balance, Relaxed);
        }
        is_in_range
    }

    /// As [`try_add`](Self::try_add).
    #[inline(always)]
    pub fn try_subtract(&self, bytes: usize) -> bool {
        let balance = self.balance() - bytes as i64;
        let is_in_range = balance >= self.floor.load(Relaxed);
        if is_in_range {
            self.balance.store(balance, Relaxed);
        }
        is_in_range
    }

    /// Sends its next charge to the slow path, which checks the row. Any thread may call it.
    pub fn invalidate(&self) {
        self.ceiling.store(i64::MIN, Relaxed);
    }
}

impl Row {
    pub const fn new(id: u16, kind: RowKind) -> Self {
        Self {
            meter: Meter::new(id),
            kind: EnumCell::new(kind),
            shared: AtomicI64::new(OPEN),
            trigger: Trigger::new(),
            census: Census::new(),
            budget_meter: Meter::new(0),
            // SAFETY: the rest are numbers, flags, pointers and an empty name. The compiler checks this constant.
            ..const { unsafe { core::mem::zeroed() } }
        }
    }

    /// For a vacant row, which has no bytes.
    pub(super) fn reopen(&self, kind: RowKind, limit: i64) {
        self.shared.store(OPEN, Relaxed);
        self.meter.invalidate();
        self.is_confirmed.store(false, Relaxed);
        self.may_share_cache.store(false, Relaxed);
        self.trigger.set_at_once();
        self.depth.store(0, Relaxed);
        self.sharers.store(0, Relaxed);
        self.shares.has_had_any.store(false, Relaxed);
        self.shares.moved.store(0, Relaxed);
        self.is_in_unknown_connection.store(false, Relaxed);
        self.limit.store(limit, Relaxed);
        self.peak.store(0, Relaxed);
        self.refusals.store(0, Relaxed);
        self.rollback_reserve.reset();
        self.kind.set(kind);
    }

    #[inline(always)]
    pub fn id(&self) -> u16 {
        self.meter.id()
    }

    #[inline(always)]
    pub fn has_mutex(&self, domain: Domain, mutex: *mut c_void) -> bool {
        self.mutex.load(Relaxed) == mutex && self.domain.get_relaxed() == domain
    }

    /// What all the connections that it pays for may have together; 0 for no limit.
    #[inline]
    pub fn whole_limit(&self) -> i64 {
        let (limit, sharers) = (self.limit.load(Relaxed), self.sharers.load(Relaxed));
        if sharers == 0 && !self.shares.has_had_any.load(Relaxed) || limit == 0 {
            return limit;
        }
        let is_one_itself = sharers == 0 || self.kind.get() == RowKind::Connection || self.is_confirmed.load(Relaxed);
        let whole = limit.saturating_mul(i64::from(sharers) + i64::from(is_one_itself));
        whole.saturating_add(self.shares.bytes()).min(LARGEST_LIMIT)
    }

    pub fn is_open(&self) -> bool {
        self.shared.load(Relaxed) > OPEN / 2
    }

    /// Its bytes, but for those on the meters that threads have brought.
    #[inline]
    pub fn in_use(&self) -> i64 {
        let shared = self.shared.load(Relaxed);
        self.meter.balance() + if shared > OPEN / 2 { shared - OPEN } else { shared }
    }

    /// For an open owner: the same, less its pages.
    #[inline(always)]
    pub fn unpaged(&self) -> i64 {
        self.meter.balance() + self.shared.load(Relaxed) - OPEN - self.page_bytes.load(Relaxed)
    }

    /// # Safety
    /// The thread holds the connection's mutex, or is freeing that.
    #[inline(always)]
    pub unsafe fn trigger(&self) -> &Trigger {
        &self.trigger
    }

    /// Returns true if those were the last bytes of a closed owner.
    #[must_use]
    pub fn add_shared(&self, bytes: i64) -> bool {
        self.shared.fetch_add(bytes, AcqRel) + bytes == 0
    }

    /// For the thread that uses one of its meters, while it is open.
    #[inline]
    pub fn add_on(&self, meter: &Meter, bytes: i64) {
        if ptr::eq(meter, &self.meter) {
            return meter.balance.store(meter.balance() + bytes, Relaxed);
        }
        debug_assert!(meter.id() == self.id());
        let _ = self.add_shared(meter.balance() + bytes);
        meter.balance.store(0, Relaxed);
    }

    /// For the same thread, after [`add_on`](Self::add_on): notes any peak, and lets the meter run up to that
    /// or to `threshold`.
    #[inline]
    pub fn refresh(&self, meter: Option<&Meter>, threshold: i64) {
        let in_use = self.in_use();
        let peak = self.peak.load(Relaxed).max(in_use);
        self.peak.store(peak, Relaxed);
        let Some(meter) = meter else { return };
        let mut room = peak.min(threshold) - in_use;
        if !ptr::eq(meter, &self.meter) {
            room = room.min(DRIFT);
            meter.floor.store(-DRIFT, Relaxed);
        }
        meter.ceiling.store(meter.balance() + room, Relaxed);
    }

    /// Nobody uses its meters any more. Returns true if it has no bytes.
    #[must_use]
    pub(super) fn close(&self) -> bool {
        debug_assert!(self.is_open());
        let balance = self.meter.balance.swap(0, Relaxed);
        self.add_shared(balance - OPEN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_meter_runs_up_to_the_peak_or_the_threshold() {
        let row = Row::new(3, RowKind::Connection);
        row.add_on(&row.meter, 1000);
        row.refresh(Some(&row.meter), i64::MAX);
        assert!(row.meter.try_subtract(400) && !row.meter.try_add(401) && row.meter.try_add(100));
        row.refresh(Some(&row.meter), 750);
        assert!(!row.meter.try_add(51) && row.meter.try_add(50));
        assert_eq!((row.in_use(), row.peak.load(Relaxed)), (750, 1000));
    }

    #[test]
    fn only_the_last_free_of_a_closed_owner_ends_its_row() {
        let row = Row::new(3, RowKind::Connection);
        row.add_on(&row.meter, 100);
        assert!(!row.add_shared(-100) && !row.add_shared(30));
        assert!(!row.close() && !row.is_open() && row.in_use() == 30);
        assert!(!row.add_shared(-10) && row.add_shared(-20));
    }
}
