//! The `SQALLOC_` variables and the exit report.

use kit::{Program, Route, Run, launcher};
use std::path::PathBuf;
use std::{fs, process};

fn query() -> Run {
    Program::build("examples/query.c", Route::PreloadedSymbolic).run(&[])
}

#[test]
fn limits_take_sizes_as_people_type_them() {
    for size in ["8388608", "8M", "8m", "8MiB", "8Mi", "8192k", " 8 MB "] {
        let report = query().env("SQALLOC_HARD_LIMIT", size).env("SQALLOC_SOFT_LIMIT", "1G").ok().report;
        assert_eq!([&report["hard_limit"], &report["soft_limit"]], [8 << 20; 2], "{size:?}");
    }
}

#[test]
fn a_percentage_is_of_the_memory_that_the_process_may_use() {
    let allowed = sqalloc::allowed_memory().unwrap();
    let facts = fs::read_to_string("/proc/meminfo").unwrap();
    let physical = facts.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10;
    assert!((64 << 20..=physical).contains(&allowed), "{allowed} of {physical}");
    let report = query().env("SQALLOC_HARD_LIMIT", "25%").env("SQALLOC_SOFT_LIMIT", "12.5%").ok().report;
    assert_eq!([&report["hard_limit"], &report["soft_limit"]], [allowed / 4, allowed / 8]);
}

/// A cgroup under this process's own, with a memory limit, and one without a limit under that.
struct Cgroups(PathBuf);

impl Cgroups {
    fn with_limit(bytes: u64) -> Option<Self> {
        let memberships = fs::read_to_string("/proc/self/cgroup").ok()?;
        let (own, limit_file) = match memberships.lines().find_map(|line| line.split_once(":memory:")) {
            Some((_, path)) => (format!("/sys/fs/cgroup/memory{path}"), "memory.limit_in_bytes"),
            None => (format!("/sys/fs/cgroup{}", memberships.trim().strip_prefix("0::")?), "memory.max"),
        };
        let made = Self(PathBuf::from(own).join(format!("sqalloc-test-{}", process::id())));
        fs::create_dir(&made.0).ok()?;
        // Read first, so that nothing is written where this is no cgroup.
        fs::read(made.0.join(limit_file)).ok()?;
        fs::write(made.0.join(limit_file), bytes.to_string()).ok()?;
        fs::create_dir(made.0.join("inner")).ok()?;
        Some(made)
    }
}

impl Drop for Cgroups {
    fn drop(&mut self) {
        let _ = fs::remove_dir(self.0.join("inner"));
        let _ = fs::remove_dir(&self.0);
    }
}

#[test]
fn a_percentage_follows_a_real_cgroups_parent() {
    // Few machines allow this, and CI can't arrange it, so `NO_SKIPS` does not apply.
    let Some(cgroups) = Cgroups::with_limit(64 << 20) else { return eprintln!("skipped: may not make a cgroup") };
    let program = Program::build("examples/query.c", Route::PreloadedSymbolic).path;
    let script = r#"echo $$ >"$0/inner/cgroup.procs" || exit 77; exec "$1" --hard-limit 25% "$2""#;
    let words = ["sh", "-c", script, cgroups.0.to_str().unwrap(), launcher(), program.to_str().unwrap()];
    let outcome = Run::new(&words).with_report().finish();
    if outcome.status.code() == Some(77) {
        return eprintln!("skipped: may not enter a cgroup");
    }
    assert!(outcome.report["active"] == true && outcome.report["hard_limit"] == 16 << 20, "{outcome:#?}");
}

#[test]
fn a_limit_that_lacks_its_unit_gets_a_line_and_holds() {
    for name in ["HARD_LIMIT", "SOFT_LIMIT", "CONNECTION_LIMIT", "CACHE_SIZE"].map(|name| format!("SQALLOC_{name}")) {
        let stderr = query().env(&name, "512").finish().stderr;
        assert!(stderr.starts_with(&format!("sqalloc: {name} was read as 512 bytes")), "{stderr}");
        assert_eq!(stderr.matches("sqalloc: ").count(), 1, "{stderr}");
    }
    let largest = query().env("SQALLOC_HARD_LIMIT", "16383").finish();
    assert!(largest.stderr.contains("16383 bytes") && !largest.status.success(), "{largest:#?}");
}

#[test]
fn an_unknown_variable_gets_a_line_with_the_nearest_name() {
    for (name, meant) in
        [("SQALLOC_HARD_LIMT", "SQALLOC_HARD_LIMIT"), ("SQALLOC_cache\x1b\nsize", "SQALLOC_CACHE_SIZE")]
    {
        let stderr = query().env(name, "8M").succeeds().stderr;
        assert!(stderr.starts_with(&format!("sqalloc: ignoring {}:", name.as_bytes().escape_ascii())), "{stderr}");
        assert!(stderr.ends_with(meant) && stderr.lines().count() == 1, "{stderr}");
    }
}

