//! The functions that we give to SQLite. It passes them nothing that would tell which copy calls, so each domain has a
//! set of its own.

use super::{connections, lifecycle, mutexes, page_cache, registry};
use crate::account::ledger::Domain;
use crate::alloc::methods::for_domain;
use core::ffi::{c_int, c_void};

/// Each row makes a field, and for each domain a C function that calls the row's body with that domain's instance
/// first.
macro_rules! callbacks {
    ($($name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)? = $body:path;)+) => {
        pub struct Callbacks {
            $(pub $name: unsafe extern "C" fn($($type),*) $(-> $result)?,)+
        }

        fn table<const DOMAIN: usize>() -> Callbacks {
            $(unsafe extern "C" fn $name<const DOMAIN: usize>($($argument: $type),*) $(-> $result)? {
                // SAFETY: SQLite's call, passed on. It got this function from the instance registered in the domain.
                unsafe { $body(registry::at(Domain::new(DOMAIN)), $($argument),*) }
            })+
            Callbacks { $($name: $name::<DOMAIN>),+ }
        }
    };
}

callbacks! {
    init(argument: *mut c_void) -> c_int = lifecycle::init;
    shutdown(argument: *mut c_void) = lifecycle::shutdown;
    allocate_mutex(kind: c_int) -> *mut c_void = lifecycle::allocate_mutex;
    end_mutexes() -> c_int = lifecycle::end_mutexes;
    mutex_held(mutex: *mut c_void) -> c_int = mutexes::check::<true>;
    mutex_not_held(mutex: *mut c_void) -> c_int = mutexes::check::<false>;
    mutex_enter(mutex: *mut c_void) = mutexes::enter;
    mutex_leave(mutex: *mut c_void) = mutexes::leave;
    mutex_free(mutex: *mut c_void) = mutexes::free;
    mutex_try(mutex: *mut c_void) -> c_int = mutexes::try_enter;
    enter_tracked(mutex: *mut c_void) = mutexes::enter_tracked;
    leave_tracked(mutex: *mut c_void) = mutexes::leave_tracked;
    opened(db: *mut c_void, error: *mut c_void, routines: *const c_void) -> c_int = connections::opened;
    init_cache(argument: *mut c_void) -> c_int = lifecycle::init_cache;
    watch_cache(argument: *mut c_void) -> c_int = lifecycle::watch_cache;
    shut_cache_down(argument: *mut c_void) = lifecycle::shut_cache_down;
    cache_create(page_size: c_int, extra: c_int, purgeable: c_int) -> *mut c_void = page_cache::create;
}

pub fn of(domain: Domain) -> Callbacks {
    for_domain!(table, domain)
}
