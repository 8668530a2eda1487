//! Running a command, and checking what it did.

use crate::{Json, Scratch, shared_library};
use std::env;
use std::ffi::OsStr;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus, Stdio};

/// Runs a command that must succeed, and returns its output.
pub fn succeed(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}: {}\n{stdout}\n{stderr}", output.status);
    stdout.into_owned()
}

/// Passes `present` on. What is absent is skipped with a notice, or fails if `NO_SKIPS` is set.
pub fn available(what: &str, present: bool) -> bool {
    assert!(present || env::var_os("NO_SKIPS").is_none(), "{what} is missing, and NO_SKIPS is set");
    if !present {
        // Past the test harness, which would hide `eprintln!`.
        let _ = std::io::Write::write_all(&mut std::io::stderr(), format!("skipped: needs {what}\n").as_bytes());
    }
    present
}

/// Whether this command succeeds, on the terms of [`available`].
pub fn has_tool(words: &[&str]) -> bool {
    let output = Command::new(words[0]).args(&words[1..]).stdin(Stdio::null()).output();
    available(&format!("`{}`", words.join(" ")), output.is_ok_and(|output| output.status.success()))
}

/// A command that inherits no preloaded library and no `SQALLOC_` variable.
pub fn clean_command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    // Cargo's library path has unoptimized builds of libsqalloc.so in it.
    command.env_remove("LD_PRELOAD").env_remove("LD_LIBRARY_PATH");
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("SQALLOC_")) {
        command.env_remove(name);
    }
    command
}

/// A command, to be run in an empty folder with no `SQALLOC_` variable but those given.
pub struct Run {
    command: Command,
    label: String,
    wants_report: bool,
}

/// What a command did.
#[derive(Debug)]
pub struct Outcome {
    /// The command, for messages.
    pub label: String,
    /// How it ended.
    pub status: ExitStatus,
    /// What it printed.
    pub stdout: String,
    /// What it complained of, without JSON reports.
    pub stderr: String,
    /// The last JSON report, or null.
    pub report: Json,
}

impl Run {
    /// A program and its arguments.
    pub fn new(words: &[impl AsRef<OsStr>]) -> Self {
        let mut command = clean_command(&words[0]);
        command.args(&words[1..]);
        Self { command, label: String::new(), wants_report: false }
    }

    pub(crate) fn labelled(self, label: String) -> Self {
        Self { label, ..self }
    }

    /// Has another program start it.
    pub fn under(self, wrapper: impl AsRef<OsStr>) -> Self {
        let mut command = Command::new(wrapper);
        command.arg(self.command.get_program()).args(self.command.get_args());
        for (name, value) in self.command.get_envs() {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        Self { command, ..self }
    }

    /// Sets a variable.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Asks for the exit report, which [`ok`](Self::ok) then requires to say "active".
    pub fn with_report(self) -> Self {
        // A report has owners tracked, which takes other paths. `ALL_TRACKED` runs every test that way.
        let owners = if env::var_os("ALL_TRACKED").is_some() { "1" } else { "0" };
        Self { wants_report: true, ..self }.env("SQALLOC_STATS", "json").env("SQALLOC_OWNERS", owners)
    }

    /// Preloads sqalloc, [`with_report`](Self::with_report).
    pub fn preloaded(self) -> Self {
        self.env("LD_PRELOAD", shared_library()).with_report()
    }

    /// Runs it, whatever comes of that.
    pub fn finish(mut self) -> Outcome {
        let folder = Scratch::default();
        let label = format!("{} {:?}", self.label, self.command);
        let output = self.command.current_dir(&folder.0).stdin(Stdio::null()).output();
        let output = output.unwrap_or_else(|error| panic!("{label}: {error}"));
        let stderr = String::from_utf8_lossy(&output.stderr);
        let (reports, rest): (Vec<&str>, Vec<&str>) = stderr.lines().partition(|line| line.starts_with("{\"active\""));
        let report = reports.last().map_or(Json::Null, |line| serde_json::from_str(line).expect("the report is JSON"));
        let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
        Outcome { label, status: output.status, stdout, stderr: rest.join("\n"), report }
    }

    /// It must succeed, with sqalloc active if a report was asked for.
    pub fn succeeds(self) -> Outcome {
        let wants_report = self.wants_report;
        let outcome = self.finish();
        assert!(outcome.status.success(), "{outcome:#?}");
        assert!(!wants_report || outcome.report["active"] == true, "sqalloc was not active: {outcome:#?}");
        outcome
    }

    /// As [`succeeds`](Self::succeeds), with nothing on stderr.
    pub fn ok(self) -> Outcome {
        let outcome = self.succeeds();
        assert_eq!(outcome.stderr, "", "{}", outcome.label);
        outcome
    }

    /// It must succeed quietly, with sqalloc loaded but inactive for this reason if a report was asked for.
    pub fn ok_but_inactive(self, reason: &str) -> Outcome {
        let wants_report = self.wants_report;
        let outcome = self.finish();
        assert!(outcome.status.success() && outcome.stderr.is_empty(), "{outcome:#?}");
        let explained = outcome.report["reason"].as_str().is_some_and(|found| found.contains(reason));
        assert!(explained || !wants_report, "not inactive because \"{reason}\": {outcome:#?}");
        outcome
    }

    /// It must be stopped by sqalloc, with a message that starts so.
    pub fn aborts_with(self, message: &str) -> Outcome {
        const SIGABRT: i32 = 6;
        let outcome = self.finish();
        assert_eq!(outcome.status.signal(), Some(SIGABRT), "{outcome:#?}");
        assert!(outcome.stderr.starts_with(&format!("sqalloc: {message}")), "not \"{message}\": {outcome:#?}");
        outcome
    }
}

impl Outcome {
    /// Its output, which must be JSON.
    pub fn json(&self) -> Json {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}
