//! The functions that stand in front of one shared SQLite's, for what its mutexes can't tell us: that the program
//! chose another allocator, lifted the operator's limits from that one, or wants so many bytes released. They are
//! unsafe on the terms that sqlite3.h gives.

use crate::account::ledger::Limit;
use crate::ffi::{SQLITE_CONFIG_MALLOC, SQLITE_OK};
use crate::sqlite::instance::{Phase, Served, Standing};
use crate::sqlite::registry::{self, for_index};
use crate::sqlite::{attach, limits, status};
use core::ffi::{CStr, c_int, c_void};

pub const NAMES: [&CStr; 4] =
    [c"sqlite3_config", c"sqlite3_release_memory", c"sqlite3_soft_heap_limit64", c"sqlite3_hard_heap_limit64"];

/// In the order of [`NAMES`].
pub fn of(served: &Served) -> [usize; NAMES.len()] {
    fn addresses<const INDEX: usize>() -> [usize; NAMES.len()] {
        let functions = [
            config::<INDEX> as *const (),
            release_memory::<INDEX> as _,
            soft_heap_limit64::<INDEX> as _,
            hard_heap_limit64::<INDEX> as _,
        ];
        functions.map(|function| function as usize)
    }
    for_index!(addresses, served.index)
}

fn served<const INDEX: usize>() -> &'static Served {
    // SAFETY: `of` hands these functions out only for a registered copy.
    unsafe { registry::at(INDEX) }
}

/// On Linux a variadic call passes integers and pointers as any other does. No option takes more than three.
unsafe extern "C" fn config<const INDEX: usize>(
    option: c_int,
    a: *mut c_void,
    b: *mut c_void,
    c: *mut c_void,
) -> c_int {
    #[inline(never)]
    unsafe fn config(served: &Served, option: c_int, [a, b, c]: [*mut c_void; 3]) -> c_int {
        let follows = served.hears_config() && served.standing.get() != Standing::TooLate;
        if follows {
            attach::before_config(served);
        }
        // SAFETY: the caller's arguments, in the registers that they came in.
        let result = unsafe { (served.sqlite.host.config)(option, a, b, c) };
        if (option, result, served.phase.get()) == (SQLITE_CONFIG_MALLOC, SQLITE_OK, Phase::Running) {
            // A wrapper that comes at the very end of initialization.
            served.stop_being_plain();
        }
        if follows {
            attach::after_config(served, (result == SQLITE_OK).then_some((option, a.addr() as c_int)));
        }
        result
    }
    // SAFETY: the same terms.
    unsafe { config(served::<INDEX>(), option, [a, b, c]) }
}

extern "C" fn release_memory<const INDEX: usize>(bytes: c_int) -> c_int {
    status::release_memory(served::<INDEX>(), bytes).unwrap_or_else(|| served::<INDEX>().sqlite.release_memory(bytes))
}

#[inline(never)]
fn set_limit(served: &Served, which: Limit, limit: i64) -> i64 {
    let prior = served.sqlite.set_limit(which, limit);
    if limit >= 0 {
        limits::follow(served);
    }
    prior
}

extern "C" fn soft_heap_limit64<const INDEX: usize>(limit: i64) -> i64 {
    set_limit(served::<INDEX>(), Limit::Soft, limit)
}

extern "C" fn hard_heap_limit64<const INDEX: usize>(limit: i64) -> i64 {
    set_limit(served::<INDEX>(), Limit::Hard, limit)
}
