//! What happens when the process starts, forks and exits.
//!
//! So that a program without SQLite holds little of our code resident, what it runs from here is inlined
//! into a few functions, and those share the section `sqalloc_always`.

mod fork;
mod json;
mod report;
mod text;

use crate::alloc::control::{self, BackendKind};
use crate::backends::debug;
use crate::os::process::Children;
use crate::os::stderr::{self, Stderr};
use crate::os::{self, loader, process};
use crate::settings::{self, ReportFormat};
use crate::sqlite::{coverage, inventory};
use crate::{api, stats_file};
use core::fmt::Write;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};
use report::ExitReport;
use std::sync::OnceLock;

os::at_load_and_exit!(at_load, at_exit);

struct Process {
    /// Whether the linker already marked this module as never to be unloaded.
    is_permanent: AtomicBool,
    has_fork_handlers: AtomicBool,
    /// The process that reports even if it never has a SQLite: the one that was launched, or else the one that
    /// loaded us. Other processes' lines would end up in output that their parents capture.
    always_reports: AtomicU32,
}

static PROCESS: Process = Process {
    is_permanent: AtomicBool::new(false),
    has_fork_handlers: AtomicBool::new(false),
    always_reports: AtomicU32::new(0),
};
/// Apart, since it does not start as zeros, and every process writes to the rest.
static CHILDREN_AT_START: OnceLock<Children> = OnceLock::new();

/// For libsqalloc.so, before libc is initialized.
#[inline(always)]
pub fn at_relocation() {
    PROCESS.is_permanent.store(true, Relaxed);
    fork::register();
}

#[inline(always)]
fn at_load() {
    fork::register();
    if !PROCESS.is_permanent.load(Relaxed)
        && let Some(own) = loader::own_module()
    {
        // SQLite and exiting threads hold pointers into this library.
        loader::pin(own);
    }
    if settings::scan_environment() {
        prepare_output();
    }
}

#[inline(never)]
fn prepare_output() {
    let settings = settings::get();
    stderr::remember();
    stats_file::start();
    PROCESS.always_reports.store(settings.launched.unwrap_or_else(process::id), Relaxed);
    if settings.report.is_some() || settings.injects_faults || control::kind() == BackendKind::Debug {
        stderr::keep_for_exit();
    }
    if settings.report.is_some() && PROCESS.always_reports.load(Relaxed) == process::id() {
        CHILDREN_AT_START.get_or_init(Children::now);
        warn_of_no_report();
    }
}

fn warn_of_no_report() {
    let Some(runtime) = inventory::abrupt_runtime() else { return };
    let advice = match inventory::program_obstacle() {
        None => "SQALLOC_STATS_FILE keeps the figures of any SQLite that it uses",
        // The warning about the limit says it all.
        Some(_) if coverage::has_limits() => return,
        Some(why) => why,
    };
    stderr::print_line(format_args!("a {runtime} program exits without printing the report: {advice}"));
}

#[inline(always)]
fn at_exit() {
    if settings::is_any_set() || control::kind() == BackendKind::Debug {
        write_output();
    }
}

#[inline(never)]
fn write_output() {
    let settings = settings::get();
    if fork::interrupted_us() {
        match settings.report {
            Some(ReportFormat::Json) => _ = Stderr::new().write_str("{\"active\":true}\n"),
            Some(ReportFormat::Text) => _ = Stderr::new().write_str(INTERRUPTED),
            None => {}
        }
        return;
    }
    if (settings.report.is_some() || coverage::is_watched()) && inventory::is_redundant() {
        return;
    }
    if coverage::is_watched() {
        settings::note_exit();
        inventory::audit(true);
    }
    stats_file::finish();
    if let Some(format) = settings.report {
        write_report(format);
    } else if settings.injects_faults && control::has_had_requests() {
        // A shell or `make` that merely passes the variable on has nothing to say.
        stderr::print_line(format_args!("{}", text::faults(&api::stats())));
    }
    if control::kind() == BackendKind::Debug {
        debug::report_at_exit();
    }
}

fn write_report(format: ReportFormat) {
    let report = ExitReport::gather();
    if report.is_empty() && PROCESS.always_reports.load(Relaxed) != process::id() {
        return;
    }
    // A shell or `npm` can't tell how the programs that it started have fared.
    let only_started_others = report.is_empty() && CHILDREN_AT_START.get().is_some_and(|then| then.has_had_any());
    let out = &mut Stderr::new();
    match format {
        ReportFormat::Json if only_started_others => {}
        ReportFormat::Json => json::write(out, &report),
        ReportFormat::Text if only_started_others => _ = text::write_for_parent(out),
        ReportFormat::Text => _ = text::write(out, &report),
    }
}

const INTERRUPTED: &str = "sqalloc: active, with no figures: a signal handler called exit during an allocation\n";
