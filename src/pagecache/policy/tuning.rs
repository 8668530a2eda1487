//! Every constant of the policy, with its reason.
//!
//! `tests/simulator` takes each heuristic out in turn, and fails unless some trace is then clearly worse off. The
//! constants that only concern real limits have their cases in `tests/sharing.rs`.

/// A field whose name ends in `_part` is a divisor: 8 means an eighth.
#[derive(Clone, Copy)]
pub struct Tuning {
    // Replacement.
    /// Uses within this many placements count as one: a scan by an index asks for each page many times in a row.
    pub correlated_uses: usize,
    /// Probation starts with this part of the cache, and keeps at least that. The rest is safe from a scan.
    pub first_probation_part: u32,
    pub least_probation_part: u32,
    /// Probation grows by this many pages for one that LRU would have kept, so it is LRU soon where LRU wins.
    pub regret: u32,
    /// Whether a page that comes back is protected while there is room, which keeps part of a cycle in the cache.
    pub protects_ghosts: bool,
    pub moves_on_hit: bool,

    // Refaults.
    /// A refault scores this much, and any other miss costs 1. So fewer than an eighth of the misses are no
    /// evidence: pages that pass through more memory than the processor's caches hold cost about that much time.
    pub refault_score: u32,
    /// The score that is evidence, which a few chance refaults don't reach; and the highest, so that it ends soon.
    pub evidence_score: u32,
    pub highest_score: u32,
    /// A refault counts only if fewer pages came in between than this many times what the cache could ever get.
    pub horizon: usize,

    // Balancing.
    /// A page is stale once all caches have missed this many times as many pages as its own holds. A share that stock
    /// would have kept waits longer, so that refilling it is a small part of the misses that it saved.
    pub stale_after: usize,
    pub stale_share_after: usize,
    /// A cache that comes back after an absence is waited for this many times as long. Threads that take turns
    /// on a processor would otherwise empty each other's caches.
    pub patience: u32,
    /// Patience loses this part at each tick of a cache's own, so one long absence is soon forgotten.
    pub patience_decay_part: u32,
    /// Whether a cache whose own next victim is nearly stale leaves the others alone.
    pub reuses_stale_first: bool,
    /// A cache takes from a peer only if that is larger by this part, so that room does not go back and forth.
    pub level_margin_part: usize,
    /// Room moves by this part of the recipient, since each move costs a barrier and a small cache may not fill more.
    pub step_part: usize,
    /// The misses between two scans for a victim, if the first found none.
    pub backoff: u32,
    /// The clock moves once in this many misses of a cache, since every unpin on every thread reads it.
    pub tick: u32,

    // Limits.
    /// What a cache gets whatever the limits, so that its statements run: stock's 20 pages in advance.
    pub floor_bytes: usize,
    pub floor_pages: usize,
    /// Memory that can't be dropped leaves all caches together this much under a soft limit: one default cache.
    pub soft_reserve_bytes: usize,
    /// Under a hard limit this part of it stays in floors, or that many bytes, for whoever runs a statement.
    pub hard_reserve_part: usize,
    pub hard_reserve_bytes: usize,
    /// Pages go only once a bound is passed by this part, so that a statement's own memory costs none.
    pub slack_part: usize,
    /// Changed pages can't be called back. Those beyond stock's stay within this part of a limit, so that work which
    /// needs three quarters of it still fits, and within that part of the cache size.
    pub pinned_limit_part: usize,
    pub pinned_size_part: usize,
}

pub const TUNING: Tuning = Tuning {
    correlated_uses: 8,
    first_probation_part: 4,
    least_probation_part: 16,
    regret: 32,
    protects_ghosts: true,
    moves_on_hit: false,

    refault_score: 7,
    evidence_score: 64,
    highest_score: 256,
    horizon: 1,

    stale_after: 2,
    stale_share_after: 32,
    patience: 4,
    patience_decay_part: 64,
    reuses_stale_first: true,
    level_margin_part: 8,
    step_part: 4,
    backoff: 32,
    tick: 64,

    floor_bytes: 96 << 10,
    floor_pages: 8,
    soft_reserve_bytes: 2 << 20,
    hard_reserve_part: 16,
    hard_reserve_bytes: 512 << 10,
    slack_part: 32,
    pinned_limit_part: 8,
    pinned_size_part: 2,
};
