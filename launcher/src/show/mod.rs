//! `--show`, `--watch` and `--clean`: what the command does with stats files.

mod clean;
mod json;
mod process;
mod prometheus;
mod read;
mod table;
mod terminal;

pub use clean::clean;

use crate::human::{Counted, Size};
use crate::options::Form;
use crate::output::{Failure, complain, print};
use process::Process;
use std::ffi::c_int;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;
use terminal::Keyboard;

/// Shows what can be read, and complains of the rest. Returns the exit status.
pub fn once(form: Form, paths: &[PathBuf]) -> Result<c_int, Failure> {
    let (processes, complaints) = read::all(paths);
    print(&match form {
        Form::Table if processes.is_empty() && !complaints.is_empty() => String::new(),
        Form::Table => table::render(&processes, usize::MAX, usize::MAX),
        Form::Json => json::render(&processes),
        Form::Prometheus => prometheus::render(&processes),
    })?;
    for complaint in &complaints {
        complain(complaint);
    }
    Ok(c_int::from(!complaints.is_empty()))
}

/// Redraws until `q` is pressed, or a signal ends it.
pub fn watch(paths: &[PathBuf]) -> Result<(), Failure> {
    const HOME: &str = "\x1b[H";
    const ERASE_TO_END: &str = "\x1b[J";
    if !io::stdout().is_terminal() {
        return Err(String::from("--watch needs a terminal; use --show to print the figures once").into());
    }
    let mut keyboard = Keyboard::new();
    loop {
        let (processes, complaints) = read::all(paths);
        let ((rows, columns), status) = (terminal::size(), status_line(&processes));
        let table = table::render(&processes, rows.saturating_sub(2 + complaints.len()), columns);
        let lines: Vec<&str> =
            [status.as_str()].into_iter().chain(table.lines()).chain(complaints.iter().map(String::as_str)).collect();
        print(&format!("{HOME}{ERASE_TO_END}{}", terminal::fitted(&lines)))?;
        if let Some(b'q' | b'Q') = keyboard.next_key(Duration::from_secs(1)) {
            return Ok(());
        }
    }
}

/// The time, the totals of the processes that are running, and the way out, which a narrow terminal must not cut off.
fn status_line(processes: &[Process]) -> String {
    let running: Vec<&Process> = processes.iter().filter(|process| process.is_running).collect();
    let total = |name: &str| running.iter().try_fold(0_u64, |sum, each| sum.checked_add(each.figures.find(name)?));
    let [in_use, held] = ["in_use", "held"].map(|name| Size(total(name).unwrap_or(0)));
    let open = total("open_connections").map(|open| format!(", {}", Counted(open, "connection"))).unwrap_or_default();
    format!("{}  q quits  {} running: {in_use} in use, {held} held{open}", terminal::clock(), running.len())
}
