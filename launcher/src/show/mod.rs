//! `--show` and `--watch`: the figures in stats files.

mod json;
mod prometheus;
mod read;
mod table;

use crate::options::Form;
use crate::output::{Failure, complain, print};
use std::convert::Infallible;
use std::ffi::c_int;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

/// Shows what can be read, and complains of the rest. Returns the exit status.
pub fn once(form: Form, paths: &[PathBuf]) -> Result<c_int, Failure> {
    let (processes, complaints) = read::all(paths);
    print(&match form {
        Form::Table if processes.is_empty() && !complaints.is_empty() => String::new(),
        Form::Table => table::render(&processes),
        Form::Json => json::render(&processes),
        Form::Prometheus => prometheus::render(&processes),
    })?;
    complaints.iter().for_each(|complaint| complain(complaint));
    Ok(c_int::from(!complaints.is_empty()))
}

/// Redraws until a signal ends it. It sets no mode of the terminal, so there is nothing to restore.
pub fn watch(paths: &[PathBuf]) -> Result<Infallible, Failure> {
    const HOME: &str = "\x1b[H";
    const ERASE_TO_END: &str = "\x1b[J";
    if !io::stdout().is_terminal() {
        return Err(String::from("--watch needs a terminal; use --show to print the figures once").into());
    }
    loop {
        let (processes, complaints) = read::all(paths);
        let table = table::render(&processes);
        let lines: Vec<&str> = table.lines().chain(complaints.iter().map(String::as_str)).collect();
        print(&format!("{HOME}{ERASE_TO_END}{}", fitted(&lines)))?;
        thread::sleep(Duration::from_secs(1));
    }
}

/// Cuts lines to the terminal's size, because scrolling would take the heading away.
fn fitted(lines: &[&str]) -> String {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request fills one `winsize`, or nothing.
    unsafe { libc::ioctl(libc::STDOUT_FILENO, libc::TIOCGWINSZ, &raw mut size) };
    let [rows, columns] = [size.ws_row, size.ws_col].map(|count| if count == 0 { usize::MAX } else { count.into() });
    // The cursor takes a row, and so does the count of what is left out.
    let shown = if lines.len() < rows { lines.len() } else { rows.saturating_sub(2) };
    let mut screen: String = lines[..shown].iter().flat_map(|line| line.chars().take(columns).chain(['\n'])).collect();
    if shown < lines.len() {
        screen += &format!("and {} more\n", lines.len() - shown);
    }
    screen
}
