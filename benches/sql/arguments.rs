//! A benchmark's command line: the names of the parts to run, and options.

use std::{env, process};

pub struct Arguments {
    wanted: Vec<String>,
    rounds: Option<usize>,
}

pub fn refuse(message: &str) -> ! {
    eprintln!("{message}");
    process::exit(2);
}

/// The value of an option such as `--rounds=`.
pub fn option(name: &str) -> Option<String> {
    env::args().find_map(|argument| Some(argument.strip_prefix(name)?.to_owned()))
}

impl Arguments {
    /// Exits if a name is not among those of this kind of part.
    pub fn read(kind: &str, names: &[&str]) -> Self {
        let wanted: Vec<String> = env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
        if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
            refuse(&format!("no {kind} {unknown:?}; there are {names:?}"));
        }
        let rounds = option("--rounds=").map(|text| match text.parse::<usize>() {
            Ok(rounds @ 1..) => rounds,
            _ => refuse(&format!("--rounds takes a whole number from 1, not {text:?}")),
        });
        Self { wanted, rounds }
    }

    pub fn wants_all(&self) -> bool {
        self.wanted.is_empty()
    }

    pub fn wants(&self, name: &str) -> bool {
        self.wants_all() || self.wanted.iter().any(|wanted| wanted == name)
    }

    pub fn rounds(&self, usual: usize) -> usize {
        self.rounds.unwrap_or(if kit::workload::is_smoke_test() { 1 } else { usual })
    }
}
