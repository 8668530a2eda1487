//! The accounts: how much memory is in use, whose it is, and what each may have.
//!
//! The [`ledger`] has the totals and the hard limit, and is exact. [`owners`] divides the same bytes among connections,
//! budgets and threads. A thread reaches its place in both through its [`thread_state`].

pub mod ledger;
pub mod owners;
pub mod thread_state;
