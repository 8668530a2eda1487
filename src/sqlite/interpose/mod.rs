//! What only the C libraries need: being in front of a shared SQLite, and then getting out of its way.
//!
//! Our `sqlite3_` symbols exist for programs with no SQLite, but the loader binds every other module to
//! them too. So when we hear of a [`loading`], we work out each module's [`binding`] to the SQLite that it
//! would have had without us, and write that into the module. Its calls then go straight there, or through
//! the few [`fronts`] and [`shortcuts`] of that very copy. No call has to be traced to its caller, but for
//! those that still reach our symbols, which are [`forward`]ed.
//!
//! A SQLite that is [`hidden`] in its module needs no binding, only to be found. Some modules are [`unheard`] as they load.

mod binding;
pub mod forward;
mod fronts;
mod hidden;
pub mod loading;
mod others;
mod restart;
mod shortcuts;
pub mod unheard;
