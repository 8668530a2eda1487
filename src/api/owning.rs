//! Who holds the memory, and limits for each.

use super::Error;
use super::stats::stats;
use crate::account::owners::listing::{self, Owner};
use crate::account::owners::refusal::{self, Refusal};
use crate::account::owners::row::{Row, RowKind};
use crate::account::owners::statements::{self, Statement};
use crate::account::owners::{current, name, table};
use crate::alloc::hooks::{self, Event};
use crate::alloc::threads;
use crate::settings;
use crate::sqlite::{inventory, registry};
use crate::util::mapped_vec::MappedVec;
use core::fmt;
use core::marker::PhantomData;

/// Fills `into` with the heaviest owners, in order, and returns how many there are in all. It allocates nothing.
pub(crate) fn heaviest(into: &mut [Owner]) -> usize {
    let stats = stats();
    listing::heaviest((stats.in_use, stats.page_bytes), into)
}

/// Up to `most` of them, and how many there are in all. There are none if the OS has no memory.
pub(crate) fn listed(most: usize) -> (MappedVec<Owner>, usize) {
    // Other threads may be opening connections.
    let room = if most > 64 { most.min(heaviest(&mut []) + 64) } else { most };
    let Some(mut owners) = MappedVec::filled(Owner::NONE, room) else { return (MappedVec::new(), 0) };
    let count = heaviest(&mut owners);
    owners.truncate(count);
    (owners, count)
}

/// Each owner's figures, the heaviest first. With the row for nobody, they add up to [`Stats::in_use`](crate::Stats).
///
/// It is empty unless owners are tracked, which a connection limit, a [`Budget`], a report or a stats file asks for.
pub fn owners() -> Vec<Owner> {
    let mut owners = Vec::new();
    loop {
        let count = heaviest(&mut owners);
        if count <= owners.len() {
            owners.truncate(count);
            return owners;
        }
        owners.resize(count + count / 8, Owner::NONE);
    }
}

/// The few prepared statements that hold the most, the heaviest first. It is empty unless `SQALLOC_TRACE_SQL` is set,
/// and covers the connections that have a figure for [`Owner::statements`].
pub fn heaviest_statements() -> Vec<Statement> {
    statements::heaviest().collect()
}

/// The last request that failed, if any has.
pub fn last_refusal() -> Option<Refusal> {
    refusal::last()
}

/// Gives each connection this limit of its own, in place of `SQALLOC_CONNECTION_LIMIT`, and returns the prior one.
/// Connections that have no mutex, as rusqlite's by default, share one for each thread.
///
/// Even with `None` it has owners tracked. Connections that are open already are counted and limited from then on.
pub fn set_connection_limit(bytes: Option<u64>) -> Option<u64> {
    settings::get();
    registry::start_tracking();
    let prior = table::set_connection_limit(table::as_limit(bytes));
    inventory::check_coverage();
    hooks::notify(Event::Adjusted);
    Some(prior as u64).filter(|&prior| prior > 0)
}

/// A named owner of memory with a limit of its own, for a tenant or a request.
///
/// What SQLite allocates on a thread that has [entered](Self::enter) it belongs to it until that is freed, on any
/// thread. At its limit it fails alone.
///
/// ```
/// sqalloc::install(sqalloc::Accounting::Ledger)?;
/// let db = rusqlite::Connection::open_in_memory()?;
/// let tenant = sqalloc::Budget::new("tenant 7", Some(4 << 20))?;
/// {
///     let _entered = tenant.enter();
///     assert!(db.query_row("SELECT randomblob(9000000)", [], |_| Ok(())).is_err());
/// }
/// assert_eq!(tenant.figures().refusals, 1);
/// db.query_row("SELECT randomblob(9000000)", [], |_| Ok(()))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Budget(pub(crate) &'static Row);

/// The thread is in a [`Budget`] until this is dropped. That is true of the thread, not of a task, so async code
/// must not hold it across an `await`.
#[must_use = "the thread leaves the budget when this is dropped"]
#[derive(Debug)]
pub struct Entered {
    before: Option<Budget>,
    not_send: PhantomData<*mut ()>,
}

impl Budget {
    /// # Errors
    /// [`Error::TooManyOwners`] if there is no room for another.
    pub fn new(name: impl AsRef<[u8]>, limit: Option<u64>) -> Result<Self, Error> {
        settings::get();
        registry::start_tracking();
        let row = table::open(RowKind::Budget, table::as_limit(limit), &name::Text::from_end(name.as_ref()));
        Ok(Self::holding(row.ok_or(Error::TooManyOwners)?))
    }

    fn holding(row: &'static Row) -> Self {
        current::hold_budget(row);
        Self(row)
    }

    /// Makes it the owner of what this thread allocates. Any number of threads may be in it, and budgets may nest:
    /// the innermost alone pays.
    pub fn enter(&self) -> Entered {
        let before = current::budget().map(Self::holding);
        enter(Some(self.0));
        Entered { before, not_send: PhantomData }
    }

    /// Its figures now.
    pub fn figures(&self) -> Owner {
        listing::figures(self.0)
    }
}

/// Returns the budget that the thread was in.
pub(crate) fn enter(budget: Option<&'static Row>) -> Option<&'static Row> {
    if budget.is_some() {
        threads::leave_fast_paths();
        threads::make_own_row();
    }
    current::enter_budget(budget)
}

impl Clone for Budget {
    fn clone(&self) -> Self {
        Self::holding(self.0)
    }
}

impl Drop for Budget {
    fn drop(&mut self) {
        current::release_budget(self.0);
    }
}

impl fmt::Debug for Budget {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.figures().fmt(out)
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        enter(self.before.as_ref().map(|before| before.0));
    }
}
