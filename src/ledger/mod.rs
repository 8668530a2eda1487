//! Statistics and the hard limit: totals under a mutex, with per-thread credit in front.
//!
//! The [`books`] count every byte that is in use *or* lent to a thread as credit, and keep that sum under
//! the hard limit. A thread spends and regains credit in its own [`account`] with plain loads and stores,
//! and comes to the books when it has none left or more than its window. Before a request is refused,
//! all credit is recalled, so idle threads never cause a refusal.
//!
//! Current figures are the books less the accounts' credit. The peak is exact with one account; each
//! further one adds an error of at most [`WINDOW`].
//!
//! `tests/ledger_model.rs` compiles `account`, `books` and `tally` against loom's version of [`sync`].

mod account;
mod books;
mod limits;
mod status;
pub mod sync;
mod tally;

pub use account::{Account, Owner, WINDOW};
pub use books::{Change, Figures, Mark};
pub use limits::{Limit, Limits};
pub use status::{Status, status};
pub use tally::Ledger;

use crate::os::lock::ForkLock;

impl<C> Ledger<C> {
    pub const fn new() -> Self {
        Self::from_parts(sync::Lock::new(books::Books::new()), sync::AtomicI64::new(0), sync::AtomicI64::new(0))
    }

    pub fn fork_lock(&self) -> &dyn ForkLock {
        &self.books
    }
}
