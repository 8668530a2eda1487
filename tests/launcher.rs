//! The `sqalloc` command.

use kit::{Outcome, Program, Route, Run, cargo, shared_library, succeed};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::sync::LazyLock;

static LAUNCHER: LazyLock<PathBuf> = LazyLock::new(|| {
    let beside_library = shared_library().with_file_name("sqalloc");
    succeed(cargo().args(["build", "--release", "--package=sqalloc-cli", "--no-default-features"]));
    beside_library
});

fn launch(words: &[&str]) -> Run {
    Run::new(&[&[LAUNCHER.to_str().unwrap()], words].concat())
}

fn query(route: Route, options: &[&str]) -> Outcome {
    launch(&[options, &[Program::build("examples/query.c", route).path.to_str().unwrap()]].concat()).finish()
}

#[test]
fn options_reach_the_library() {
    let options =
        ["--stats=json", "--hard-limit", "8 MiB", "--soft-limit=1m", "--backend", "system", "--fail-at", "99999"];
    let Outcome { report, stdout, stderr, .. } = query(Route::PreloadedSymbolic, &options);
    assert!(report["active"] == true && stdout.starts_with("42\n") && stderr.is_empty(), "{report} {stderr}");
    assert_eq!([&report["hard_limit"], &report["soft_limit"]], [8 << 20, 1 << 20]);
    assert!(report["backend"] == "system" && report["fault_requests"].as_u64() > Some(0));
    assert!(query(Route::PreloadedSymbolic, &["--stats", "--"]).stderr.starts_with("sqalloc: active"));
}

#[test]
fn the_command_keeps_its_arguments_status_and_signals() {
    assert_eq!(launch(&["printf", "%s,", "--help", "a b", ""]).ok().stdout, "--help,a b,,");
    assert_eq!(launch(&["sh", "-c", "exit 42"]).finish().status.code(), Some(42));
    assert_eq!(launch(&["sh", "-c", "kill -TERM $$"]).finish().status.signal(), Some(15));
    for trap in ["", "trap '' PIPE;"] {
        let ignored = |through: &str| {
            Run::new(&["sh", "-c", &format!("{trap} exec {through} grep SigIgn /proc/self/status")]).ok().stdout
        };
        assert_eq!(ignored(LAUNCHER.to_str().unwrap()), ignored(""));
    }
}

#[test]
fn an_existing_preload_stays_first() {
    let nested = launch(&[LAUNCHER.to_str().unwrap(), "printenv", "LD_PRELOAD"]).env("LD_PRELOAD", "libm.so.6").ok();
    assert_eq!(nested.stdout.trim(), format!("libm.so.6:{}", shared_library().canonicalize().unwrap().display()));
}

#[test]
fn a_static_sqlite_is_pointed_out() {
    let outcome = query(Route::Stock, &[]);
    assert!(outcome.status.success() && outcome.stdout.starts_with("42\n"));
    assert!(outcome.stderr.contains("statically") && outcome.stderr.contains("sqalloc_sqlite3.c"), "{outcome:#?}");
}

#[test]
fn mistakes_are_explained_and_run_nothing() {
    let mistakes: [(&[&str], i32, &str); 7] = [
        (&[], 125, "no command"),
        (&["--hard-limit", "lots", "echo"], 125, "--hard-limit takes a size"),
        (&["--backend", "fast", "echo"], 125, "heap, system"),
        (&["--fail-at", "0", "echo"], 125, "--fail-at takes a number"),
        (&["--nonsense", "echo"], 125, "--nonsense"),
        (&["/dev/null"], 126, "cannot run /dev/null"),
        (&["no-such-command"], 127, "cannot run no-such-command"),
    ];
    for (words, status, message) in mistakes {
        let outcome = launch(words).finish();
        assert!(outcome.status.code() == Some(status) && outcome.stderr.contains(message), "{outcome:#?}");
        assert_eq!(outcome.stdout, "");
    }
}

#[test]
fn help_and_version() {
    assert!(launch(&["--help"]).ok().stdout.starts_with("Usage: sqalloc"));
    assert_eq!(launch(&["--version"]).ok().stdout, concat!("sqalloc ", env!("CARGO_PKG_VERSION"), "\n"));
}
