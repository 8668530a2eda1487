//! What happens when the process starts, forks and exits.
//!
//! So that a program without SQLite holds little of our code resident, what it runs is inlined into a few
//! functions, and those share the section `sqalloc_always`.

mod fork;
mod report;

use crate::allocator::control::{self, Kind};
use crate::backends::debug;
use crate::config::settings;
use crate::os::{loader, stderr};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Ahead of the program's own constructors.
#[used]
#[unsafe(link_section = ".init_array.00100")]
static AT_LOAD: extern "C" fn() = at_load;

/// After the program's `atexit` handlers and destructors, so those may still free.
#[used]
#[unsafe(link_section = ".fini_array.00100")]
static AT_EXIT: extern "C" fn() = at_exit;

/// Whether the linker already marked this module as never to be unloaded.
static IS_PERMANENT: AtomicBool = AtomicBool::new(false);

/// For libsqalloc.so, before libc is initialized.
#[inline(always)]
pub fn at_relocation() {
    IS_PERMANENT.store(true, Relaxed);
    fork::register();
}

#[unsafe(link_section = "sqalloc_always")]
extern "C" fn at_load() {
    fork::register();
    if !IS_PERMANENT.load(Relaxed) {
        loader::stay_loaded();
    }
    if settings::look() && has_something_to_say() {
        stderr::keep_for_exit();
    }
}

#[inline(always)]
fn has_something_to_say() -> bool {
    settings::wants_report() || control::kind() == Kind::Debug
}

#[unsafe(link_section = "sqalloc_always")]
extern "C" fn at_exit() {
    if has_something_to_say() {
        say_it();
    }
}

#[inline(never)]
fn say_it() {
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
