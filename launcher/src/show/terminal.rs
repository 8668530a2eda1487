//! The terminal that `--watch` draws on.

use std::ffi::c_int;
use std::time::Duration;
use std::{mem, ptr};

/// What ends or stops the command. The terminal gets its mode back first.
const SIGNALS: [c_int; 6] = [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGTSTP, libc::SIGPIPE];

/// Reads keys from stdin as they are pressed, if that is a terminal.
pub struct Keyboard {
    /// The mode to give back, while the terminal is in ours.
    saved_mode: Option<libc::termios>,
    /// Is readable while one of [`SIGNALS`] is held back.
    signals: c_int,
    has_ended: bool,
}

impl Keyboard {
    pub fn new() -> Self {
        // SAFETY: the set is valid.
        let signals = unsafe { libc::signalfd(-1, &signal_set(), libc::SFD_CLOEXEC) };
        let mut keyboard = Self { saved_mode: None, signals, has_ended: false };
        keyboard.take_terminal();
        keyboard
    }

    /// Waits up to `patience` for a key.
    pub fn next_key(&mut self, patience: Duration) -> Option<u8> {
        self.take_terminal();
        let keys = if self.saved_mode.is_some() { libc::STDIN_FILENO } else { -1 };
        let mut sources = [keys, self.signals].map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
        // SAFETY: `sources` is writable for its length.
        unsafe { libc::poll(sources.as_mut_ptr(), sources.len() as _, patience.as_millis() as c_int) };
        let [has_key, has_signal] = sources.map(|source| source.revents != 0);
        if has_signal {
            self.give_terminal_back();
        } else if has_key {
            let mut key = 0_u8;
            // SAFETY: `key` is one writable byte.
            if unsafe { libc::read(keys, (&raw mut key).cast(), 1) } == 1 {
                return Some(key);
            }
            self.has_ended = true;
            self.give_terminal_back();
        }
        None
    }

    fn take_terminal(&mut self) {
        // SAFETY: neither takes a pointer. A job in the background would be stopped for changing the mode.
        let is_in_background = unsafe { ![-1, libc::getpgrp()].contains(&libc::tcgetpgrp(libc::STDIN_FILENO)) };
        if self.saved_mode.is_some() || self.has_ended || self.signals < 0 || is_in_background {
            return;
        }
        // SAFETY: all zeros is a valid `termios`.
        let mut mode: libc::termios = unsafe { mem::zeroed() };
        // SAFETY: `mode` is writable.
        if unsafe { libc::tcgetattr(libc::STDIN_FILENO, &mut mode) } != 0 {
            return;
        }
        self.saved_mode = Some(mode);
        mode.c_lflag &= !(libc::ICANON | libc::ECHO);
        (mode.c_cc[libc::VMIN], mode.c_cc[libc::VTIME]) = (1, 0);
        // SAFETY: the set and the mode are valid.
        unsafe {
            libc::sigprocmask(libc::SIG_BLOCK, &signal_set(), ptr::null_mut());
            libc::tcsetattr(libc::STDIN_FILENO, libc::TCSANOW, &mode);
        }
    }

    /// A signal that was held back then has its usual effect.
    fn give_terminal_back(&mut self) {
        if let Some(mode) = self.saved_mode.take() {
            // SAFETY: the mode and the set are valid.
            unsafe {
                libc::tcsetattr(libc::STDIN_FILENO, libc::TCSANOW, &mode);
                libc::sigprocmask(libc::SIG_UNBLOCK, &signal_set(), ptr::null_mut());
            }
        }
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        self.give_terminal_back();
    }
}

fn signal_set() -> libc::sigset_t {
    // SAFETY: `sigemptyset` makes the set valid before anything is added.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigemptyset(&mut set);
        for signal in SIGNALS {
            libc::sigaddset(&mut set, signal);
        }
        set
    }
}

/// Rows and columns.
pub fn size() -> (usize, usize) {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request fills one `winsize`, or nothing.
    unsafe { libc::ioctl(libc::STDOUT_FILENO, libc::TIOCGWINSZ, &raw mut size) };
    [size.ws_row, size.ws_col].map(|count| if count == 0 { usize::MAX } else { count.into() }).into()
}

/// Cuts lines to the terminal's size, because scrolling would take the heading away.
pub fn fitted(lines: &[&str]) -> String {
    let (rows, columns) = size();
    // The cursor takes a row, and so does the count of what is left out.
    let shown = if lines.len() < rows { lines.len() } else { rows.saturating_sub(2) };
    let mut screen: String = lines[..shown].iter().flat_map(|line| line.chars().take(columns).chain(['\n'])).collect();
    if shown < lines.len() {
        screen += &format!("and {} more\n", lines.len() - shown);
    }
    screen
}

/// The local time of day.
pub fn clock() -> String {
    // SAFETY: all zeros is a valid `tm`.
    let mut parts: libc::tm = unsafe { mem::zeroed() };
    // SAFETY: the time is readable, and `parts` is writable.
    unsafe { libc::localtime_r(&libc::time(ptr::null_mut()), &mut parts) };
    format!("{:02}:{:02}:{:02}", parts.tm_hour, parts.tm_min, parts.tm_sec)
}
