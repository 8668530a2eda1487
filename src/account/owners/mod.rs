//! Whose memory is it: a connection's, a budget's, a thread's or nobody's.
//!
//! Each owner has a [`row`] in the [`table`], and its number is in the prefix of each of its blocks. The
//! [`index`] finds a connection's by its mutex. [`current`] knows which owner the thread is working for, which pays
//! through a [`payer`], or by [`sharing`] if that is in doubt. [`listing`] reads the figures, and [`refusal`]
//! remembers the last refusal.
//!
//! A connection's [`census`] says what its memory is, and is taken by a [`schedule`].

pub mod census;
pub mod current;
pub mod index;
mod last_resort;
pub mod listing;
pub mod name;
pub mod payer;
pub mod refusal;
pub mod row;
pub mod schedule;
mod sharing;
pub mod statements;
pub mod table;
pub mod totals;
