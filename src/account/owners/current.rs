//! Which owner the thread is working for: the budget that it has entered, or else the connection whose mutex it
//! holds, or else itself, once the process has a connection with no mutex.
//!
//! A thread that holds several connections' mutexes may be working for any of them, since coroutines take turns without
//! a call that we could intercept. It then pays itself, and they are [`sharing`] its limit.

use super::row::{Meter, Row, RowKind};
use super::{OWNERS, name, sharing, table};
use crate::account::thread_state::{ThreadState, this_thread};
use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};

/// A connection takes far less before it is known to be one.
const MOST_FOR_OPENING: i64 = 128 << 10;

/// The meter on which the thread's owner pays, if it has one at hand.
#[inline(always)]
pub fn meter() -> Option<&'static Meter> {
    this_thread().meter.get()
}

#[inline(always)]
pub fn connection() -> Option<&'static Row> {
    this_thread().connection.get()
}

#[inline(always)]
pub fn budget() -> Option<&'static Row> {
    this_thread().budget.get()
}

#[inline(always)]
pub fn own_row() -> Option<&'static Row> {
    this_thread().own_row.get()
}

/// For a connection that has no mutex. From now on, what belongs to no other owner belongs to its thread.
pub fn let_threads_own() {
    if !threads_own() {
        OWNERS.threads_own.store(true, Relaxed);
    }
}

#[inline(always)]
pub fn threads_own() -> bool {
    OWNERS.threads_own.load(Relaxed)
}

/// Gives the thread a row. [`end_thread`] has to follow as it exits.
pub fn start_thread() {
    let name = name::Text::format(format_args!("thread {}", OWNERS.threads.fetch_add(1, Relaxed) + 1));
    this_thread().own_row.set(table::open(RowKind::Thread, 0, &name));
    choose_meter();
}

pub fn end_thread() {
    enter_budget(None);
    if let Some(row) = own_row() {
        this_thread().own_row.set(None);
        choose_meter();
        close(row);
    }
}

/// For a connection or a thread that has ended.
pub fn close(row: &Row) {
    sharing::end(row);
    table::close(row);
}

/// Has the thread pay on the meter that goes with its owner, unless it is in a budget.
#[inline(always)]
pub fn choose_meter() {
    if budget().is_none() {
        let row = match connection() {
            None => payer_outside_connections(this_thread()),
            Some(row) if outer_of(row).is_none() => Some(row),
            Some(_) => payer_among_several(),
        };
        this_thread().meter.set(row.map(|row| &row.meter));
    }
}

#[inline(always)]
fn payer_outside_connections(thread: &ThreadState) -> Option<&'static Row> {
    thread.own_row.get().filter(|own| threads_own() || own.is_in_unknown_connection.load(Relaxed))
}

#[cold]
fn payer_among_several() -> Option<&'static Row> {
    sole_connection().or_else(|| {
        let own = own_row()?;
        confirmed_connections().for_each(|row| sharing::enter(row, own));
        Some(own)
    })
}

fn confirmed_connections() -> impl Iterator<Item = &'static Row> {
    connections().filter(|row| row.is_confirmed.load(Relaxed))
}

/// The connection that the thread is working for, if there is no doubt of that. One that is being opened counts.
pub fn sole_connection() -> Option<&'static Row> {
    connection().filter(|last| !last.is_confirmed.load(Relaxed) || confirmed_connections().nth(1).is_none())
}

/// Before the thread is charged `bytes`. A mutex of the program's own looks like that of a connection which is being
/// opened, but must not shelter what is done under it.
pub fn pass_over_other_mutexes(bytes: usize) {
    let is_no_connection =
        |row: &&Row| !row.is_confirmed.load(Relaxed) && row.in_use().saturating_add(bytes as i64) > MOST_FOR_OPENING;
    while let Some(row) = connection().filter(is_no_connection) {
        leave_connection(row);
    }
}

/// Notes that the thread is using pages outside any connection that we know, or that this has ended. It is working for
/// one with no mutex, or has been in its call since before tracking started.
pub fn set_in_unknown_connection(is_inside: bool) {
    if let Some(own) = own_row() {
        own.is_in_unknown_connection.store(is_inside, Relaxed);
        choose_meter();
    }
}

