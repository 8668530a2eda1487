//! Gives the child of a fork the whole size and limit, whatever the parent's other threads were doing.
//!
//! A cache whose user was in the middle of a call is *abandoned*. It may be half changed, so the child can never evict
//! from it. Its pages are still shared with the parent and cost the child nothing, so they are written off there.

use super::member::{Member, MemberRef};
use super::{POOL, quota, registry};
use crate::account::owners::row::{Row, RowKind};
use crate::account::owners::table;
use crate::alloc::LEDGER;
use crate::os::lock::ForkLock;
use crate::pcache::counters;
use core::sync::atomic::Ordering::Relaxed;

pub fn lock() -> &'static dyn ForkLock {
    &POOL.fork_barrier
}

/// # Safety
/// The caller is the process's only thread, and the parent held [`lock`] for the fork.
pub unsafe fn forget_other_threads() {
    POOL.fork_barrier.reset();
    // Only what has to change is written, since that copies its memory.
    for entry in POOL.entries.iter() {
        entry.claim.release_if_claimed();
        if entry.freeing.load(Relaxed) > 0 {
            entry.freeing.store(0, Relaxed);
        }
    }
    for entry in registry::entries() {
        // SAFETY: it is occupied, and no other thread is left to close it.
        let member = unsafe { MemberRef::of(entry) };
        if member.lock.is_busy() && member.write_off.get().is_none() {
            member.abandon(entry);
        }
    }
    quota::recount();
}

/// What an abandoned cache no longer counts for.
#[derive(Clone, Copy)]
pub struct WriteOff {
    bytes: usize,
    /// A budget outlives the lost thread, unlike its connection.
    budget: Option<(&'static Row, i64)>,
}

impl Member {
    fn abandon(&self, entry: &registry::Entry) {
        // How many of them are still charged is not known then, and no more may be written off than are.
        let bytes = if entry.is_emptying.load(Relaxed) { 0 } else { entry.quota.held() };
        let budget = table::row(entry.sole_owner()).filter(|row| row.kind.get() == RowKind::Budget && row.is_open());
        // One byte stays, so that the row is not reused while these pages name it.
        let budget = budget.map(|row| (row, (row.in_use().min(bytes as i64) - 1).max(0)));
        let write_off = WriteOff { bytes, budget };
        self.charge(write_off, -1);
        entry.note_emptying();
        entry.quota.end();
        self.write_off.set(Some(write_off));
        self.lock.revoke();
    }

    /// For the user, inside the lock, in case the child uses an abandoned cache after all.
    #[inline]
    pub fn undo_write_off(&self) {
        if let (Some(write_off), Some(entry)) = (self.write_off.take(), self.entry.get()) {
            self.charge(write_off, 1);
            entry.quota.set_held(write_off.bytes);
        }
    }

    #[cold]
    fn charge(&self, WriteOff { bytes, budget }: WriteOff, sign: i64) {
        LEDGER.correct(self.domain, sign * bytes as i64);
        if self.is_native {
            counters::correct_bytes(sign * bytes as i64);
        }
        if let Some((row, bytes)) = budget {
            let _ = row.add_shared(sign * bytes);
            row.page_bytes.fetch_add(if self.is_native { sign * bytes } else { 0 }, Relaxed);
        }
    }
}
