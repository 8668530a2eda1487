//! The `SQALLOC_` variables and the exit report.

use kit::{Program, Route, Run};

fn query() -> Run {
    Program::build("examples/query.c", Route::PreloadedSymbolic).run(&[])
}

#[test]
fn limits_take_sizes_as_people_type_them() {
    for size in ["8388608", "8M", "8m", "8MiB", "8192k", " 8 MB "] {
        let report = query().env("SQALLOC_HARD_LIMIT", size).env("SQALLOC_SOFT_LIMIT", "1G").ok().report;
        assert_eq!([&report["hard_limit"], &report["soft_limit"]], [8 << 20; 2], "{size:?}");
    }
}

#[test]
fn a_bad_value_gets_one_line_and_the_program_runs_on() {
    let variables = [
        ("HARD_LIMIT", "a size"),
        ("SOFT_LIMIT", "a size"),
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
    for label in ["in use", "blocks", "peak", "held from OS", "refusals", "size class"] {
        assert!(active.contains(label), "{active}");
    }
    let inactive = Run::new(&["true"]).preloaded().env("SQALLOC_STATS", "1").finish().stderr;
    assert!(inactive.starts_with("sqalloc: inactive: no shared SQLite"), "{inactive}");
    assert_eq!(query().env("SQALLOC_STATS", "0").finish().stderr, "");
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
    std::fs::copy(Program::build("examples/alone.c", Route::AloneStatic).path, &copy).unwrap();
    let run = || Run::new(&[&copy]).env("SQALLOC_HARD_LIMIT", "1").finish();
    assert!(!run().status.success());
    if kit::available("root, to make a setgid program", chown(&copy, None, Some(NOGROUP)).is_ok()) {
        std::fs::set_permissions(&copy, PermissionsExt::from_mode(0o2755)).unwrap();
        assert!(run().status.success());
    }
    std::fs::remove_file(&copy).unwrap();
}
