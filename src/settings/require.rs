//! `SQALLOC_REQUIRE`: whether a setting that is bad, or that does not reach a SQLite, stops the process.

use crate::os::{process, stderr};
use core::fmt::Arguments;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

/// As the command's own failures.
const STATUS: i32 = 125;

/// It is apart from the other settings, since it is needed while they are read.
static IS_REQUIRED: AtomicBool = AtomicBool::new(false);
static IS_EXITING: AtomicBool = AtomicBool::new(false);

pub(super) fn set(is_required: bool) {
    IS_REQUIRED.store(is_required, Relaxed);
}

fn is_required() -> bool {
    IS_REQUIRED.load(Relaxed)
}

/// From now on a stop changes only the status, so what the program has printed is not lost.
pub fn note_exit() {
    IS_EXITING.store(true, Relaxed);
}

/// Prints one line, and ends the process if the operator asked for that.
pub fn warn(message: Arguments<'_>) {
    if is_required() {
        stderr::say(format_args!("stopping for SQALLOC_REQUIRE: {message}"));
        if IS_EXITING.load(Relaxed) {
            process::flush_streams();
        }
        process::exit_at_once(STATUS);
    }
    stderr::say(message);
}

/// The same for a variable that is otherwise ignored.
pub fn reject(variable_and_why: Arguments<'_>) {
    warn(format_args!("{}{variable_and_why}", if is_required() { "" } else { "ignoring " }));
}
