//! Finds SQLite's private variables, which have no names that we can ask for. Each probe has SQLite store a value that
//! nothing else is likely to hold, and scans the module's variables for it.

mod limit_variables;
mod options;
mod status_table;

pub use limit_variables::LimitVariables;
pub use options::{Options, options};
pub use status_table::StatusTable;

use super::instance::Instance;
use crate::os::loader::{self, Module};

const WORD: usize = size_of::<usize>();
/// No system protects memory in smaller pieces.
const PAGE: usize = 4096;

/// Returns whether it is known now. See [`StatusTable::find`].
pub fn find_status_table(instance: &Instance) -> bool {
    debug_assert_eq!(instance.phase(), super::phase::Phase::Decided);
    let table = &instance.status_table;
    if table.get().is_none() && instance.has_mutexes() {
        table.set(StatusTable::find(instance));
    }
    table.get().is_some()
}

/// See [`LimitVariables::find`].
pub fn find_limit_variables(instance: &Instance) {
    debug_assert_eq!(instance.phase(), super::phase::Phase::Decided);
    let Instance { status_table, limit_variables, .. } = instance;
    if let (None, Some(table), Some(module)) = (limit_variables.get(), status_table.get(), instance.module) {
        limit_variables.set(LimitVariables::find(&instance.sqlite, module, table.0));
    }
}

/// Whether the word at an aligned address is one of the module's variables, and can be read.
fn is_variable(module: Module, address: usize) -> bool {
    module.variables().any(|range| range.contains(&address) && range.contains(&(address + WORD - 1)))
        && loader::is_readable(address)
}

/// The address of a word that holds `value` and that `is_wanted`. The search spreads out from `near`, or from the
/// first variable, because a program may have gigabytes of its own.
fn scan(module: Module, near: usize, value: usize, is_wanted: impl Fn(usize) -> bool) -> Option<usize> {
    let all = module.variables().reduce(|all, next| all.start.min(next.start)..all.end.max(next.end))?;
    let middle = if all.contains(&near) { near } else { all.start } / PAGE * PAGE;
    let in_page = |page: usize| {
        for range in module.variables() {
            let (start, end) = (range.start.max(page).next_multiple_of(WORD), range.end.min(page + PAGE) / WORD * WORD);
            // A program may keep a stack with a guard page among its variables.
            if start >= end || !loader::is_readable(start) {
                continue;
            }
            for address in (start..end).step_by(WORD) {
                // SAFETY: an aligned word of a readable page. Volatile, since other threads may write to their
                // variables.
                if unsafe { (address as *const usize).read_volatile() } == value && is_wanted(address) {
                    return Some(address);
                }
            }
        }
        None
    };
    (0..=all.len() / PAGE + 1)
        .find_map(|step| in_page(middle + step * PAGE).or_else(|| in_page(middle.checked_sub((step + 1) * PAGE)?)))
}
