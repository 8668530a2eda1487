//! A program for `tests/c/steps.c`, and the settings that it runs under.

use std::fmt;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
/// As in `steps.c`.
pub const BUDGETS: usize = 2;

#[derive(Clone, Debug, Default)]
pub struct Step {
    pub kind: &'static str,
    /// Its line for the interpreter.
    pub line: String,
    /// The bytes that fill the caches it uses, or `None` if its reads depend on the schedule even on stock.
    pub refill: Option<u64>,
    /// The percentage that it sets the sizes to.
    pub resize: Option<u64>,
}

/// Each size in percent of the least that leaves stock's room, or 0 for none.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub cache_size: u64,
    pub soft_limit: u64,
    pub hard_limit: u64,
    pub connection_limit: u64,
    pub budget_limit: u64,
    /// Whether steps set the sizes, in place of variables.
    pub by_calls: bool,
    pub wraps_sqlites_cache: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Program {
    pub settings: Settings,
    /// The slots in each budget.
    pub budgets: [Vec<usize>; BUDGETS],
    /// The slots that are in shared-cache mode.
    pub sharers: Vec<usize>,
    /// Makes the files and opens the connections.
    pub setup: Vec<Step>,
    /// Any of these can be left out, and the rest still run.
    pub steps: Vec<Step>,
}

impl Program {
    pub fn all_steps(&self) -> impl Iterator<Item = &Step> {
        self.setup.iter().chain(&self.steps)
    }
}

impl fmt::Display for Program {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        self.all_steps().try_for_each(|step| writeln!(text, "{}", step.line))
    }
}
