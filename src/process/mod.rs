//! What happens when the process starts, forks and exits.
//!
//! So that a program without SQLite holds little of our code resident, what it runs from here is inlined
//! into a few functions, and those share the section `sqalloc_always`.

mod fork;
mod json;
mod report;
mod text;

use crate::alloc::control::{self, Kind};
use crate::backends::debug;
use crate::os::process::Children;
use crate::os::stderr::{self, Stderr};
use crate::os::{self, loader, process};
use crate::sqlite::{coverage, survey};
use crate::{api, settings, stats_file};
use core::fmt::Write;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};
use report::Report;
use std::sync::OnceLock;

os::at_load_and_exit!(at_load, at_exit);

/// Whether the linker already marked this module as never to be unloaded.
static IS_PERMANENT: AtomicBool = AtomicBool::new(false);

/// The process that reports even if it never has a SQLite: the one that was launched, or else the one that
/// loaded us. Other processes' lines would end up in output that their parents capture.
static ALWAYS_REPORTS: AtomicU32 = AtomicU32::new(0);
static CHILDREN_AT_START: OnceLock<Children> = OnceLock::new();

/// For libsqalloc.so, before libc is initialized.
#[cfg(feature = "interpose")]
#[inline(always)]
pub fn at_relocation() {
    IS_PERMANENT.store(true, Relaxed);
    fork::register();
}

#[inline(always)]
fn at_load() {
    fork::register();
    if !IS_PERMANENT.load(Relaxed)
        && let Some(own) = loader::own_module()
    {
        // SQLite and exiting threads hold pointers into this library.
        loader::pin(own);
    }
    if settings::look() {
        prepare_to_speak();
    }
}

#[inline(never)]
fn prepare_to_speak() {
    let settings = settings::get();
    stderr::remember();
    stats_file::start();
    ALWAYS_REPORTS.store(settings.launched.unwrap_or_else(process::id), Relaxed);
    if settings.report.is_some() || settings.injects_faults || control::kind() == Kind::Debug {
        stderr::keep_for_exit();
    }
    if settings.report.is_some() && ALWAYS_REPORTS.load(Relaxed) == process::id() {
        CHILDREN_AT_START.get_or_init(Children::now);
        survey::abrupt_runtime().into_iter().for_each(warn_of_no_report);
    }
}

fn warn_of_no_report(runtime: &str) {
    let advice = match survey::program_obstacle() {
        None => "SQALLOC_STATS_FILE keeps the figures of any SQLite that it uses",
        // The warning about the limit says it all.
        Some(_) if coverage::has_limits() => return,
        Some(why) => why,
    };
    stderr::say(format_args!("a {runtime} program exits without printing the report: {advice}"));
}

#[inline(always)]
fn at_exit() {
    if settings::is_any_set() || control::kind() == Kind::Debug {
        speak();
    }
}

#[inline(never)]
fn speak() {
    let settings = settings::get();
    if fork::interrupted_us() {
        let state = if settings.report == Some(settings::Report::Json) { "{\"active\":true}\n" } else { INTERRUPTED };
        if settings.report.is_some() {
            _ = Stderr::new().write_str(state);
        }
        return;
    }
    if (settings.report.is_some() || coverage::is_watched()) && survey::is_redundant() {
        return;
    }
    if coverage::is_watched() {
        settings::note_exit();
        survey::audit(true);
    }
    stats_file::finish();
    match settings.report.map(|format| (format, Report::gather())) {
        Some((_, report)) if report.is_empty() && ALWAYS_REPORTS.load(Relaxed) != process::id() => {}
        Some((settings::Report::Json, report)) if report.is_empty() && may_be_a_wrapper() => {}
        Some((_, report)) if report.is_empty() && may_be_a_wrapper() => _ = text::write_for_wrapper(&mut Stderr::new()),
        Some((settings::Report::Json, report)) => _ = json::write(&mut Stderr::new(), &report),
        Some((settings::Report::Text, report)) => _ = text::write(&mut Stderr::new(), &report),
        // A shell or `make` that merely passes the variable on has nothing to say.
        None if settings.injects_faults && control::has_served() => {
            stderr::say(format_args!("{}", text::Faults(&api::stats())))
        }
        None => {}
    }
    if control::kind() == Kind::Debug {
        debug::report_at_exit();
    }
}

/// For a process that had no use for SQLite. A shell or `npm` can't tell how the programs that it started have fared.
fn may_be_a_wrapper() -> bool {
    CHILDREN_AT_START.get().is_some_and(|then| then.has_had_any())
}

const INTERRUPTED: &str = "sqalloc: active, with no figures: a signal handler called exit during an allocation\n";
