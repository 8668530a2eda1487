//! Finds the two variables in which SQLite keeps its limits, so that we can see at a glance whether they have changed.

use crate::account::ledger::Limits;
use crate::os::loader::Module;
use crate::sqlite::symbols::Sqlite;

/// Values that nothing else is likely to hold, and that fit in any word.
const TRIAL: Limits = Limits { soft: 0x7E5E_ED01, hard: 0x7E5E_ED02 };

/// It is used only while that SQLite is loaded, by a thread that holds its malloc mutex or is starting it.
#[derive(Clone, Copy)]
pub struct LimitVariables([*const i64; 2]);

impl LimitVariables {
    /// SQLite is initializing on this thread, and its limit functions can be called. `near` is the address of any
    /// variable of its.
    pub(super) fn find(sqlite: &Sqlite, module: Module, near: usize) -> Option<Self> {
        let place_of = |value: i64| {
            let is_whole = |address: usize| {
                address.is_multiple_of(align_of::<i64>())
                    && super::is_variable(module, address + size_of::<i64>() - super::WORD)
            };
            super::scan(module, near, value as usize, is_whole).map(|address| address as *const i64)
        };
        let before = sqlite.limits()?;
        sqlite.set_limits(TRIAL);
        let found = place_of(TRIAL.soft).zip(place_of(TRIAL.hard)).map(|places| Self(places.into()));
        let found = found.filter(|variables| variables.get() == TRIAL);
        sqlite.set_limits(before);
        found.filter(|variables| variables.get() == before)
    }

    #[inline]
    pub fn get(self) -> Limits {
        // SAFETY: `find` checked both places, and the type's terms keep other threads away.
        let [soft, hard] = self.0.map(|place| unsafe { place.read_volatile() });
        Limits { soft, hard }
    }
}
