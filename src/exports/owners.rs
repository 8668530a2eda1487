//! The `sqalloc_` functions about owners. Their comments go into the C header.

use super::sqalloc::write_struct;
use crate::account::owners::row::Row;
use crate::account::owners::{listing, statements, table};
use crate::api::{self, Budget, Owner, Refusal, Statement};
use crate::settings;
use core::ffi::{CStr, c_char, c_int, c_longlong};
use core::{mem, ptr};

/// A named owner of memory with a limit of its own, for a tenant or a request.
#[allow(non_camel_case_types)]
pub struct sqalloc_budget {
    _opaque: (),
}

fn handle_of(row: Option<&'static Row>) -> *mut sqalloc_budget {
    row.map_or(ptr::null(), ptr::from_ref).cast_mut().cast()
}

/// # Safety
/// `budget` is NULL, or came from `sqalloc_budget_new` and has not been freed.
unsafe fn row_of(budget: *const sqalloc_budget) -> Option<&'static Row> {
    // SAFETY: the caller's promise.
    unsafe { budget.cast::<Row>().as_ref() }
}

/// Gives each connection a limit of its own, in place of `SQALLOC_CONNECTION_LIMIT`.
/// 0 is no limit, and a negative one only asks. Returns the prior limit. Even 0 has
/// owners tracked. Open connections are counted and limited from then on.
#[unsafe(no_mangle)]
pub extern "C" fn sqalloc_connection_limit(bytes: c_longlong) -> c_longlong {
    settings::get();
    match u64::try_from(bytes) {
        Ok(bytes) => api::set_connection_limit(Some(bytes).filter(|&bytes| bytes > 0)).unwrap_or(0) as c_longlong,
        Err(_) => table::connection_limit(),
    }
}

/// Fills up to `count` owners, the heaviest first, and returns how many there are:
/// `sqalloc_get_owners(owners, 16, sizeof *owners)`. All of them add up to the
/// snapshot's `in_use`. There are none unless owners are tracked, or if `size` is
/// too small for the fields up to `limit`.
///
/// # Safety
/// `owners` has room for `count` of `size` bytes each, or is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_get_owners(owners: *mut Owner, count: usize, size: usize) -> usize {
    if size < mem::offset_of!(Owner, pinned_bytes) {
        return 0;
    }
    if owners.is_null() {
        return api::owning::heaviest(&mut []);
    }
    let (listed, total) = api::owning::listed(count);
    for (index, &owner) in listed.iter().enumerate() {
        // SAFETY: no more than `count` are listed. The caller's struct may be another release's, shorter or longer.
        unsafe { write_struct(owner, owners.byte_add(index * size), size) };
    }
    if listed.len() < count { listed.len() } else { total }
}

/// Fills up to `count` of the few prepared statements that hold the most, the heaviest
/// first, and returns how many it filled: `sqalloc_get_statements(all, 5, sizeof *all)`.
/// There are none unless `SQALLOC_TRACE_SQL` is set.
///
/// # Safety
/// `statements` has room for `count` of `size` bytes each, or is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_get_statements(statements: *mut Statement, count: usize, size: usize) -> usize {
    let heaviest = statements::heaviest().take(if statements.is_null() { 0 } else { count }).enumerate();
    // SAFETY: the caller's promise.
    heaviest.map(|(index, each)| unsafe { write_struct(each, statements.byte_add(index * size), size) }).count()
}

/// Describes the last request that failed: `sqalloc_last_refusal(&last, sizeof last)`.
/// Returns 0, with nothing written, if none has.
///
/// # Safety
/// `size` bytes at `refusal` are writable, or it is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_last_refusal(refusal: *mut Refusal, size: usize) -> c_int {
    let Some(last) = api::last_refusal() else { return 0 };
    // SAFETY: the caller's promise.
    unsafe { write_struct(last, refusal, size) };
    1
}

/// Makes a budget with this limit in bytes; 0 is no limit. Returns NULL if there is
/// no room for another owner.
///
/// # Safety
/// `name` is a C string, or NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_budget_new(name: *const c_char, limit: u64) -> *mut sqalloc_budget {
    // SAFETY: the caller's promise.
    let name = if name.is_null() { c"" } else { unsafe { CStr::from_ptr(name) } };
    let budget = Budget::new(name.to_bytes(), Some(limit).filter(|&limit| limit > 0));
    handle_of(budget.ok().map(|budget| mem::ManuallyDrop::new(budget).0))
}

/// Makes `budget` the owner of what this thread allocates, or none if it is NULL.
/// Returns the budget that the thread was in; pass that to go back.
///
/// # Safety
/// `budget` is NULL, or has not been freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_budget_enter(budget: *mut sqalloc_budget) -> *mut sqalloc_budget {
    // SAFETY: the caller's promise.
    handle_of(api::owning::enter(unsafe { row_of(budget) }))
}

/// Reads one budget's figures: `sqalloc_budget_figures(budget, &owner, sizeof owner)`.
///
/// # Safety
/// `budget` has not been freed, and `size` bytes at `owner` are writable. Either may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_budget_figures(budget: *const sqalloc_budget, owner: *mut Owner, size: usize) {
    // SAFETY: the caller's promise.
    unsafe { write_struct(row_of(budget).map_or(Owner::NONE, listing::figures), owner, size) };
}

/// Gives the handle up. The budget lasts while any thread is in it, and is listed
/// until its memory has been freed. NULL is ignored.
///
/// # Safety
/// `budget` is not used again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqalloc_budget_free(budget: *mut sqalloc_budget) {
    // SAFETY: the caller's promise.
    drop(unsafe { row_of(budget) }.map(Budget));
}
