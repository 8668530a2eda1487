//! What happens when the process starts, forks and exits.

pub mod fork;
mod report;

use crate::allocator::control::{self, Kind};
use crate::backends::debug;
use crate::config::settings;
use crate::os::{loader, stderr};

/// Ahead of the program's own constructors.
#[used]
#[unsafe(link_section = ".init_array.00100")]
static AT_LOAD: extern "C" fn() = at_load;

/// After the program's `atexit` handlers and destructors, so those may still free.
#[used]
#[unsafe(link_section = ".fini_array.00100")]
static AT_EXIT: extern "C" fn() = at_exit;

extern "C" fn at_load() {
    fork::register();
    loader::stay_loaded();
    let settings = settings::get();
    if settings.report.is_some() || settings.injects_faults || control::kind() == Kind::Debug {
        stderr::keep_for_exit();
    }
}

extern "C" fn at_exit() {
    let settings = settings::get();
    match settings.report {
        Some(format) => report::print(format),
        None if settings.injects_faults => report::print_faults(),
        None => {}
    }
    if control::kind() == Kind::Debug {
        debug::report_at_exit();
    }
}
