//! Every constant of the policy, with its reason.
//!
//! `tests/simulator` takes each heuristic out in turn, and fails unless some trace is then clearly worse off. The
//! constants that only concern real limits have their cases in `tests/sharing.rs`.
//!
//! A name that ends in `part` is a divisor: 8 means an eighth.

/// The heuristics, which the simulator varies.
#[derive(Clone, Copy)]
pub struct Tuning {
    // Replacement.
    /// Uses within this many misses count as one: a scan comes back to a leaf after each row's other pages.
    pub correlated_uses: usize,
    /// Probation grows by this many pages for one that LRU would have kept, so it is LRU soon where LRU wins.
    pub regret: u32,
    /// This many of the newest protected pages show whether all have been abandoned.
    pub protected_sample: usize,
    /// Whether a page that comes back is protected while there is room, which keeps part of a cycle in the cache.
    pub protects_ghosts: bool,

    // Refaults.
    /// A refault scores this much, and any other miss costs 1. So fewer than an eighth of the misses are no
    /// evidence: pages that pass through more memory than the processor's caches hold cost about that much time.
    pub refault_score: u32,
    /// The score that is evidence, which a few chance refaults don't reach; and the highest, so that it ends soon.
    pub evidence_score: u32,
    pub highest_score: u32,
    /// A refault counts only if fewer pages came in between than this many times what the cache could ever get.
    pub horizon: usize,
    /// Misses whose page numbers are closer than this are one run, as in a scan of a table that lies among others.
    pub run_gap: u32,
    /// Whether writing a new page is no use of it, so that a load and two scans to index it borrow nothing.
    pub ignores_appends: bool,
    /// Whether a cache that has been emptied borrows only at a page's third miss. A loan at the second pays only if the
    /// page is used again before another connection commits.
    pub doubts_emptied: bool,

    // Balancing.
    /// A page is stale once it is this many times as old as those that another cache has to reuse.
    pub stale_after: u32,
    /// A cache is idle, and may lose its share, once the others have missed this many times its pages. Refilling it is
    /// then a small part of the misses.
    pub idle_after: u32,
    /// A cache that asks for more than a whole bound is sure of this part. Were it an equal part, connections that are
    /// seldom used would take what busy ones have on stock.
    pub assured_part: usize,
    /// Whether no page counts as stale while its cache is refaulting. The part of a long cycle that it keeps is old.
    pub spares_refaulting: bool,
    /// A cache that comes back after an absence is waited for this many times as long. Threads that take turns
    /// on a processor would otherwise empty each other's caches.
    pub patience: u32,
    /// No absence counts for more than this or its patience so far, so only absences that recur earn much.
    pub first_absence: u32,
    /// Patience loses this part at each tick of a cache's own, so one long absence is soon forgotten.
    pub patience_decay_part: u32,
    /// Whether a cache whose own pages are colder leaves another's alone.
    pub reuses_stale_first: bool,
    /// A cache takes from a peer only if that is larger by this part, so that room does not go back and forth.
    pub level_margin_part: usize,
    /// Room moves by this part of the recipient, since each move costs a barrier and a small cache may not fill more.
    pub step_part: usize,
    /// The misses between two scans for a victim, if the first found none.
    pub backoff: u32,
}

pub const TUNING: Tuning = Tuning {
    correlated_uses: 8,
    regret: 32,
    protected_sample: 32,
    protects_ghosts: true,

    refault_score: 7,
    evidence_score: 64,
    highest_score: 256,
    horizon: 1,
    run_gap: 16,
    ignores_appends: true,
    doubts_emptied: true,

    stale_after: 2,
    idle_after: 32,
    assured_part: 64,
    spares_refaulting: true,
    patience: 4,
    first_absence: 4096,
    patience_decay_part: 256,
    reuses_stale_first: true,
    level_margin_part: 16,
    step_part: 4,
    backoff: 32,
};

/// The clock moves once in this many misses of a cache, since every unpin on every thread reads it.
pub const TICK: u32 = 64;

// Limits.

/// What a cache gets whatever the limits, so that its statements run: stock's 20 pages in advance.
pub const FLOOR_BYTES: usize = 96 << 10;
pub const FLOOR_PAGES: usize = 8;
/// Memory that can't be dropped leaves all caches together this much under a soft limit: one default cache.
pub const SOFT_RESERVE_BYTES: usize = 2 << 20;
/// Under a hard limit this part of it stays in floors, or that many bytes, for whoever runs a statement.
pub const HARD_RESERVE_PART: usize = 16;
pub const HARD_RESERVE_BYTES: usize = 512 << 10;
/// Pages go only once a bound is passed by this part, so that a statement's own memory costs none.
pub const SLACK_PART: usize = 32;
/// Changed pages can't be called back. Those beyond stock's stay within this part of a limit, so that work which
/// needs three quarters of it still fits, and within that part of the cache size.
pub const PINNED_LIMIT_PART: usize = 8;
pub const PINNED_SIZE_PART: usize = 2;

// Payback.

/// Faulting a page in and giving it back takes about as long as this many reads from the kernel's cache.
pub const PAYBACK_READS: u32 = 3;
/// No cache waits for more misses than this before it borrows, which take about half a second.
pub const LONGEST_WAIT: u32 = 1 << 18;
/// The wait loses this part for each cache that might have borrowed. About one in forty then tries in vain.
pub const WAIT_DECAY_PART: u32 = 64;

// The rest bound the policy's own time and memory.

/// The pages that replacement sorts in one step, so that a reclaimer is not long in a cache.
pub const MOVES_AT_ONCE: usize = 256;
/// The refault estimator's bits: the fewest worth a block, and the most for each page that the cache has or has missed
/// lately, which comes to under 2% of their memory.
pub const LEAST_BITS: usize = 1 << 10;
pub const BITS_PER_PAGE: usize = 256;
/// Bits that pages share are resized or cleared once one in this many is set. Chance must stay well below the eighth
/// of the misses that is evidence, but matters less to the count of rereads.
pub const DENSEST_LATELY: usize = 32;
pub const DENSEST_EVER: usize = 8;
