//! Runs a program on stock, and then on what is being tried.

use crate::judge::{BUSY, Complaint, Harm, judge};
use crate::program::Program;
use crate::sizes::Sizes;
use kit::{Json, Outcome, Route, Run, Scratch};
use std::fs;
use std::path::PathBuf;

/// What `steps.c` prints after a step. Amounts are in bytes.
#[derive(Clone, Debug, Default)]
pub struct Record {
    pub code: u64,
    pub hash: u64,
    pub read: u64,
    pub written: u64,
    /// The cache of a connection that has used each page once, if the step has one.
    pub gauged: u64,
    /// Whether any connection has a transaction or a temporary database.
    pub may_have_changes: bool,
    pub in_use: u64,
    pub pages: u64,
    /// The part of `pages` that is in-memory databases.
    pub in_memory: u64,
    /// The most during the step, under any schedule. Only stock measures these three.
    pub peak: u64,
    pub page_peak: u64,
    /// The most so far.
    pub slot_peaks: Vec<u64>,
}

impl Record {
    fn parse(line: &str) -> Self {
        let json: Json = line.parse().unwrap_or_else(|error| panic!("{error}: {line}"));
        let number = |value: &Json| value.as_u64().unwrap_or_else(|| panic!("a figure is missing: {line}"));
        Self {
            code: number(&json["code"]),
            hash: number(&json["hash"]),
            read: number(&json["read"]),
            written: number(&json["written"]),
            gauged: number(&json["gauged"]),
            may_have_changes: json["may_have_changes"] == 1,
            in_use: number(&json["in_use"]),
            pages: number(&json["pages"]),
            in_memory: number(&json["in_memory"]),
            peak: number(&json["peak"]),
            page_peak: number(&json["page_peak"]),
            slot_peaks: json["slot_peaks"].as_array().into_iter().flatten().map(number).collect(),
        }
    }
}

pub struct Trial {
    interpreter: PathBuf,
    /// With none, stock is tried against itself.
    library: Option<PathBuf>,
}

pub struct Failure {
    pub complaint: Complaint,
    pub sizes: Sizes,
}

impl Trial {
    pub fn new(route: Route, library: Option<PathBuf>) -> Self {
        Self { interpreter: kit::Program::build("tests/c/steps.c", route).path, library }
    }

    pub fn failure(&self, program: &Program) -> Option<Failure> {
        let folder = Scratch::default();
        let file = folder.0.join("program");
        fs::write(&file, program.to_string()).expect("the temporary directory is writable");
        let command = |case: &str, numbers: &[u64]| {
            let words = [self.interpreter.clone(), case.into(), file.clone()].into_iter();
            let words: Vec<_> = words.chain(numbers.iter().map(|number| number.to_string().into())).collect();
            Run::new(&words).env("SQLITE_TMPDIR", &folder.0)
        };

        let stock = records(&command("measure", &[program.settings.wraps_sqlites_cache.into()]).ok());
        let works = stock.iter().all(|step| step.code == 0 || step.code == BUSY);
        assert!(works, "the program fails on stock: {:?}, at step {} of\n{program}", stock.last(), stock.len());
        assert!(
            stock.iter().any(|step| step.read > 0) && stock.iter().any(|step| step.written > 0),
            "no I/O is counted"
        );

        let sizes = Sizes::derive(program, &stock);
        let run = command("run", &[&sizes.named().map(|(_, bytes)| bytes)[..], &sizes.budgets].concat());
        let outcome = self.configure(run, program, &sizes).finish();
        let tried = records(&outcome);
        let complaint = if outcome.status.success() {
            self.check_what_ran(&outcome, program, &sizes);
            let has_cache_size = self.library.is_some() && !program.settings.wraps_sqlites_cache;
            let in_force = Sizes { cache_size: if has_cache_size { sizes.cache_size } else { 0 }, ..sizes };
            judge(program, &self.library.as_ref().map_or(Sizes::default(), |_| in_force), &stock, &tried)
        } else {
            Some(Complaint::of_crash(program, tried.len(), format!("{}: {}", outcome.status, outcome.stderr)))
        };
        complaint.map(|mut complaint| {
            if complaint.harm == Harm::Refused && !outcome.report["last_refusal"].is_null() {
                complaint.details += &format!("; the last refusal was {}", outcome.report["last_refusal"]);
            }
            Failure { complaint, sizes }
        })
    }

    fn configure(&self, run: Run, program: &Program, sizes: &Sizes) -> Run {
        let Some(library) = &self.library else { return run };
        let mut run = run.with_report().env("LD_PRELOAD", library).env("SQALLOC_PAGE_CACHE", page_cache(program));
        for (name, bytes) in variables(program, sizes) {
            run = run.env(&format!("SQALLOC_{}", name.to_uppercase()), bytes.to_string());
        }
        run
    }

    fn check_what_ran(&self, outcome: &Outcome, program: &Program, sizes: &Sizes) {
        if self.library.is_none() {
            return;
        }
        let report = &outcome.report;
        assert!(report["active"] == true && report["page_cache"] == page_cache(program), "{report}");
        let is_expected = |line: &str| program.settings.wraps_sqlites_cache && line.contains("has no effect");
        assert!(outcome.stderr.lines().all(is_expected), "{}", outcome.stderr);
        for (name, bytes) in variables(program, sizes) {
            let in_force = match name {
                "cache_size" if program.settings.wraps_sqlites_cache => 0,
                "soft_limit" if sizes.hard_limit > 0 => bytes.min(sizes.hard_limit),
                _ => bytes,
            };
            assert_eq!(report[name], in_force, "{name} in {report}");
        }
    }
}

fn records(outcome: &Outcome) -> Vec<Record> {
    outcome.stdout.lines().map(Record::parse).collect()
}

fn page_cache(program: &Program) -> &'static str {
    if program.settings.wraps_sqlites_cache { "sqlite" } else { "sqalloc" }
}

fn variables(program: &Program, sizes: &Sizes) -> impl Iterator<Item = (&'static str, u64)> {
    sizes.named().into_iter().filter(|&(_, bytes)| bytes > 0 && !program.settings.by_calls)
}
