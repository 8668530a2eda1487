//! Finds the two variables in which SQLite keeps its limits, so that we can see at a glance whether they have changed.

use super::symbols::Sqlite;
use super::variables;
use crate::account::ledger::{Limit, Limits};
use crate::os::loader::Module;

/// Values that nothing else is likely to hold, and that fit in any word.
const TRIAL: Limits = Limits { soft: 0x7E5E_ED01, hard: 0x7E5E_ED02 };

/// It is used only while that SQLite is loaded, by a thread that holds its malloc mutex or is starting it.
#[derive(Clone, Copy)]
pub struct LimitWords([*const i64; 2]);

impl LimitWords {
    /// SQLite is initializing on this thread, and its limit functions can be called. `near` is the address of any
    /// variable of its.
    pub fn find(sqlite: &Sqlite, module: Module, near: usize) -> Option<Self> {
        let set = |limits: Limits| {
            // The hard limit clamps the soft one.
            sqlite.set_limit(Limit::Hard, limits.hard);
            sqlite.set_limit(Limit::Soft, limits.soft);
        };
        let place_of = |value: i64| {
            let is_whole = |address: usize| {
                address.is_multiple_of(align_of::<i64>())
                    && variables::word_at(module, address + size_of::<i64>() - size_of::<usize>()).is_some()
            };
            variables::find(module, near, value as usize, is_whole).map(|address| address as *const i64)
        };
        let before = sqlite.limits()?;
        set(TRIAL);
        let found = place_of(TRIAL.soft).zip(place_of(TRIAL.hard)).map(|places| Self(places.into()));
        let found = found.filter(|words| words.get() == TRIAL);
        set(before);
        found.filter(|words| words.get() == before)
    }

    #[inline]
    pub fn get(self) -> Limits {
        // SAFETY: `find` checked both places, and the type's terms keep other threads away.
        let [soft, hard] = self.0.map(|place| unsafe { place.read_volatile() });
        Limits { soft, hard }
    }
}