#[inline(always)]
pub fn is_in_unknown_connection(thread: &ThreadState) -> bool {
    thread.own_row.get().is_some_and(|own| own.is_in_unknown_connection.load(Relaxed))
}

/// The thread has just taken that connection's mutex, and did not hold it before.
#[inline(always)]
pub fn enter_connection(thread: &ThreadState, row: &'static Row) {
    debug_assert!(!connections().any(|held| ptr::eq(held, row)), "the list of held connections would be a circle");
    let outer = thread.connection.replace(Some(row));
    row.outer.store(outer.map_or(ptr::null(), ptr::from_ref).cast_mut(), Relaxed);
    if thread.budget.get().is_none() {
        thread.meter.set(if outer.is_none() { Some(row) } else { payer_among_several() }.map(|row| &row.meter));
    }
}

#[inline(always)]
fn outer_of(row: &Row) -> Option<&'static Row> {
    // SAFETY: null, or a row.
    unsafe { row.outer.load(Relaxed).as_ref() }
}

/// The connections whose mutexes the thread holds, the latest first.
#[inline(always)]
pub fn connections() -> impl Iterator<Item = &'static Row> {
    core::iter::successors(connection(), |row| outer_of(row))
}

/// For a connection that the thread holds: its memory but for pages, with that of whoever is paying in its place.
pub fn level_of(row: &Row) -> i64 {
    let payer = budget().or_else(|| table::row(meter()?.id())).filter(|&payer| !ptr::eq(payer, row));
    row.unpaged() + payer.map_or(0, Row::unpaged)
}

/// Whether that is the only connection that the thread is in, and has been paying for itself.
#[inline(always)]
pub fn is_alone(thread: &ThreadState, row: &Row) -> bool {
    let meter = thread.meter.get().map_or(ptr::null(), ptr::from_ref);
    ptr::eq(meter, &row.meter) && outer_of(row).is_none() && !row.share.is_entered.load(Relaxed)
}

/// As [`leave_connection`], for the last that the thread entered, if that [is alone](is_alone).
#[inline(always)]
pub fn leave_only_connection(thread: &ThreadState) {
    thread.connection.set(None);
    thread.meter.set(payer_outside_connections(thread).map(|row| &row.meter));
}

/// The thread is about to let go of that connection's mutex, which need not be the last that it took.
#[inline(always)]
pub fn leave_connection(row: &Row) {
    let is_row = |other: Option<&Row>| other.is_some_and(|other| ptr::eq(other, row));
    if is_row(connection()) {
        this_thread().connection.set(outer_of(row));
    } else if let Some(inner) = connections().find(|inner| is_row(outer_of(inner))) {
        inner.outer.store(row.outer.load(Relaxed), Relaxed);
    }
    if row.share.is_entered.load(Relaxed) {
        sharing::leave(row);
    }
    choose_meter();
}

/// Makes that budget the thread's owner, or none. Returns the one before, which the thread no longer holds.
pub fn enter_budget(new: Option<&'static Row>) -> Option<&'static Row> {
    let (old, budget_meter) = (budget(), own_row().map(|own| &own.budget_meter));
    if let Some(new) = new {
        hold_budget(new);
    }
    if let Some(budget_meter) = budget_meter {
        // The thread may have got its row only after it entered that one.
        if let Some(old) = old.filter(|old| old.id() == budget_meter.id()) {
            old.add_on(budget_meter, 0);
        }
        budget_meter.id.store(new.map_or(0, Row::id), Relaxed);
        budget_meter.invalidate();
    }
    this_thread().budget.set(new);
    this_thread().meter.set(budget_meter);
    choose_meter();
    if let Some(old) = old {
        release_budget(old);
    }
    old
}

pub fn hold_budget(row: &Row) {
    row.holders.fetch_add(1, Relaxed);
}

pub fn release_budget(row: &Row) {
    debug_assert!(row.kind.get() == RowKind::Budget && row.holders.load(Relaxed) > 0);
    if row.holders.fetch_sub(1, AcqRel) == 1 {
        table::close(row);
    }
}
