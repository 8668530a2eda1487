//! What only the C libraries need: interposing on a shared SQLite, and then getting out of its way.
//!
//! Our `sqlite3_` symbols exist for programs with no SQLite, but the loader binds every other module to
//! them too. So when we detect a [`loading`], we work out each module's [`binding`] to the SQLite that it
//! would have had without us, and write that into the module. Its calls then go straight there, or through
//! the few [`wrappers`] and [`shortcuts`] of that very copy. No call has to be traced to its caller, but for
//! those that still reach our symbols, which are [`forward`]ed.
//!
//! A SQLite that is [`hidden`] in its module needs no binding, only to be found. Some modules load [`unannounced`].

mod binding;
pub mod forward;
mod hidden;
pub mod loading;
mod others;
mod restart;
mod shortcuts;
pub mod unannounced;
mod wrappers;

use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

struct Interposer {
    /// The loader's generation when we last looked at every module.
    caught_up_with: AtomicU64,
    /// How often we have bound the modules anew; 0 as long as no SQLite has come by.
    bindings: AtomicU32,
    /// An address in the SQLite that all modules see; 0 until there is one.
    global_sqlite: AtomicUsize,
}

static INTERPOSER: Interposer = Interposer {
    caught_up_with: AtomicU64::new(u64::MAX),
    bindings: AtomicU32::new(0),
    global_sqlite: AtomicUsize::new(0),
};
