//! The only calls that go up from one layer to a higher one. Each does nothing until that layer has set it, so a program
//! that never starts a SQLite or a stats file runs none of their code. No fast path comes here.

use crate::account::ledger::Domain;
use crate::account::owners::current;
use crate::account::owners::name::Text;
use crate::account::owners::row::Row;
use crate::os::cell::FnCell;

pub struct Hooks {
    /// To `sqlite`, and from there to the page caches: frees that many bytes of idle pages if it can, for a request in
    /// that domain. It may be called from inside any allocation.
    pub reclaim: Hook<fn(Domain, usize, Reason) -> Reclaimed>,
    /// To `stats_file`: the figures may have changed. It may read them, but must not allocate.
    pub notify: Hook<fn(Event)>,
    /// To `sqlite`: finds the statement that a connection is running, on the thread that is allocating for it.
    pub running_statement: Hook<fn(&Row) -> Option<Running>>,
}

type Hook<F> = FnCell<Option<F>>;

pub static HOOKS: Hooks = Hooks { reclaim: Hook::none(), notify: Hook::none(), running_statement: Hook::none() };

/// Why idle pages have to go.
#[derive(Clone, Copy, PartialEq)]
pub enum Reason {
    LoweredLimit,
    /// A cache has no page to go on with.
    NoPage,
    /// Any other request would be refused.
    NoRoom,
    /// The request passes the soft limit. It is strict in a SQLite that was built to free pages at once then.
    SoftLimit {
        is_strict: bool,
    },
    /// That owner is at its own limit, and only its own pages help.
    Owner(u16),
}

#[derive(Clone, Copy, Default)]
pub struct Reclaimed {
    pub bytes: usize,
    /// Whether more idle pages will be within reach once some other thread has run.
    pub is_pending: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Event {
    /// An allocation, resize or free took the ledger's lock, or a page cache passed on its counts.
    Charged,
    /// One of the owners' [totals](crate::account::owners::totals) may have changed, or a connection's census.
    Changed,
    /// A request failed.
    Refused,
    /// Something else changed the figures: a limit, a trim or a reset.
    Adjusted,
    /// A SQLite is beyond our reach, and so may never cause another event.
    Uncovered,
}

/// A statement that has begun and not ended.
pub struct Running {
    pub text: Text,
    /// If not, it has returned a row, and the program may be doing something else.
    pub is_in_its_first_step: bool,
}

pub(super) fn reclaim(domain: Domain, bytes: usize, reason: Reason) -> Reclaimed {
    HOOKS.reclaim.get().map_or_else(Reclaimed::default, |reclaim| reclaim(domain, bytes, reason))
}

/// The caller is not inside its account, and holds no lock that reading the figures takes.
#[inline(always)]
pub fn notify(event: Event) {
    debug_assert!(!super::threads::is_in_account());
    if let Some(notify) = HOOKS.notify.get() {
        notify(event);
    }
}

/// `None` also unless the thread is in one connection that we know.
pub(super) fn running_statement() -> Option<Running> {
    HOOKS.running_statement.get()?(current::sole_connection()?)
}
