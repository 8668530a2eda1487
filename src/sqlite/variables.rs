//! Looks among a module's variables for one of SQLite's that has no name we can ask for.

use crate::os::loader::{self, Module};

const WORD: usize = size_of::<usize>();
/// No system protects memory in smaller pieces.
const PAGE: usize = 4096;

/// The word at an aligned address, if it is one of the module's variables.
pub fn word_at(module: Module, address: usize) -> Option<usize> {
    let is_inside = module.variables().any(|range| range.contains(&address) && range.contains(&(address + WORD - 1)));
    if !is_inside || !loader::is_readable(address) {
        return None;
    }
    // SAFETY: just checked. Volatile, since other threads may write to their variables.
    Some(unsafe { (address as *const usize).read_volatile() })
}

/// The address of a word that holds `value` and that `is_wanted`. The search spreads out from `near`, or from the
/// first variable, because a program may have gigabytes of its own.
pub fn find(module: Module, near: usize, value: usize, is_wanted: impl Fn(usize) -> bool) -> Option<usize> {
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
                // SAFETY: an aligned word of a readable page. Volatile, as above.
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
