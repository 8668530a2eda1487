//! Whose memory is it: a connection's, a budget's, a thread's or nobody's.
//!
//! Each owner has a [`row`] in the [`table`], and its number is in the prefix of each of its blocks. The
//! [`index`] finds a connection's by its mutex. [`current`] knows which owner the thread is working for, which pays
//! through a [`payer`], or by [`sharing`] if that is in doubt. [`listing`] reads the figures, and [`refusal`]
//! remembers the last refusal.
//!
//! A connection's [`census`] says what its memory is, and is taken by a [`schedule`].

pub mod census;
pub mod current;
pub mod index;
pub mod listing;
pub mod name;
pub mod payer;
pub mod refusal;
mod rollback_reserve;
pub mod row;
pub mod schedule;
mod sharing;
pub mod statements;
pub mod sums;
pub mod table;

use crate::os::lock::Lock;
use crate::os::sync::AtomicI64;
use crate::util::stable_vec::StableVec;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU16, AtomicU32, AtomicUsize};

/// What many calls read comes first, and a lock's alignment keeps the rest off its cache line.
#[repr(C)]
struct Owners {
    /// There is no way back, since blocks keep their owners.
    is_tracking: AtomicBool,
    /// Whether there is a connection with no mutex. What belongs to no other owner then belongs to its thread.
    threads_own: AtomicBool,
    has_overflowed: AtomicBool,
    /// Whether a connection was opened before tracking started, and whether one will close unnoticed.
    has_untracked: AtomicBool,
    has_uncounted: AtomicBool,
    /// `SQALLOC_TRACE_SQL`.
    includes_sql: AtomicBool,
    /// The limit of each connection, and of each thread that works for connections with no mutex.
    connection_limit: AtomicI64,
    /// The slots of the [`index`], after a word that counts them.
    index: AtomicPtr<usize>,
    table: Lock<table::Table>,
    last_refusal: Lock<Option<refusal::Refusal>>,
    sums: [AtomicI64; sums::SUMS],
    /// How many threads have been given a row, and the first of the rows that have ever been a thread's.
    threads: AtomicUsize,
    first_thread: AtomicU16,
    /// How many connections are [`sharing`] a thread's limit. The table's lock guards changes to it.
    sharers: AtomicU32,
    rows: StableVec<row::Row, 64>,
}

static OWNERS: Owners = Owners {
    is_tracking: AtomicBool::new(false),
    threads_own: AtomicBool::new(false),
    has_overflowed: AtomicBool::new(false),
    has_untracked: AtomicBool::new(false),
    has_uncounted: AtomicBool::new(false),
    includes_sql: AtomicBool::new(false),
    connection_limit: AtomicI64::new(0),
    index: AtomicPtr::new(ptr::null_mut()),
    table: Lock::new(table::Table::NEW),
    last_refusal: Lock::new(None),
    sums: [const { AtomicI64::new(0) }; _],
    threads: AtomicUsize::new(0),
    first_thread: AtomicU16::new(0),
    sharers: AtomicU32::new(0),
    rows: StableVec::new(),
};
