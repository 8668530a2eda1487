//! The snapshot of the allocator's figures, for Rust and for C.

use crate::allocator::{LEDGER, control, pressure};
use crate::backends::fault;
use crate::config::settings;
use crate::ledger::Mark;

/// The allocator's figures at one moment. New fields are only ever added at the end.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Usable bytes in live blocks.
    pub in_use: u64,
    /// The most that `in_use` has been since the peak was last reset.
    pub peak: u64,
    /// Live blocks.
    pub blocks: u64,
    /// Bytes held from the OS, in use or not.
    pub held: u64,
    /// Requests that failed: at the hard limit, for lack of memory, or by injection.
    pub refusals: u64,
    /// The largest size asked for.
    pub largest_request: u64,
    /// The soft limit in force on our heap; 0 for none.
    pub soft_limit: u64,
    /// The hard limit in force on our heap; 0 for none.
    pub hard_limit: u64,
    /// Requests counted since faults were last armed.
    pub fault_requests: u64,
    /// How many of those were made to fail.
    pub faults_fired: u64,
}

/// Reads the allocator's figures. They are exact while no other thread is inside an allocation.
pub fn stats() -> Stats {
    settings::get();
    let (figures, limits) = (LEDGER.figures(None), pressure::limits());
    Stats {
        in_use: figures.bytes as u64,
        peak: figures.peak_bytes as u64,
        blocks: figures.blocks as u64,
        held: control::backend().held() as u64,
        refusals: figures.refusals as u64,
        largest_request: figures.largest_request as u64,
        soft_limit: limits.soft as u64,
        hard_limit: limits.hard as u64,
        fault_requests: fault::requests(),
        faults_fired: fault::fired(),
    }
}

/// Lowers [`Stats::peak`] to the current use, and returns what it was.
pub fn reset_peak() -> u64 {
    LEDGER.figures(Some(Mark::Bytes)).peak_bytes as u64
}