#[test]
fn a_bad_value_gets_one_line_and_the_program_runs_on() {
    let variables = [
        ("HARD_LIMIT", "a size"),
        ("SOFT_LIMIT", "a size"),
        ("CACHE_SIZE", "a size"),
        ("CONNECTION_LIMIT", "a size"),
        ("OWNERS", "0 or 1"),
        ("WIPE", "0 or 1"),
        ("TRACE_SQL", "0 or 1"),
        ("SEARCH", "0 or 1"),
        ("FIXED_SIZE", "a size"),
        ("BACKEND", "heap, system"),
        ("ACCOUNTING", "ledger or sqlite"),
        ("FAIL_AT", "number"),
        ("FAIL_FROM", "number"),
        ("HUGE_PAGES", "0 or 1"),
        ("PAGE_CACHE", "sqalloc or sqlite"),
        ("STATS", "json"),
    ];
    for (name, takes) in variables.map(|(name, takes)| (format!("SQALLOC_{name}"), takes)) {
        let outcome = query().env(&name, "-8\nlots").finish();
        assert!(outcome.status.success() && outcome.stdout.starts_with("42\n"), "{outcome:#?}");
        let lines: Vec<_> = outcome.stderr.lines().collect();
        assert!(lines.len() == 1 && lines[0].contains(&name) && lines[0].contains(takes), "{outcome:#?}");
        assert_eq!(query().env(&name, "").finish().stderr, "");
    }
}

#[test]
fn the_text_report() {
    let active = query().env("SQALLOC_STATS", "1").finish().stderr;
    assert!(active.starts_with("sqalloc: active"), "{active}");
    assert!(active.lines().count() <= 8 && active.contains(": served\n  peak  "), "{active}");
    for line in ["limits       none", "refusals     none", "more memory  would not help"] {
        assert!(active.contains(line), "{active}");
    }
    let inactive = Run::new(&["true"]).preloaded().env("SQALLOC_STATS", "1").finish().stderr;
    assert!(inactive.starts_with("sqalloc: inactive: no shared SQLite"), "{inactive}");
    assert_eq!(query().env("SQALLOC_STATS", "0").finish().stderr, "");
}

#[test]
fn the_text_report_says_when_more_memory_would_help() {
    if !kit::has_tool(&["sqlite3", "--version"]) {
        return;
    }
    let report = |sql: &str| {
        let run = Run::new(&["sqlite3", "a.db", sql]).preloaded();
        run.env("SQALLOC_STATS", "1").env("SQALLOC_OWNERS", "").env("SQALLOC_HARD_LIMIT", "4M").finish().stderr
    };
    let refused = report("SELECT randomblob(9000000)");
    for part in ["limits       hard limit 4 MiB\n", " UTC\n", "8.6 MiB for /", "more memory  would avoid refusals\n"] {
        assert!(refused.contains(part), "{refused}");
    }
    let scans = "SELECT length(x || '') FROM t;".repeat(5);
    let starved = report(&format!("PRAGMA cache_size = 50; CREATE TABLE t AS SELECT zeroblob(400000) AS x; {scans}"));
    assert!(starved.contains("more memory  would save ") && starved.contains("set a cache size"), "{starved}");
}

#[test]
fn a_cache_size_that_looks_like_the_pragmas_gets_one_line_and_holds() {
    for size in ["64000", " '64000' "] {
        let outcome = query().env("SQALLOC_CACHE_SIZE", size).env("SQALLOC_REQUIRE", "1").with_report().succeeds();
        assert!(outcome.stderr.contains("was read as 64000 bytes") && outcome.stderr.lines().count() == 1);
        assert_eq!(outcome.report["cache_size"], 64000);
    }
    for size in ["64000B", "64k", "67108864"] {
        assert_eq!(query().env("SQALLOC_CACHE_SIZE", size).finish().stderr, "");
    }
}

#[test]
fn the_classes_add_up_to_what_is_in_use() {
    let report = Program::build("tests/c/mistakes.c", Route::AloneShared).run(&["leak", "100"]).ok().report;
    assert_eq!(report["classes"].to_string(), r#"[{"blocks":1,"peak_blocks":1,"size":104}]"#);
    assert_eq!([&report["in_use"], &report["blocks"]], [104, 1]);
}

#[test]
fn faults_say_whether_they_fired() {
    let run = |name, n| query().env("SQALLOC_STATS", "0").env(name, n).finish();
    let (once, always, never) =
        (run("SQALLOC_FAIL_AT", "5"), run("SQALLOC_FAIL_FROM", "5"), run("SQALLOC_FAIL_AT", "99999"));
    assert!(once.stderr.starts_with("sqalloc: fault fired on 1 of"), "{once:#?}");
    assert!(always.stderr.starts_with("sqalloc: fault fired") && always.status.code() == Some(7), "{always:#?}");
    assert!(never.stderr.starts_with("sqalloc: fault did not fire") && never.status.success(), "{never:#?}");
}

#[test]
fn a_privileged_program_ignores_the_environment() {
    use std::os::unix::fs::{PermissionsExt, chown};
    const NOGROUP: u32 = 65534;
    let copy = kit::out_dir().join("setgid-alone");
    let _ = std::fs::remove_file(&copy);
    // Another test's child could inherit a descriptor that we wrote through, and the file would be too busy to run.
    let program = Program::build("examples/alone.c", Route::AloneStatic);
    kit::succeed(process::Command::new("cp").arg(program.path).arg(&copy));
    let run = || Run::new(&[&copy]).env("SQALLOC_HARD_LIMIT", "1").env("SQALLOC_TYPO", "1").finish();
    assert!(!run().status.success());
    if kit::available("root, to make a setgid program", chown(&copy, None, Some(NOGROUP)).is_ok()) {
        std::fs::set_permissions(&copy, PermissionsExt::from_mode(0o2755)).unwrap();
        let outcome = run();
        assert!(outcome.status.success() && outcome.stderr.is_empty(), "{outcome:#?}");
    }
    std::fs::remove_file(&copy).unwrap();
}
