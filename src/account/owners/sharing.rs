//! The limit of a thread that pays for several connections, since it can't tell which it is working for.
//!
//! Each adds to that limit the most of the thread's bytes that can be its own. That is a whole limit while the thread is
//! inside it, and afterwards no more than the thread had as it left.

use super::OWNERS;
use super::row::Row;
use super::table::{self, NOBODY};
use core::sync::atomic::Ordering::Relaxed;

/// The thread holds that connection's mutex, and another's.
pub fn enter(connection: &Row, thread: &Row) {
    if connection.share.thread.load(Relaxed) != thread.id() {
        let _held = OWNERS.table.lock();
        if let Some((before, bytes)) = detach(connection) {
            // Its blocks stay there. The bound keeps a connection that moves to and fro from adding without end.
            let all = limit_of(before).saturating_mul(i64::from(OWNERS.sharers.load(Relaxed)) + 1);
            before.shares.moved.store((before.shares.moved.load(Relaxed) + bytes).min(all), Relaxed);
        }
        connection.share.thread.store(thread.id(), Relaxed);
        thread.shares.has_had_any.store(true, Relaxed);
        OWNERS.sharers.fetch_add(1, Relaxed);
    }
    if !connection.share.is_entered.swap(true, Relaxed) {
        thread.sharers.fetch_add(1, Relaxed);
        thread.shares.left.fetch_sub(connection.share.left.swap(0, Relaxed), Relaxed);
    }
    // What the thread pays from now on may turn out to be this one's.
    connection.meter.invalidate();
}

/// For a connection that this thread has entered so, and now leaves.
#[cold]
pub fn leave(connection: &Row) {
    connection.share.is_entered.store(false, Relaxed);
    let Some(thread) = table::row(connection.share.thread.load(Relaxed)) else { return };
    let in_use = thread.in_use().max(0);
    let left = in_use.min(limit_of(thread));
    connection.share.left.store(left, Relaxed);
    thread.shares.left.fetch_add(left, Relaxed);
    thread.shares.moved.fetch_min(in_use, Relaxed);
    thread.sharers.fetch_sub(1, Relaxed);
    thread.meter.invalidate();
}

/// For an owner that has ended.
pub fn end(row: &Row) {
    if row.share.thread.load(Relaxed) != NOBODY {
        let _held = OWNERS.table.lock();
        detach(row);
    }
    if row.shares.has_had_any.load(Relaxed) {
        let _held = OWNERS.table.lock();
        table::rows().filter(|each| each.share.thread.load(Relaxed) == row.id()).for_each(|each| _ = detach(each));
    }
}

/// Returns the connection's thread, and what it had left there. The table's lock is held.
fn detach(connection: &Row) -> Option<(&'static Row, i64)> {
    let thread = table::row(connection.share.thread.swap(NOBODY, Relaxed))?;
    let left = connection.share.left.swap(0, Relaxed);
    OWNERS.sharers.fetch_sub(1, Relaxed);
    thread.sharers.fetch_sub(connection.share.is_entered.swap(false, Relaxed).into(), Relaxed);
    thread.shares.left.fetch_sub(left, Relaxed);
    thread.meter.invalidate();
    Some((thread, left))
}

fn limit_of(thread: &Row) -> i64 {
    Some(thread.limit.load(Relaxed)).filter(|&limit| limit > 0).unwrap_or(i64::MAX)
}

/// The bytes that a thread has paid for that connection among others, and that can't be the others'.
#[cold]
pub fn paid_for(connection: &Row) -> i64 {
    let Some(thread) = table::row(connection.share.thread.load(Relaxed)) else { return 0 };
    let entered = i64::from(thread.sharers.load(Relaxed)) - i64::from(connection.share.is_entered.load(Relaxed));
    let left = thread.shares.bytes() - connection.share.left.load(Relaxed);
    let others = thread.limit.load(Relaxed).saturating_mul(entered).saturating_add(left);
    // One that may have a whole limit there may have run away with more.
    if others < limit_of(thread) { (thread.in_use() - others).max(0) } else { 0 }
}
