//! What is known of the last request that failed.

use super::OWNERS;
use super::listing::OwnerKind;
use super::name::{self, Letter, Text};
use super::row::Row;
use super::table::{self, NOBODYS};
use crate::os::lock::ForkLock;
use core::fmt;

use core::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

/// Why a request failed.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The process's hard limit.
    HardLimit = 1,
    /// The connection limit, or a budget's.
    OwnersLimit,
    /// The operating system, or a fixed buffer, had no more memory.
    System,
    /// Simulated out-of-memory.
    Simulated,
}

/// A request that failed. New fields are only ever added at the end.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// When, in milliseconds since 1970 began.
    pub unix_millis: u64,
    /// The bytes asked for.
    pub request: u64,
    /// The limit that it met; 0 if it met none.
    pub limit: u64,
    /// Which limit that was.
    pub cause: Cause,
    /// What kind of thing its owner was.
    pub owner_kind: OwnerKind,
    /// That owner's path or name, ended by a NUL.
    pub owner: [Letter; 256],
    /// The start of the running statement's text, ended by a NUL. It is empty unless `SQALLOC_TRACE_SQL` is set.
    pub sql: [Letter; 256],
}

pub fn includes_sql() -> bool {
    OWNERS.includes_sql.load(Relaxed)
}

pub fn set_includes_sql(includes_sql: bool) {
    OWNERS.includes_sql.store(includes_sql, Relaxed);
}

impl Cause {
    /// The word that the reports use.
    pub fn name(self) -> &'static str {
        ["hard_limit", "owners_limit", "system", "simulated"][self as usize - 1]
    }
}

impl Refusal {
    /// Its owner's path or name, which need not be UTF-8.
    pub fn owner(&self) -> &[u8] {
        name::bytes(&self.owner)
    }

    /// The start of the running statement's text, if that was asked for and could be had.
    pub fn sql(&self) -> &[u8] {
        name::bytes(&self.sql)
    }
}

/// One line, without the time and the statement.
impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "refused {} bytes ", self.request)?;
        match self.cause {
            Cause::HardLimit => write!(out, "at the hard limit of {}", self.limit),
            Cause::OwnersLimit => write!(out, "at the {}'s limit of {}", self.owner_kind.name(), self.limit),
            Cause::System => write!(out, "for lack of memory"),
            Cause::Simulated => write!(out, "by simulation"),
        }?;
        write!(out, " to {}", self.owner().escape_ascii())
    }
}

impl fmt::Debug for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Refusal({self})")
    }
}

pub fn fork_lock() -> &'static dyn ForkLock {
    &OWNERS.last_refusal
}

/// The caller holds none of our locks.
#[cold]
#[inline(never)]
pub fn note(owner: Option<&Row>, request: usize, cause: Cause, limit: i64, sql: impl FnOnce() -> Text) {
    let owner = owner.unwrap_or(&NOBODYS);
    owner.refusals.fetch_add(1, Relaxed);
    owner.rollback_reserve.reset();
    let refusal = Refusal {
        unix_millis: SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64),
        request: request as u64,
        limit: limit as u64,
        cause,
        owner_kind: OwnerKind::of(owner.kind.get()),
        owner: table::name_of(owner).to_array(),
        sql: if includes_sql() { sql().to_array() } else { [0; _] },
    };
    *OWNERS.last_refusal.lock() = Some(refusal);
}

pub fn last() -> Option<Refusal> {
    *OWNERS.last_refusal.lock()
}
